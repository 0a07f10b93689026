"""What lines and stations do whatever their role."""

import asyncio
import itertools
import logging
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from opcua_bridge.devices import device_for
from opcua_bridge.line.memory import Memory, Watcher
from opcua_bridge.links import open_link
from opcua_bridge.links.link import Link
from opcua_bridge.links.reopen import Opener, keep_open
from opcua_bridge.model.reading import Change, Quality, Sample, Span
from opcua_bridge.model.settings import LineSettings, StationSettings
from opcua_bridge.model.station import Frame, LineHealth, Station, StationHealth
from opcua_bridge.protocols.messages import Message, Reply, Request

log = logging.getLogger(__name__)

TRACE_LENGTH = 500  # several seconds of a full line; the status page collects twice a second
RESTART_PAUSE = 1.0  # keeps a defect that recurs from filling the log
HEALTH_WINDOW = 1.0
HALF_OPEN = 4.0  # a converter that passes nothing on for this long may have forgotten us
GLITCH = 2  # stray bytes that a driver makes by switching on and off


@dataclass(frozen=True)
class Context:
    """What a line is given by whoever runs it."""

    on_state: Callable[[Station], None] = lambda station: None
    on_frame: Callable[[str, Frame], None] | None = None
    state_dir: Path = Path("state")
    opener: Opener = open_link


class BaseStation(ABC):
    polled = False

    def __init__(
        self, settings: StationSettings, context: Context, *, hold: bool, pieced: Quality | None
    ) -> None:
        self.settings = settings
        self.health = StationHealth()
        self.device = device_for(settings)
        self.memory = Memory(self.device.size, hold=hold, pieced=pieced)
        self._context = context
        self._loop = asyncio.get_running_loop()
        self._announced: bool | None = None

    def watch(
        self, span: Span, interval: float, deliver: Callable[[Sample], None], every: bool = False
    ) -> Watcher:
        watcher = Watcher(span, 0.0, deliver, every, self.memory.remove)
        self.memory.add(watcher)
        watcher.tell(self.memory.present(span))
        return watcher

    async def read(self, spans: Sequence[Span], max_age: float) -> list[Sample]:
        return [self.memory.present(span) for span in spans]

    @abstractmethod
    def write(self, changes: Sequence[Change], timeout: float) -> asyncio.Future[list[Quality]]: ...

    @abstractmethod
    def lose(self, reason: str) -> None:
        """The station, or the way to it, is gone."""

    def _announce(self, connected: bool, reason: str = "") -> None:
        self.health.connected = connected
        self.health.last_error = reason or self.health.last_error
        if connected is self._announced:
            return
        self._announced = connected
        if connected:
            log.info("%s is connected", self.settings.name)
        else:
            log.warning("%s is offline: %s", self.settings.name, reason)
        self._context.on_state(self)

    def _settled(self, qualities: list[Quality]) -> asyncio.Future[list[Quality]]:
        future = self._loop.create_future()
        future.set_result(qualities)
        return future


class BaseLine(ABC):
    stations: Mapping[int, BaseStation]

    def __init__(self, settings: LineSettings, context: Context) -> None:
        self.settings = settings
        self.health = LineHealth()
        self.trace: deque[Frame] = deque(maxlen=TRACE_LENGTH)
        self._context = context
        self._loop = asyncio.get_running_loop()
        self._protocol = device_for(settings.stations[0]).protocol
        self._decoder = self._protocol.decoder()
        self._byte_time = settings.port.byte_time
        self._frame_numbers = itertools.count(1)
        self._link: Link | None = None
        self._heard_at = self._window_start = self._loop.time()
        self._busy = 0.0

    async def prepare(self) -> None:  # noqa: B027
        """Load what the line starts from. Raises Failure."""

    def inherit(self, previous: Mapping[str, Station]) -> None:  # noqa: B027
        """Take over from the stations, by name, that a reload has just stopped."""

    async def run(self) -> None:
        """Until cancelled. A defect restarts the line, and its values are Bad meanwhile."""
        port, opener = self.settings.port, self._context.opener
        try:
            while True:
                try:
                    await keep_open(port, opener, self._receive, self._attach, self._down)
                except Exception:
                    log.exception("%s failed and is restarted", self.settings.name)
                    self._down("the line failed and is being restarted")
                    await asyncio.sleep(RESTART_PAUSE)
        finally:
            self._stop()

    @abstractmethod
    async def _serve(self) -> None:
        """Work the open port. Return to have it reopened."""

    @abstractmethod
    def _handle(self, message: Message, raw: bytes) -> None: ...

    def _stop(self) -> None:  # noqa: B027
        """The line has been cancelled."""

    async def _attach(self, link: Link) -> None:
        self._link = link
        self._flush()
        self._heard_at = self._loop.time()
        self.health.port_open, self.health.last_error = True, ""
        await self._serve()

    def _down(self, problem: str) -> None:
        """With no `problem`, the port is only being closed or reopened on purpose."""
        self._link = None
        if problem:
            self.health.port_open, self.health.last_error, self.health.busy = False, problem, 0.0
            for station in self.stations.values():
                station.lose(f"the port of {self.settings.name} is not open")

    def _send(self, message: Request | Reply, encoded: bytes | None = None) -> None:
        data = encoded or self._protocol.encode(message)
        if self._link:
            self._link.write(data)
            self._record(True, data, message)

    def _flush(self) -> int:
        if begun := self._decoder.flush():
            self._record(False, begun, "an unfinished frame")
        return len(begun)

    def _receive(self, data: bytes) -> None:
        self._heard_at = self._loop.time()
        for message, raw in self._decoder.feed(data):
            self._record(False, raw, message)
            self._handle(message, raw)

    def _record(self, sent: bool, data: bytes, meaning: object) -> None:
        frame = Frame(next(self._frame_numbers), time.time(), sent, data, meaning)
        self.trace.append(frame)
        if self._context.on_frame:
            self._context.on_frame(self.settings.name, frame)

    def _close_window(self, now: float) -> bool:
        """Turn the busy time into a share, if enough time has passed to make one."""
        if now - self._window_start < HEALTH_WINDOW:
            return False
        self.health.busy = min(1.0, self._busy / (now - self._window_start))
        self._busy, self._window_start = 0.0, now
        return True
