"""From one call's changes to frames, in the order given."""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from opcua_bridge.line.master.planner import pieces
from opcua_bridge.model.address import ALL_BITS
from opcua_bridge.model.reading import GOOD, Change, Quality, Span
from opcua_bridge.model.station import MAX_WAITING, LineHealth


@dataclass(eq=False)
class WriteCall:
    deadline: float
    results: list[Quality | None]
    future: asyncio.Future[list[Quality]]
    frames_left: int = 0


@dataclass(eq=False)
class WriteFrame:
    station: int
    call: WriteCall
    change: Change
    serves: list[int] = field(default_factory=list)  # which of the call's changes
    tries: int = 0
    in_doubt: bool = False  # an earlier try may have been applied

    @property
    def wanted(self) -> bool:
        """Not once the caller has left, or an earlier frame of the same long value has failed."""
        results = self.call.results
        return not self.call.future.done() and all(results[i] in (None, GOOD) for i in self.serves)

    def finish(self, quality: Quality) -> None:
        call = self.call
        for index in self.serves:
            earlier = call.results[index]
            if earlier in (None, GOOD):
                # "Not sent" would be untrue of a value that has arrived in part.
                unknown = quality is not GOOD and (self.in_doubt or earlier is GOOD)
                call.results[index] = Quality.BadTimeout if unknown else quality
        call.frames_left -= 1
        if not call.frames_left and not call.future.done():
            call.future.set_result([result for result in call.results if result is not None])


class WriteQueue:
    """A line's frames that have no outcome yet, in order."""

    def __init__(self, health: LineHealth) -> None:
        self.frames: dict[WriteFrame, None] = {}
        self._health = health

    def add(self, frames: Sequence[WriteFrame]) -> bool:
        """False if there is no room."""
        if len(self.frames) + len(frames) > MAX_WAITING:
            return False
        self.frames.update(dict.fromkeys(frames))
        self._health.writes_waiting = len(self.frames)
        return True

    def finish(self, frame: WriteFrame, quality: Quality) -> None:
        if frame in self.frames:
            del self.frames[frame]
            self._health.writes_waiting = len(self.frames)
            frame.finish(quality)


def frames_for(
    station: int, call: WriteCall, changes: Sequence[Change], limit_at: Callable[[int], int]
) -> list[WriteFrame]:
    frames: list[WriteFrame] = []
    for index, change in enumerate(changes):
        limit = limit_at(change.start)
        whole = len(change.words) <= limit
        if whole and frames and (joined := _join(frames[-1].change, change, limit)):
            frames[-1].change = joined
            frames[-1].serves.append(index)
        elif not limit:  # it takes single words only, and a value is not cut into those
            frames.append(WriteFrame(station, call, change, [index]))
        else:
            frames += (WriteFrame(station, call, part, [index]) for part in _split(change, limit))
    call.frames_left = len(frames)
    return frames


def _split(change: Change, limit: int) -> Iterator[Change]:
    for start, end in pieces(Span(0, len(change.words), change.unit), limit):
        masks = change.masks and change.masks[start:end]
        if masks and all(mask == ALL_BITS for mask in masks):
            masks = None
        yield Change(change.start + start, change.words[start:end], masks)


def _join(a: Change, b: Change, limit: int) -> Change | None:
    """One frame for both, unless that would lose a value: nothing may be written twice."""
    if a.masks and b.masks:
        if a.start == b.start and len(a.masks) == len(b.masks) == 1 and not a.masks[0] & b.masks[0]:
            return Change(a.start, b.over(a.words), (a.masks[0] | b.masks[0],))
    elif not a.masks and not b.masks and len(a.words) + len(b.words) <= limit:
        if a.start + len(a.words) == b.start:
            return Change(a.start, a.words + b.words)
        if b.start + len(b.words) == a.start:
            return Change(b.start, b.words + a.words)
    return None
