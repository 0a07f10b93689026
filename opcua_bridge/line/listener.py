"""`role: listen`: publish what a master and its slaves tell each other, and never transmit."""

import asyncio
import time
from collections.abc import Sequence

from opcua_bridge.line.base import GLITCH, Context
from opcua_bridge.line.memory import Stamp
from opcua_bridge.line.pairing import Pairing
from opcua_bridge.line.passive import PassiveLine, PassiveStation
from opcua_bridge.model.reading import Change, Quality
from opcua_bridge.model.settings import LineSettings, StationSettings
from opcua_bridge.protocols.messages import Ack, Data, Garbled, Message, Noise, Read, Refusal, Write


class OverheardStation(PassiveStation):
    def __init__(self, settings: StationSettings, context: Context) -> None:
        super().__init__(settings, context, pieced=Quality.UncertainSubNormal)
        self.pairing = Pairing()

    def write(self, changes: Sequence[Change], timeout: float) -> asyncio.Future[list[Quality]]:
        return self._settled([Quality.BadNotWritable] * len(changes))

    def overhear(self, reply: Data | Ack, now: float) -> None:
        request = self.pairing.reply(reply, now)
        if request is None:
            self.health.last_error = "a reply could not be paired with its request, and was dropped"
            return
        words = request.words if isinstance(request, Write) else getattr(reply, "words", ())
        if request.address + len(words) <= self.device.size:
            self.heard(trusted_from=now)
            self.memory.store(request.address, words, Stamp(now, time.time()))


class ListenerLine(PassiveLine):
    stations: dict[int, OverheardStation]
    silence_means = "no reply of its own has been overheard"

    def __init__(self, settings: LineSettings, context: Context) -> None:
        super().__init__(settings, context)
        self.stations = {each.number: OverheardStation(each, context) for each in settings.stations}

    def _down(self, problem: str) -> None:
        super()._down(problem)
        for station in self.stations.values():
            station.pairing.lost_reply()

    def _handle(self, message: Message, raw: bytes) -> None:
        if isinstance(message, Noise | Garbled):
            self._miss(message, raw)
        elif station := self.stations.get(message.station):
            if isinstance(message, Read | Write):
                station.health.requests += 1
                station.pairing.request(message, self._heard_at)
            elif isinstance(message, Refusal):
                station.health.refusals += 1
                station.pairing.refused()
            else:
                station.overhear(message, self._heard_at)

    def _miss(self, message: Noise | Garbled, raw: bytes) -> None:
        """Whatever we could not read may have been a request to any station."""
        if isinstance(message, Garbled):
            if station := self.stations.get(message.station):
                station.health.checksum_errors += 1
        elif len(raw) <= GLITCH and not raw.strip(b"\x00\xff"):
            return
        for station in self.stations.values():
            station.pairing.lost_request()
