"""What the slave and listener roles share: the far end talks, and silence is all we can judge."""

import asyncio
from collections.abc import Mapping

from opcua_bridge.line.base import DEAF, BaseLine, BaseStation, Context
from opcua_bridge.model.reading import Quality
from opcua_bridge.model.settings import StationSettings

CHECKS_A_SILENCE = 10  # so a station turns Uncertain at most a tenth late


class PassiveStation(BaseStation):
    def __init__(self, settings: StationSettings, context: Context, pieced: Quality) -> None:
        super().__init__(settings, context, hold=True, pieced=pieced)
        self.memory.begin_outage(Quality.BadWaitingForInitialData)
        self.heard_at = self._loop.time()

    def heard(self, trusted_from: float) -> None:
        self.heard_at = self._loop.time()
        if not self.health.connected:
            self.memory.end_outage(trusted_from)
            self._announce(True)

    def lose(self, reason: str) -> None:
        if self.health.connected:
            self.memory.begin_outage(Quality.BadWaitingForInitialData)
        self._announce(False, reason)


class PassiveLine(BaseLine):
    stations: Mapping[int, PassiveStation]
    silence_means: str

    async def _serve(self) -> None:
        silence = self.settings.silence
        while True:
            await asyncio.sleep(min(silence / CHECKS_A_SILENCE, 1.0))
            now = self._loop.time()
            self._close_window(now)
            for station in self.stations.values():
                if now - station.heard_at > silence and now >= self._contention.until:
                    station.lose(f"{self.silence_means} for {silence:g} s")
            if now - self._port.understood_at > max(silence, DEAF):
                if self.settings.port.remote:
                    return  # the converter may have restarted without telling us
                self._restore_settings(now)

    def _receive(self, data: bytes) -> None:
        self._port.busy += len(data) * self.settings.port.byte_time
        super()._receive(data)
