"""M2I TOP, XTOP and HTOP touch panels: one flat memory of words."""

from collections.abc import Sequence

from opcua_bridge.model.settings import PortSettings, StationSettings
from opcua_bridge.model.tag import Tag
from opcua_bridge.protocols import m2i
from opcua_bridge.protocols.messages import Read, WireProtocol


class Panel:
    protocol: WireProtocol = m2i
    addressable = True
    tags: Sequence[Tag] = ()
    numbers = range(100)
    most_on_a_line = 100
    baudrate = 115200
    stop_bits = 1
    pause_after_open = 0.0

    def __init__(self, settings: StationSettings, size: int) -> None:
        self._number = settings.number
        self.size = size
        self.max_words = settings.max_words
        # The guard against late replies needs two lengths, even if max_words is 1.
        longest = max(2, min(4, settings.max_words))
        self.probes: Sequence[Read] = [self.read(0, count) for count in range(1, longest + 1)]

    def read(self, start: int, count: int) -> Read:
        return Read(self._number, start, count)

    def refused(self, request: Read) -> bool:
        return False

    def unsuited(self, port: PortSettings) -> str | None:
        return None

    def gap(self, port: PortSettings) -> float:
        return 0.0
