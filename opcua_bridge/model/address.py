"""Word and bit addresses. How they are spelt is up to each device model."""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from typing import NamedTuple

ALL_BITS = 0xFFFF


class Address(NamedTuple):
    word: int  # in the one row of words as which a line sees a station
    bit: int | None = None


class Area(NamedTuple):
    """Consecutive words that one request can reach, such as a Modbus table."""

    start: int
    end: int
    holds_bits: bool = False  # each "word" is a single bit, such as a coil
    read_only: bool = False


class AddressMap:
    """The addresses by which users name a model's memory. This one has none."""

    areas: Sequence[Area] = ()
    example = ""
    orders: Sequence[str] = ()  # that its numbers can have, if it names them by letters

    def parse(self, text: str) -> Address:
        """Raises ValueError, with what would be right."""
        raise ValueError(f"{text!r} is not a name that this station has")

    def name(self, address: Address) -> str:
        """As its NodeId has it."""
        return ""

    def on_wire(self, address: Address) -> str | None:
        """Its table and wire address, where those differ from its name."""
        return None

    @staticmethod
    def _bit(digits: str | None, text: str) -> int | None:
        if digits and int(digits) > 15:
            raise ValueError(f"{text!r} names bit {int(digits)}; a word has bits 00 to 15")
        return int(digits) if digits else None

    @property
    def size(self) -> int:
        """Past its last word."""
        return max((area.end for area in self.areas), default=0)

    def area(self, word: int) -> Area | None:
        return next((area for area in self.areas if area.start <= word < area.end), None)

    def named(self, name: str) -> Address | None:
        """Only by the exact name that its NodeId has."""
        try:
            address = self.parse(name)
        except ValueError:
            return None
        return address if self.name(address) == name and self.area(address.word) else None

    def parse_range(self, text: str) -> tuple[Address, Address]:
        """The first and last address of `100-199`, `100.00-100.07` or a single address."""
        ends = re.split(r"[-~\u2013]|\.\.", text, maxsplit=1)
        if not all(end.strip() for end in ends):
            raise ValueError(f"{text!r} is not a range of addresses; write it like 100-199")
        first, last = self.parse(ends[0]), self.parse(ends[-1])
        if (first.bit is None) != (last.bit is None):
            raise ValueError(f"{text!r} mixes a word and a bit; give both ends a bit, or neither")
        if last < first:
            raise ValueError(f"{text!r} runs backwards; write {self.name(last)}-{self.name(first)}")
        return first, last


class AddressSet:
    """Some of a station's words and bits."""

    def __init__(self) -> None:
        self._edges: list[int] = []  # where each run of bits starts and ends, counted from word 0

    def add(self, first: Address, last: Address) -> None:
        start, end = _bits_of(first)[0], _bits_of(last)[1]
        left, right = bisect_left(self._edges, start), bisect_right(self._edges, end)
        self._edges[left:right] = [start] * (left % 2 == 0) + [end] * (right % 2 == 0)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AddressSet) and self._edges == other._edges

    def __or__(self, other: "AddressSet") -> "AddressSet":
        both = AddressSet()
        both._edges = list(self._edges)
        for start, end in zip(other._edges[::2], other._edges[1::2], strict=True):
            both.add(Address(*divmod(start, 16)), Address(*divmod(end - 1, 16)))
        return both

    def starting_at(self, word: int) -> "AddressSet":
        rest, index = AddressSet(), bisect_right(self._edges, 16 * word)
        rest._edges = [16 * word] * (index % 2) + self._edges[index:]
        return rest

    def __contains__(self, address: Address) -> bool:
        """A word is in the set only if all of its bits are."""
        start, end = _bits_of(address)
        index = bisect_right(self._edges, start)
        return index % 2 == 1 and end <= self._edges[index]

    def words(self, start: int, end: int) -> Iterator[int]:
        """Those in this range of which it has any bit."""
        for index in range(bisect_right(self._edges, 16 * start) // 2 * 2, len(self._edges), 2):
            first, past = self._edges[index] // 16, (self._edges[index + 1] + 15) // 16
            if first >= end:
                return
            yield from range(max(first, start), min(past, end))
            start = past

    def bits(self, word: int) -> Iterator[int]:
        return (bit for bit in range(16) if Address(word, bit) in self)


def _bits_of(address: Address) -> tuple[int, int]:
    start = 16 * address.word + (address.bit or 0)
    return start, start + (16 if address.bit is None else 1)
