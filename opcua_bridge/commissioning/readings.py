"""Values for `read` and `watch`: from the device, or from a running bridge that has the port."""

import asyncio
import contextlib
import functools
from collections.abc import AsyncIterator, Callable, Collection, Sequence
from typing import TYPE_CHECKING

from opcua_bridge.commissioning.layouts import LayoutCheck
from opcua_bridge.commissioning.names import StationTag
from opcua_bridge.commissioning.reach import stations_or_bridge
from opcua_bridge.config import Config
from opcua_bridge.model.follower import Follower, Source
from opcua_bridge.model.reading import Reading
from opcua_bridge.model.station import Station

if TYPE_CHECKING:
    from opcua_bridge.commissioning.running import Login, RunningBridge

SHORTEST_INTERVAL = 0.1  # between two questions to a running bridge


class TagReader:
    """Gets the values of some tags. `warn` is told why a station gives none."""

    def __init__(
        self,
        config: Config,
        targets: Sequence[StationTag],
        login: "Login | None",
        warn: Callable[[str], None],
    ) -> None:
        self._config = config
        self._targets = targets
        self._login = login
        self._warn = warn
        self._station_names = dict.fromkeys(target.station for target in targets)
        self._layouts = LayoutCheck(config, targets, warn)
        self._last_warnings: dict[str, str] = {}  # by station

    async def read(self) -> list[Reading]:
        """Read each tag once. Returns the readings in the order of the tags."""
        async with self._source(roles=["master"]) as source:
            if isinstance(source, dict):
                return await self._read_stations(source)
            return await self._ask_bridge(source)

    async def watch(self, changed: Callable[[StationTag, Reading], None]) -> None:
        """Report each tag's first reading and then each change, until this is cancelled."""
        last: dict[StationTag, str] = {}

        def take(target: StationTag, reading: Reading) -> None:
            # A bit gets a reading when its neighbours change too. As text, NaN equals NaN.
            state = repr((reading.value, reading.quality))
            if last.get(target) != state:
                last[target] = state
                changed(target, reading)

        async with self._source(roles=["master", "listen"]) as source:
            if isinstance(source, dict):
                await self._follow_stations(source, take)
            else:
                await self._poll_bridge(source, take)

    @contextlib.asynccontextmanager
    async def _source(
        self, roles: Collection[str]
    ) -> "AsyncIterator[dict[str, Station] | RunningBridge]":
        async with stations_or_bridge(
            self._config, self._station_names, roles, self._login, self._state_changed
        ) as source:
            if not isinstance(source, dict):
                self._warn("The running bridge has the port, so these values come from it.")
            yield source

    async def _read_stations(self, stations: dict[str, Station]) -> list[Reading]:
        samples = {}
        for name, station in stations.items():
            spans = [target.tag.span for target in self._targets if target.station == name]
            samples[name] = iter(await station.read(spans, 0))
            self._state_changed(station)
        return [target.tag.decode(next(samples[target.station])) for target in self._targets]

    async def _follow_stations(
        self, stations: dict[str, Station], take: Callable[[StationTag, Reading], None]
    ) -> None:
        for target in self._targets:
            follower = Follower(functools.partial(take, target))
            follower.follow(Source(stations[target.station], target.tag, self._interval(target)))
        await asyncio.Future()  # The followers do the rest.

    async def _poll_bridge(
        self, bridge: "RunningBridge", take: Callable[[StationTag, Reading], None]
    ) -> None:
        interval = max(SHORTEST_INTERVAL, min(map(self._interval, self._targets)))
        while True:
            readings = await self._ask_bridge(bridge)
            for target, reading in zip(self._targets, readings, strict=True):
                take(target, reading)
            await asyncio.sleep(interval)

    def _interval(self, target: StationTag) -> float:
        return self._config.catalogs[target.station].interval(target.tag)

    async def _ask_bridge(self, bridge: "RunningBridge") -> list[Reading]:
        readings = await bridge.read(self._targets)
        await self._layouts.check(bridge)
        for name in self._station_names:
            status = bridge.station(name)
            if status:
                self._explain(name, status["enabled"], status["connected"], status["last_error"])
        return readings

    def _state_changed(self, station: Station) -> None:
        settings = station.settings
        health = station.health
        self._explain(settings.name, settings.enabled, health.connected, health.last_error)

    def _explain(self, name: str, enabled: bool, connected: bool, cause: str) -> None:
        """Say why a station gives no values, unless that was the last thing said of it."""
        warning = ""
        if not enabled:
            warning = f"{name} is out of service, since the file has `enabled: false`."
        elif cause and not connected:
            warning = f"{name}: {cause}. `opcua-bridge diagnose` may say why."
        if warning and warning != self._last_warnings.get(name):
            self._warn(warning)
        self._last_warnings[name] = warning
