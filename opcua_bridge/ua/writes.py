"""The Write service, and the record of every attempt."""

import asyncio
import itertools
import logging
import math
import reprlib
import struct
from dataclasses import dataclass
from typing import Any

from asyncua import ua

from opcua_bridge.config.settings import Access, User
from opcua_bridge.model.codecs import FLOAT_KINDS
from opcua_bridge.model.pacing import paced
from opcua_bridge.model.reading import Change, Quality, Rejected
from opcua_bridge.model.station import Station
from opcua_bridge.model.tag import Tag
from opcua_bridge.ua import limits
from opcua_bridge.ua.events import Events
from opcua_bridge.ua.nodes import Attribute
from opcua_bridge.ua.ranges import parse_range
from opcua_bridge.ua.session import Call, Transit
from opcua_bridge.ua.space import AddressSpace
from opcua_bridge.ua.status import Refused, Status, check_count, status_name

log = logging.getLogger("opcua_bridge.audit")

_NUMBERS = range(ua.VariantType.SByte, ua.VariantType.Double + 1)
_LONGEST_LOGGED = 200
_BRIEF = reprlib.Repr()
_BRIEF.maxstring, _BRIEF.maxlist, _BRIEF.maxlevel = _LONGEST_LOGGED, 64, 1


@dataclass(slots=True)
class _Attempt:
    asked: Any
    owner: str | None = None
    station: Station | None = None
    change: Change | None = None
    status: int = Status.BadTimeout  # the outcome is unknown if the client leaves first


class Writes:
    def __init__(self, space: AddressSpace, events: Events, convert: bool) -> None:
        self.convert = convert
        self._space = space
        self._events = events
        self._recording: set[asyncio.Task[None]] = set()

    async def write(self, call: Call) -> Any:
        """Queued before the connection's next request is looked at, which keeps writes in order."""
        check_count(call.parameters.NodesToWrite, limits.OPERATIONS)
        user, session = call.session.user, call.session
        attempts = [self._check(asked, user) async for asked in paced(call.parameters.NodesToWrite)]
        timeout = (
            0.0 if session.closed else call.time_left(limits.LONGEST_WRITE_WAIT) - call.held_up
        )
        queued = []
        accepted = (attempt for attempt in attempts if attempt.station and timeout > 0)
        for station, run in itertools.groupby(accepted, key=lambda attempt: attempt.station):
            assert station
            group = list(run)
            future = station.write([each.change for each in group if each.change], timeout)
            session.writes.add(future)
            future.add_done_callback(session.writes.discard)
            queued.append((future, group))
        response = self._finish(call, user, attempts, queued)
        if call.held_up > Transit.LATE and not queued:
            return _after_a_pause(response)
        return response

    def _finish(
        self,
        call: Call,
        user: User,
        attempts: list[_Attempt],
        queued: list[tuple[asyncio.Future[list[Quality]], list[_Attempt]]],
    ) -> asyncio.Future[Any]:
        """Cancelling the result withdraws what is unsent. The attempts are recorded either way."""
        response: asyncio.Future[Any] = asyncio.get_running_loop().create_future()
        outcomes = asyncio.gather(*(future for future, _ in queued), return_exceptions=True)
        response.add_done_callback(lambda _: outcomes.cancel())

        def settle(_: object) -> None:
            outcomes.exception()  # a cancelled gather holds one, which must not be left unread
            for future, group in queued:
                if not future.cancelled():
                    for attempt, quality in zip(group, future.result(), strict=True):
                        attempt.status = quality
            if not response.done():
                results = [ua.StatusCode(attempt.status) for attempt in attempts]
                response.set_result(ua.WriteResponse(Results=results))
            task = asyncio.create_task(self._record(call, user, attempts))
            self._recording.add(task)
            task.add_done_callback(self._recording.discard)

        outcomes.add_done_callback(settle)
        return response

    async def recorded(self) -> None:
        await asyncio.gather(*self._recording)

    def _check(self, asked: Any, user: User) -> _Attempt:
        attempt = _Attempt(asked)
        try:
            node = self._space.get(asked.NodeId)
            attempt.owner = node.station
            if not (node.tag and node.station and asked.AttributeId == Attribute.Value):
                node.attribute(asked.AttributeId, user)
                raise Refused(Status.BadNotWritable)
            if not node.tag.writable:
                raise Refused(Status.BadNotWritable)
            if not user.may(Access.write, node.station):
                raise Refused(Status.BadUserAccessDenied)
            if asked.Value.StatusCode and asked.Value.StatusCode.value:  # a device holds no quality
                raise Refused(Status.BadWriteNotSupported)
            attempt.change = self._change(node.tag, asked.Value.Value, asked.IndexRange)
            attempt.station = self._space.plant.stations[node.station].station
        except Refused as refusal:
            attempt.status = refusal.status
        except Rejected as rejection:
            attempt.status = rejection.quality
        return attempt

    def _change(self, tag: Tag, variant: Any, index_range: str | None) -> Change:
        ranges, count, kind = parse_range(index_range), tag.codec.count, tag.codec.kind
        first, length = 0, count
        if ranges and kind == "String" and len(ranges) > bool(count):
            raise Refused(Status.BadWriteNotSupported)  # part of a text
        if ranges:
            if not count or len(ranges) > 1 or ranges[0].stop > count:
                raise Refused(Status.BadIndexRangeNoData)
            first, length = ranges[0].start, ranges[0].stop - ranges[0].start
        values = variant.Value if variant.is_array else [variant.Value]
        flat = len(variant.Dimensions or ()) <= 1
        if variant.is_array != bool(count) or values is None or not flat:
            raise Refused(Status.BadTypeMismatch)
        if variant.VariantType.name != kind:
            numbers = variant.VariantType.value in _NUMBERS and ua.VariantType[kind] in _NUMBERS
            if not (self.convert and numbers):
                raise Refused(Status.BadTypeMismatch)
            values = [_exactly(value, kind) for value in values]
        if count and len(values) != length:
            raise Refused(Status.BadIndexRangeDataMismatch if ranges else Status.BadTypeMismatch)
        return tag.encode([value or "" for value in values] if kind == "String" else values, first)

    async def _record(self, call: Call, user: User, attempts: list[_Attempt]) -> None:
        async for attempt in paced(attempts):
            asked = attempt.asked
            value = asked.Value.Value.Value
            part = f"[{asked.IndexRange[:50]}]" if asked.IndexRange else ""
            message = (
                f"{user} at {call.channel.peer} wrote {_BRIEF.repr(value)} to "
                f"{asked.NodeId.to_string()[: 2 * _LONGEST_LOGGED]}"
                f"{part}: {status_name(attempt.status)}"
            )
            log.info("%s", message)
            self._events.wrote(call, user, asked, attempt.owner, attempt.status, message)


async def _after_a_pause(response: asyncio.Future[Any]) -> Any:
    """If the client's clock was set back, its next request can then show that, and is served."""
    await asyncio.sleep(Transit.STEADY)
    return await response


def _exactly(value: float, kind: str) -> float:
    if not math.isfinite(value):
        raise Refused(Status.BadOutOfRange)
    converted = float(value) if kind in FLOAT_KINDS else int(value)
    if kind == "Float":
        try:
            (converted,) = struct.unpack("<f", struct.pack("<f", converted))
        except OverflowError:
            raise Refused(Status.BadOutOfRange) from None
    if converted != value:
        raise Refused(Status.BadTypeMismatch)
    return converted
