"""All that the servers and commands know of a station and its line."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from opcua_bridge.model.bounds import Bounds
from opcua_bridge.model.reading import Change, Quality, Sample, Span
from opcua_bridge.model.settings import LineSettings, StationSettings

LONGEST_WRITE_WAIT = 10.0  # Whatever the client's timeout, an operator has given up by then.
MAX_WAITING = 1000  # writes on one line, which is some seconds of work at 115200 baud


@dataclass
class StationHealth:
    connected: bool = False
    requests: int = 0
    timeouts: int = 0
    checksum_errors: int = 0
    refusals: int = 0
    last_error: str = ""
    unreadable: int = 0  # the polled values that it refuses or ignores, though it answers
    response_time: float = 0.0  # seconds the device takes to turn around, smoothed


@dataclass
class LineHealth:
    port_open: bool = False
    busy: float = 0.0  # the share of the last second or so in which the wire was in use
    cycle_time: float = 0.0  # seconds to poll everything wanted once
    writes_waiting: int = 0
    overloaded: bool = False
    last_error: str = ""


class Frame(NamedTuple):
    """One entry of a line's trace."""

    number: int
    time: float
    sent: bool
    data: bytes
    meaning: object  # Its `str` says what the frame means. That is worked out only if asked for.


class Watch(Protocol):
    """Something that goes on delivering until it is cancelled."""

    def cancel(self) -> None: ...


class Station(Protocol):
    settings: StationSettings
    health: StationHealth
    bounds: Bounds  # Outside them, `watch` and `read` raise Rejected, and a write is BadOutOfRange.
    polled: bool  # False where the far end decides when values arrive
    announced: bool | None  # whether it was last said to be connected; None until that is known

    def watch(
        self,
        span: Span,
        interval: float,
        deliver: Callable[[Sample], None],
        every: bool = False,
        eager: bool = False,
    ) -> Watch:
        """Deliver the first sample and then each changed one, about once an interval at most.

        With `every`, unchanged samples are delivered too. An `eager` watch also gets the changes
        that someone else's faster polls bring.
        """

    def cached(self, span: Span, max_age: float) -> Sample | None:
        """Return what `read` would, or None if that needs a request."""

    async def read(self, spans: Sequence[Span], max_age: float) -> list[Sample]:
        """Return a sample for each span. A Good one is no older than `max_age` seconds."""

    def write(self, changes: Sequence[Change], timeout: float) -> asyncio.Future[list[Quality]]:
        """Queue the changes now, in order. What is unsent on timeout or cancel is never sent."""


class Line(Protocol):
    settings: LineSettings
    health: LineHealth

    @property
    def all_stations(self) -> Sequence[Station]:
        """Its stations in the file's order, with those that are out of service."""

    @property
    def trace(self) -> Sequence[Frame]:
        """The latest frames, oldest first."""
