"""Word and bit addresses, as people type them and as NodeIds spell them."""

import re
import unicodedata
from array import array
from collections.abc import Iterator
from typing import NamedTuple

ALL_BITS = 0xFFFF

_ADDRESS = re.compile(r"(?:D|SYS)? ?([0-9]{1,9})(?:\.([0-9]{1,2}))?", re.IGNORECASE | re.ASCII)


class Address(NamedTuple):
    word: int
    bit: int | None = None

    def __str__(self) -> str:
        return f"D{self.word:04}" if self.bit is None else f"D{self.word:04}.{self.bit:02}"

    @classmethod
    def parse(cls, text: str) -> "Address":
        # NFKC turns the full-width digits of a Korean keyboard into plain ones.
        match = _ADDRESS.fullmatch(unicodedata.normalize("NFKC", text).strip())
        if not match:
            raise ValueError(
                f"{text!r} is not an address; write a decimal word such as D0100, "
                "or a bit such as D0100.03"
            )
        bit = int(match[2]) if match[2] else None
        if bit is not None and bit > 15:
            raise ValueError(f"{text!r} names bit {bit}; a word has bits 00 to 15")
        return cls(int(match[1]), bit)


def parse_range(text: str) -> tuple[Address, Address]:
    """The first and last address of `100-199`, `100.00-100.07` or a single address."""
    ends = re.split(r"[-~\u2013]|\.\.", text, maxsplit=1)
    if not all(end.strip() for end in ends):
        raise ValueError(f"{text!r} is not a range of addresses; write it like 100-199")
    first, last = Address.parse(ends[0]), Address.parse(ends[-1])
    if (first.bit is None) != (last.bit is None):
        raise ValueError(f"{text!r} mixes a word and a bit; give both ends a bit, or neither")
    if last < first:
        raise ValueError(f"{text!r} runs backwards; write {last}-{first}")
    return first, last


class AddressSet:
    """Some of a station's words and bits, as one mask a word."""

    def __init__(self, size: int, *, full: bool = False) -> None:
        self._masks = array("H", [ALL_BITS if full else 0]) * size

    def add(self, first: Address, last: Address) -> None:
        if first.bit is None or last.bit is None:
            count = last.word - first.word + 1
            self._masks[first.word : last.word + 1] = array("H", [ALL_BITS]) * count
            return
        low, high = ALL_BITS << first.bit & ALL_BITS, ALL_BITS >> 15 - last.bit
        if first.word == last.word:
            self._masks[first.word] |= low & high
        else:
            self._masks[first.word] |= low
            self._masks[last.word] |= high
            self.add(Address(first.word + 1), Address(last.word - 1))

    def __contains__(self, address: Address) -> bool:
        """A word is in the set only if all of its bits are."""
        mask = self._masks[address.word]
        return mask == ALL_BITS if address.bit is None else bool(mask >> address.bit & 1)

    def touches(self, word: int) -> bool:
        return bool(self._masks[word])

    def bits(self, word: int) -> Iterator[int]:
        return (bit for bit in range(16) if self._masks[word] >> bit & 1)
