"""Which names a station has, which of them are browsable, and which may be written."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from opcua_bridge.model.address import ALL_BITS, BITS_A_WORD, Address, AddressMap, AddressSet
from opcua_bridge.model.codecs import NUMBER_TYPES, BitField, Bits, Codec, Coils, Numbers
from opcua_bridge.model.events import AlarmSettings
from opcua_bridge.model.reading import Span
from opcua_bridge.model.register_scale import RegisterScaled
from opcua_bridge.model.tag import Tag

OFFLINE_ALARM = "Diagnostics.Alarm"
WORDS_IN_FOLDER = 100
MOST_REMEMBERED = 10_000  # raw words and bits, since clients that poll name them again and again

_WORD = Numbers(NUMBER_TYPES["uint16"])
_BITS = [Bits(bit) for bit in range(BITS_A_WORD)]
_WHEN_NOT_CONNECTED = AlarmSettings(when=0, severity=800)


class WordFolder(NamedTuple):
    name: str
    words: range


@dataclass(frozen=True, eq=False, kw_only=True)
class Catalog:
    """What the file says of one station's contents. A reload replaces it.

    Stations that are alike may share one, so it knows no station's name or number.

    A raw word or bit is a tag too. It is made when someone names it, and costs nothing before.
    """

    ua_type: str  # the name of the station's type in the NodeSet
    addresses: AddressMap
    tags: dict[str, Tag]  # the named ones
    words: AddressSet  # These are browsable. They include the words of the browsable bits.
    bits: AddressSet
    writable: AddressSet  # raw words and bits
    listed: bool  # The file says what is browsable. If it does not, everything is.
    listed_only: bool  # What is not browsable cannot be reached by its NodeId either.
    poll: float  # the interval in seconds, for a tag that has none of its own
    offline_alarm: bool = False
    publish: bool = True
    template: str = ""  # the name of the one that the station has
    _remembered: dict[str, Tag] = field(default_factory=dict)

    def find(self, name: str, *, remember: bool = False) -> Tag | None:
        """Find a tag, a word or a bit by the exact name that its NodeId has after the station's."""
        tag = self.tags.get(name) or self._remembered.get(name)
        if tag:
            return tag
        address = self.addresses.named(name)
        tag = self.at(address) if address else None
        if tag and remember and len(self._remembered) < MOST_REMEMBERED:
            self._remembered[name] = tag
        return tag

    def at(self, address: Address) -> Tag | None:
        """Make the tag for a raw word or bit. Returns None if clients may not reach it."""
        area = self.addresses.area(address.word)
        if not area or (self.listed_only and not self.browsable(address)):
            return None
        codec: Codec
        if area.holds_bits:
            codec = Coils()
        elif address.bit is None:
            codec = _WORD
        else:
            codec = _BITS[address.bit]
        name = self.addresses.name(address)
        return Tag(
            name,
            Span(address.word),
            codec,
            writable=address in self.writable,
            readable=address.word not in self.write_only_words,
        )

    @cached_property
    def write_only_words(self) -> frozenset[int]:
        """The words of the tags with `access: wo`, except those that another tag reads."""
        spans = [tag.span for tag in self.tags.values() if not tag.readable]
        words = frozenset(word for span in spans for word in range(span.start, span.end))
        return words - self.words_of_readable_tags if words else words

    @cached_property
    def words_of_readable_tags(self) -> frozenset[int]:
        """The words that tags read, which include each word that gives a scale."""
        words: set[int] = set()
        for tag in self.tags.values():
            if tag.readable:
                words.update(range(tag.value_span.start, tag.value_span.end))
            if isinstance(tag.codec, RegisterScaled):
                words.add(tag.codec.scale_at)
        return frozenset(words)

    def readable_spans(self) -> Iterator[tuple[Span, float]]:
        """Yield the words of each listed value that may be read, with its interval."""
        for word in self.browsable_words():
            if word not in self.write_only_words:
                yield Span(word), self.poll
        for tag in self.tags.values():
            if tag.readable:
                yield tag.span, self.interval(tag)

    def address_of(self, tag: Tag) -> Address:
        return Address(tag.value_span.start, tag.codec.first_bit)

    def spelt(self, tag: Tag) -> str:
        """Return its address as users write it. That is empty for a tag that the model brings."""
        return self.addresses.name(self.address_of(tag))

    def layout_of(self, tag: Tag) -> str:
        """Say where a tag's value lies and what it means, as in `D0010 int16 * 0.1 °C`.

        Two files that give a tag the same layout read and write it alike.
        """
        states = "; ".join(f"{number}={name}" for number, name in tag.states)
        parts = [self.spelt(tag), self.coding_of(tag), tag.unit, states]
        return " ".join(part for part in parts if part)

    def coding_of(self, tag: Tag) -> str:
        """Return its type as the device has it. One that the model brings has only OPC UA's."""
        return str(tag.codec) if self.spelt(tag) else tag.type_name

    @cached_property
    def opens_writing(self) -> bool:
        """Whether it has a tag, a word or a bit that may be written."""
        return self.writable != AddressSet() or any(tag.writable for tag in self.tags.values())

    def browsable(self, address: Address) -> bool:
        if address.bit is not None:
            return address in self.bits
        return address.word in self.words.words(address.word, address.word + 1)

    def exposed_bits(self, word: int) -> int:
        """Return the mask of the bits that clients may see. It may be only those that tags have."""
        if self.at(Address(word)):
            return ALL_BITS
        return self._bits_of_tags.get(word, 0)

    @cached_property
    def _bits_of_tags(self) -> dict[int, int]:
        found: dict[int, int] = {}
        for tag in self.tags.values():
            if isinstance(tag.codec, Bits | BitField):
                masks = tag.codec.masks
            else:
                masks = (ALL_BITS,) * tag.value_span.length
            for word, mask in enumerate(masks, tag.value_span.start):
                found[word] = found.get(word, 0) | mask
            if isinstance(tag.codec, RegisterScaled):
                found[tag.codec.scale_at] = ALL_BITS
        return found

    def browsable_words(self, start: int = 0, end: int = sys.maxsize) -> Iterator[int]:
        return self.words.words(start, end)

    def word_folder(self, word: int) -> WordFolder:
        """Return the folder of a word. Each memory area is cut into folders from its own start."""
        area = self.addresses.area(word)
        assert area
        start = word - (word - area.start) % WORDS_IN_FOLDER
        stop = min(start + WORDS_IN_FOLDER, area.end)
        first = self.addresses.name(Address(start))
        last = self.addresses.name(Address(stop - 1))
        return WordFolder(f"Words.{first}-{last}", range(start, stop))

    def count(self) -> int:
        """Return how many tags, words and bits are browsable."""
        total = len(self.tags)
        for word in self.browsable_words():
            total += 1 + len(list(self.bits.bits(word)))
        return total

    def interval(self, tag: Tag) -> float:
        """Return how often to poll a tag for history, or for a client that names no interval."""
        return tag.poll or self.poll

    @cached_property
    def alarms(self) -> dict[str, AlarmSettings]:
        """Its alarms, by the name that the NodeId has after the station's."""
        found = {f"{tag.name}.Alarm": tag.alarm for tag in self.tags.values() if tag.alarm}
        if self.offline_alarm:
            found[OFFLINE_ALARM] = _WHEN_NOT_CONNECTED
        return found

    @cached_property
    def is_recorded(self) -> bool:
        """Whether it has anything for history: a tag with `history: true`, or an alarm's events."""
        return bool(self.alarms) or any(tag.history for tag in self.tags.values())

    @cached_property
    def folders(self) -> dict[str, dict[str, None]]:
        """For each folder of tags, the full names that lie directly in it, in the file's order.

        The station's own folder has the empty name.
        """
        folders: dict[str, dict[str, None]] = {"": {}}
        for tag_name in self.tags:
            name = tag_name
            while name:
                parent, _, _ = name.rpartition(".")
                folders.setdefault(parent, {})[name] = None
                name = parent
        return folders
