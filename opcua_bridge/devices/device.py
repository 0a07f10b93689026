from collections.abc import Sequence
from typing import Protocol

from opcua_bridge.model.settings import PortSettings
from opcua_bridge.model.tag import Tag
from opcua_bridge.protocols.messages import Read, WireProtocol


class Device(Protocol):
    """One station's model. The line sees it as an array of words, whatever the wire calls them."""

    protocol: WireProtocol
    size: int  # words in that array
    addressable: bool  # whether users name and write those words themselves
    max_words: int  # in one request
    tags: Sequence[Tag]  # those that the model brings with it
    probes: Sequence[Read]  # harmless reads whose replies all differ in shape, cheapest first

    numbers: range  # the station numbers it can have
    most_on_a_line: int
    baudrate: int  # from the factory
    stop_bits: int
    pause_after_open: float

    def read(self, start: int, count: int) -> Read: ...

    def refused(self, request: Read) -> bool:
        """The device has rejected this read for good. True if `read` now asks in another way."""

    def unsuited(self, port: PortSettings) -> str | None:
        """The serial settings that its manual has, if these are not among them."""

    def gap(self, port: PortSettings) -> float:
        """The silence it needs between the end of a reply and the next request."""
