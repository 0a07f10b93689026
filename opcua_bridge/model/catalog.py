"""Which names a station has, which of them are browsable, and which may be written."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

from opcua_bridge.model.address import ALL_BITS, Address, AddressMap, AddressSet
from opcua_bridge.model.codecs import NUMBER_TYPES, BitField, Bits, Codec, Coils, Numbers
from opcua_bridge.model.events import AlarmSettings
from opcua_bridge.model.reading import Span
from opcua_bridge.model.tag import Tag

OFFLINE_ALARM = "Diagnostics.Alarm"
MOST_REMEMBERED = 10_000  # raw words and bits, since clients that poll name them again and again

_WORD = Numbers(NUMBER_TYPES["uint16"])
_BITS = [Bits(bit) for bit in range(16)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Catalog:
    ua_type: str  # the station's, in the NodeSet
    addresses: AddressMap
    tags: dict[str, Tag]
    words: AddressSet  # browsable, as are the words of browsable bits
    bits: AddressSet
    writable: AddressSet
    listed: bool  # the file says what is browsable; if not, everything is
    listed_only: bool
    poll: float
    offline_alarm: bool = False
    publish: bool = True
    _remembered: dict[str, Tag] = field(default_factory=dict)

    def find(self, name: str, *, remember: bool = False) -> Tag | None:
        """By the exact name that its NodeId has after the station's."""
        if tag := self.tags.get(name) or self._remembered.get(name):
            return tag
        address = self.addresses.named(name)
        tag = self.at(address) if address else None
        if tag and remember and len(self._remembered) < MOST_REMEMBERED:
            self._remembered[name] = tag
        return tag

    def at(self, address: Address) -> Tag | None:
        area = self.addresses.area(address.word)
        if not area or (self.listed_only and not self.browsable(address)):
            return None
        codec: Codec = _WORD if address.bit is None else _BITS[address.bit]
        if area.holds_bits:
            codec = Coils()
        return Tag(
            self.addresses.name(address), Span(address.word), codec, address in self.writable
        )

    def address_of(self, tag: Tag) -> Address:
        return Address(tag.span.start, tag.codec.first_bit)

    def spelt(self, tag: Tag) -> str:
        """Its address as users write it. Empty for a tag that the model brings."""
        return self.addresses.name(self.address_of(tag))

    def browsable(self, address: Address) -> bool:
        if address.bit is not None:
            return address in self.bits
        return any(True for _ in self.words.words(address.word, address.word + 1))

    def exposed_bits(self, word: int) -> int:
        """Under `expose: listed`, a word may show only the bits that tags have."""
        return ALL_BITS if self.at(Address(word)) else self._tagged_bits.get(word, 0)

    @cached_property
    def _tagged_bits(self) -> dict[int, int]:
        found: dict[int, int] = {}
        for tag in self.tags.values():
            masks = (ALL_BITS,) * tag.span.length
            if isinstance(tag.codec, Bits | BitField):
                masks = tag.codec.masks
            for word, mask in enumerate(masks, tag.span.start):
                found[word] = found.get(word, 0) | mask
        return found

    def browsable_words(self, start: int = 0, end: int = sys.maxsize) -> Iterator[int]:
        return self.words.words(start, end)

    def count(self) -> int:
        """How many tags, words and bits are browsable."""
        words = list(self.browsable_words())
        return len(self.tags) + len(words) + sum(1 for word in words for _ in self.bits.bits(word))

    def interval(self, tag: Tag) -> float:
        """How often to poll for history, and for a client that names no interval."""
        return tag.poll or self.poll

    @cached_property
    def alarms(self) -> dict[str, AlarmSettings]:
        """By the name that the NodeId has after the station's."""
        found = {f"{tag.name}.Alarm": tag.alarm for tag in self.tags.values() if tag.alarm}
        return found | (
            {OFFLINE_ALARM: AlarmSettings(when=0, severity=800)} if self.offline_alarm else {}
        )

    @cached_property
    def folders(self) -> dict[str, dict[str, None]]:
        """The full names directly in each folder of tags, in order. The station's own is ''."""
        folders: dict[str, dict[str, None]] = {"": {}}
        for name in self.tags:
            while name:
                parent = name.rpartition(".")[0]
                folders.setdefault(parent, {})[name] = None
                name = parent
        return folders
