"""How words become values, and values words."""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple, Protocol

from opcua_bridge.model.address import ALL_BITS
from opcua_bridge.model.reading import GOOD, Change, Quality, Rejected

Words = tuple[int, ...]


class NumberType(NamedTuple):
    kind: str  # the OPC UA built-in type
    format: str  # for struct
    words: int
    bcd: bool = False


NUMBER_TYPES = {
    "int16": NumberType("Int16", "<h", 1),
    "uint16": NumberType("UInt16", "<H", 1),
    "int32": NumberType("Int32", "<i", 2),
    "uint32": NumberType("UInt32", "<I", 2),
    "int64": NumberType("Int64", "<q", 4),
    "uint64": NumberType("UInt64", "<Q", 4),
    "float32": NumberType("Float", "<f", 2),
    "float64": NumberType("Double", "<d", 4),
    "bcd16": NumberType("UInt16", "<H", 1, bcd=True),
    "bcd32": NumberType("UInt32", "<I", 2, bcd=True),
}
FLOAT_KINDS = ("Float", "Double")
# The bytes of a 32-bit number as they pass on the wire, where A is the most significant.
ORDERS = ("ABCD", "CDAB", "BADC", "DCBA")
HIGH_WORD_FIRST, SWAPPED = ("ABCD", "BADC"), ("BADC", "DCBA")


class _NoMeasurement(Exception):
    pass


class Codec(Protocol):
    @property
    def kind(self) -> str:
        """The OPC UA built-in type of the value, or of each element."""

    @property
    def count(self) -> int | None:
        """The length of the array, or None for a single value."""

    @property
    def first_bit(self) -> int | None:
        """Where it starts in its first word, unless it takes whole words."""

    def decode(self, words: Words) -> tuple[Any, Quality]: ...

    def encode(self, values: Sequence[Any], start: int, first: int) -> Change:
        """The change that sets the elements from `first` on, for a value at word `start`."""


def shortest_float32(value: float) -> float:
    """0.1 for the float32 that Python prints as 0.10000000149011612."""
    packed = struct.pack("<f", value)
    for digits in range(1, 10):
        short = float(f"{value:.{digits}g}")
        if abs(short) < 3.4028235677973366e38 and struct.pack("<f", short) == packed:
            return short
    return value


@dataclass(frozen=True, slots=True)
class Scaling:
    """(raw * times + plus) / over, in whole numbers, so that 2203 * 0.1 is 220.3."""

    times: int
    plus: int
    over: int

    @classmethod
    def of(cls, scale: Fraction, offset: Fraction) -> "Scaling":
        over = math.lcm(scale.denominator, offset.denominator)
        return cls(int(scale * over), int(offset * over), over)

    def __str__(self) -> str:
        offset = f" {self.plus / self.over:+.10g}" if self.plus else ""
        return f" * {self.times / self.over:.10g}{offset}"

    def apply(self, raw: float) -> float:
        if isinstance(raw, int):
            return (raw * self.times + self.plus) / self.over
        try:
            return float((Fraction(repr(raw)) * self.times + self.plus) / self.over)
        except (ValueError, OverflowError):  # NaN or infinite
            return raw * (self.times / self.over)

    def undo(self, value: float) -> Fraction:
        return (Fraction(repr(value)) * self.over - self.plus) / self.times


@dataclass(frozen=True, slots=True)
class Numbers:
    type: NumberType
    count: int | None = None
    high_first: bool = False
    scaling: Scaling | None = None
    order: str = ""  # one of ORDERS, for a model that has them; `high_first` agrees with it
    invalid: tuple[float, ...] = ()  # raw values by which the device says "no measurement"
    first_bit = None

    @property
    def kind(self) -> str:
        return "Double" if self.scaling else self.type.kind

    def __str__(self) -> str:
        name = next(name for name, each in NUMBER_TYPES.items() if each == self.type)
        order = " high_first" if self.high_first and self.type.words > 1 else ""
        if self.order:
            order = f" {self.order}" * (self.type.words > 1 or self.order in SWAPPED)
        return f"{name}{_size(self.count)}{order}{self.scaling or ''}"

    def decode(self, words: Words) -> tuple[Any, Quality]:
        size = self.type.words
        if self.order in SWAPPED:
            words = _swapped(words)
        try:
            if self.count is None:
                return self._number(words), GOOD
            return [self._number(words[i : i + size]) for i in range(0, len(words), size)], GOOD
        except ValueError:
            return None, Quality.BadDataEncodingInvalid
        except _NoMeasurement:
            return None, Quality.BadSensorFailure

    def _number(self, words: Words) -> float:
        raw: Any = words[0]
        if self.type.format != "<H":
            ordered = words[::-1] if self.high_first else words
            (raw,) = struct.unpack(self.type.format, struct.pack(f"<{len(words)}H", *ordered))
        if self.invalid and (raw if raw == raw else math.nan) in self.invalid:
            raise _NoMeasurement
        if self.type.bcd:
            if not (digits := f"{raw:x}").isdecimal():
                raise ValueError(digits)
            raw = int(digits)
        if self.scaling is None:
            return raw  # type: ignore[no-any-return]
        return self.scaling.apply(shortest_float32(raw) if self.type.kind == "Float" else raw)

    def encode(self, values: Sequence[Any], start: int, first: int) -> Change:
        words = tuple(word for value in values for word in self._words(value))
        if self.order in SWAPPED:
            words = _swapped(words)
        return Change(start + first * self.type.words, words, unit=self.type.words)

    def _words(self, value: float) -> Words:
        try:
            if not math.isfinite(value):
                raise ValueError(value)
            raw = self.scaling.undo(value) if self.scaling else value
            number = float(raw) if self.type.kind in FLOAT_KINDS else round(raw)
            packed = struct.pack(
                self.type.format, int(str(number), 16) if self.type.bcd else number
            )
        except (ValueError, OverflowError, struct.error):
            raise Rejected(Quality.BadOutOfRange, f"{value} does not fit the type") from None
        words = struct.unpack(f"<{self.type.words}H", packed)
        return words[::-1] if self.high_first else words


@dataclass(frozen=True, slots=True)
class BitField:
    """A number in `width` bits of one word."""

    first_bit: int
    width: int
    number: Numbers  # of one word, into which the field is widened
    count = None

    @property
    def kind(self) -> str:
        return self.number.kind

    def __str__(self) -> str:
        return f"{self.number} in {self.width} bits"

    @property
    def masks(self) -> Words:
        return ((1 << self.width) - 1 << self.first_bit,)

    def decode(self, words: Words) -> tuple[Any, Quality]:
        return self.number.decode((self._widened(words[0] >> self.first_bit),))

    def encode(self, values: Sequence[Any], start: int, first: int) -> Change:
        (word,) = self.number.encode(values, start, 0).words
        if self._widened(word) != word:
            raise Rejected(Quality.BadOutOfRange, f"{values[0]} does not fit {self.width} bits")
        return Change(start, (word << self.first_bit & self.masks[0],), self.masks)

    def _widened(self, bits: int) -> int:
        bits &= (1 << self.width) - 1
        negative = self.number.type.kind == "Int16" and bits >> self.width - 1
        return bits - (1 << self.width) & ALL_BITS if negative else bits


@dataclass(frozen=True, slots=True)
class Bits:
    """One bit, or a run of them that may go on into the following words."""

    first_bit: int
    count: int | None = None
    kind: str = "Boolean"

    def __str__(self) -> str:
        return f"bool{_size(self.count)}"

    @property
    def masks(self) -> Words:
        return self.encode([True] * (self.count or 1), 0, 0).words

    def decode(self, words: Words) -> tuple[Any, Quality]:
        if self.count is None:
            return bool(words[0] >> self.first_bit & 1), GOOD
        places = range(self.first_bit, self.first_bit + self.count)
        return [bool(words[place // 16] >> place % 16 & 1) for place in places], GOOD

    def encode(self, values: Sequence[Any], start: int, first: int) -> Change:
        skipped, bit = divmod(self.first_bit + first, 16)
        length = (bit + len(values) + 15) // 16
        words, masks = [0] * length, [0] * length
        for place, value in enumerate(values, bit):
            masks[place // 16] |= 1 << place % 16
            words[place // 16] |= bool(value) << place % 16
        return Change(start + skipped, tuple(words), tuple(masks))


@dataclass(frozen=True, slots=True)
class Coils:
    """Bits that each have an address, and so a word, of their own."""

    count: int | None = None
    kind: str = "Boolean"
    first_bit = None

    def __str__(self) -> str:
        return f"bool{_size(self.count)}"

    def decode(self, words: Words) -> tuple[Any, Quality]:
        return bool(words[0]) if self.count is None else list(map(bool, words)), GOOD

    def encode(self, values: Sequence[Any], start: int, first: int) -> Change:
        return Change(start + first, tuple(int(bool(value)) for value in values))


@dataclass(frozen=True, slots=True)
class Texts:
    """Text of `length` bytes, ended by a NUL if shorter. Each text starts on a word."""

    length: int
    count: int | None = None
    encoding: str = "utf-8"
    high_first: bool = False
    padded: bool = False  # perhaps with spaces or FF, which are then no part of it
    kind: str = "String"
    first_bit = None

    def __str__(self) -> str:
        order = " high_first" if self.high_first else ""
        return f"string({self.length}){_size(self.count)} {self.encoding}{order}"

    @property
    def words(self) -> int:
        return (self.length + 1) // 2

    @property
    def _format(self) -> str:
        return f"{'>' if self.high_first else '<'}{self.words}H"

    def decode(self, words: Words) -> tuple[Any, Quality]:
        size = self.words
        try:
            texts = [self._text(words[i : i + size]) for i in range(0, len(words), size)]
        except UnicodeError:
            return None, Quality.BadDataEncodingInvalid
        return texts[0] if self.count is None else texts, GOOD

    def _text(self, words: Words) -> str:
        data = struct.pack(self._format, *words)[: self.length]
        nul = "\0".encode(self.encoding)
        ends = (i for i in range(0, len(data), len(nul)) if data.startswith(nul, i))
        data = data[: next(ends, None)]
        if self.padded and len(nul) == 1:
            data = data.rstrip(b" \xff")
        return data.decode(self.encoding)

    def encode(self, values: Sequence[Any], start: int, first: int) -> Change:
        words = tuple(word for text in values for word in self._words(text))
        masks = None
        if self.length % 2:  # the other half of the last word is not ours
            half = 0xFF00 if self.high_first else 0x00FF
            masks = ((ALL_BITS,) * (self.words - 1) + (half,)) * len(values)
        return Change(start + first * self.words, words, masks)

    def _words(self, text: str) -> Words:
        try:
            data = text.encode(self.encoding)
        except UnicodeError:
            raise Rejected(Quality.BadOutOfRange, f"{self.encoding} cannot hold {text!r}") from None
        if "\0" in text:
            raise Rejected(Quality.BadOutOfRange, "a NUL would cut the text short")
        if len(data) > self.length:
            raise Rejected(
                Quality.BadOutOfRange, f"the text takes {len(data)} bytes; {self.length} fit"
            )
        return struct.unpack(self._format, data.ljust(self.words * 2, b"\0"))


def _swapped(words: Words) -> Words:
    return tuple(word >> 8 | (word & 0xFF) << 8 for word in words)


def _size(count: int | None) -> str:
    return f"[{count}]" if count else ""
