"""Keeping to an item's sampling interval, where no poll sets the pace."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass

from opcua_bridge.model.pacing import paced
from opcua_bridge.model.reading import Sample, Span
from opcua_bridge.model.station import Station, Watch

SHORTEST = 0.1


@dataclass(eq=False, slots=True)
class _Sampling:
    sample: Callable[[], None]
    group: dict["_Sampling", None]

    def cancel(self) -> None:
        self.group.pop(self, None)


class Sampler:
    """For values that are looked up: diagnostics, the server's status and attributes."""

    def __init__(self, spawn: Callable[..., object]) -> None:
        self._spawn = spawn
        self._groups: dict[float, dict[_Sampling, None]] = {}

    def watch(self, interval: float, sample: Callable[[], None]) -> _Sampling:
        if interval not in self._groups:
            self._groups[interval] = {}
            self._spawn(self._run(interval))
        sampling = _Sampling(sample, self._groups[interval])
        sampling.group[sampling] = None
        sample()
        return sampling

    async def _run(self, interval: float) -> None:
        group = self._groups[interval]
        while group:
            await asyncio.sleep(interval)
            async for sampling in paced(list(group)):
                if sampling in group:
                    sampling.sample()
        del self._groups[interval]


class Throttle:
    """For values that a panel pushes: one goes at once, and then the latest each interval."""

    def __init__(
        self,
        station: Station,
        span: Span,
        interval: float,
        deliver: Callable[[Sample], None],
        every: bool,
    ) -> None:
        self._interval = interval
        self._deliver = deliver
        self._held: Sample | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._watch: Watch | None = station.watch(span, interval, self._arrived, every)
        self._stop_timer()  # the first value is only what stood already

    def cancel(self) -> None:
        self._stop_timer()
        if self._watch:
            self._watch.cancel()
        self._watch = None

    def _stop_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = None

    def _arrived(self, sample: Sample) -> None:
        self._held = sample
        if not self._timer:
            self._pass_on()

    def _pass_on(self) -> None:
        sample, self._held, self._timer = self._held, None, None
        if sample:
            self._timer = asyncio.get_running_loop().call_later(self._interval, self._pass_on)
            self._deliver(sample)
