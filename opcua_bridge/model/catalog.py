"""Which names a station has, which of them are browsable, and which may be written."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from opcua_bridge.model.address import Address, AddressSet
from opcua_bridge.model.tag import Tag


@dataclass(frozen=True, eq=False)
class Catalog:
    size: int  # raw words that have an address; none on a meter
    tags: dict[str, Tag]
    words: AddressSet
    bits: AddressSet
    writable: AddressSet
    listed: bool  # the file says what is browsable; if not, everything is
    listed_only: bool
    poll: float

    def find(self, name: str) -> Tag | None:
        """By the exact name that its NodeId has after the station's."""
        if tag := self.tags.get(name):
            return tag
        try:
            address = Address.parse(name)
        except ValueError:
            return None
        return self.at(address) if str(address) == name else None

    def at(self, address: Address) -> Tag | None:
        if address.word >= self.size or (self.listed_only and not self.browsable(address)):
            return None
        return Tag.raw(address, writable=address in self.writable)

    def browsable(self, address: Address) -> bool:
        if address.bit is not None:
            return address in self.bits
        return self.words.touches(address.word) or self.bits.touches(address.word)

    def browsable_words(self, start: int = 0, end: int | None = None) -> Iterator[int]:
        end = self.size if end is None else min(end, self.size)
        return (word for word in range(start, end) if self.browsable(Address(word)))

    def count(self) -> int:
        """How many tags, words and bits are browsable."""
        words = list(self.browsable_words())
        return len(self.tags) + len(words) + sum(1 for word in words for _ in self.bits.bits(word))

    def interval(self, tag: Tag) -> float:
        """How often to poll for history, and for a client that names no interval."""
        return tag.poll or self.poll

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
