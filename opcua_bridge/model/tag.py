"""A named view of some words. Raw words, bits and a meter's readings are tags too."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from opcua_bridge.model.codecs import Codec, shortest_float32
from opcua_bridge.model.events import AlarmSettings
from opcua_bridge.model.reading import (
    GOOD,
    HELD,
    OVER,
    UNDER,
    Change,
    Quality,
    Reading,
    Rejected,
    Sample,
    Span,
)
from opcua_bridge.model.register_scale import RegisterScaled


@dataclass(frozen=True, slots=True)
class Tag:
    name: str
    span: Span
    codec: Codec
    writable: bool = False
    unit: str | None = None
    range: tuple[float, float] | None = None
    description: str = ""
    history: bool = False
    poll: float | None = None  # seconds; None for the station's
    states: tuple[tuple[int, str], ...] = ()  # each value that has a name, with that name
    clamp: str = ""  # the ends of its range that it does not pass: low, high or both
    alarm: AlarmSettings | None = None
    publish: bool = True
    readable: bool = True

    @property
    def value_span(self) -> Span:
        """The words of the value alone. Its `span` may reach further, to the word of its scale."""
        return self.codec.value if isinstance(self.codec, RegisterScaled) else self.span

    @property
    def access(self) -> str:
        """Its `access`, as the file spells it."""
        if not self.writable:
            return "ro"
        return "rw" if self.readable else "wo"

    @property
    def type_name(self) -> str:
        """Its OPC UA type as users see it, such as UInt16[8]."""
        count = self.codec.count
        return self.codec.kind if count is None else f"{self.codec.kind}[{count}]"

    def decode(self, sample: Sample) -> Reading:
        """Turn the words into a value with its quality.

        This is the one order of qualities: bad, held, a verdict on the value, and good. An outage
        outranks a verdict such as over range, because that verdict is as old as the held words.
        """
        words, quality, time = sample
        if not self.readable:
            return Reading(None, Quality.BadNotReadable, time)
        if not words:
            return Reading(None, quality, time)
        value, verdict = self.codec.decode(words)
        if self.clamp and value is not None:
            value, verdict = self._clamped(value, verdict)
        if quality is GOOD:
            return Reading(value, verdict, time)
        if value is not None:
            return Reading(value, quality, time)
        if quality is HELD:
            # The last words made no value, so there is none to hold.
            return Reading(None, Quality.BadNoCommunication, time)
        return Reading(None, verdict, time)

    def _clamped(self, value: Any, verdict: Quality) -> tuple[Any, Quality]:
        if not self.range:
            return value, verdict
        low, high = self.range
        if value < low and self.clamp != "high":
            return low, UNDER
        if value > high and self.clamp != "low":
            return high, OVER
        return value, verdict

    def reads_like(self, other: "Tag") -> bool:
        """Whether both tags always have the same value, whatever their names and units."""
        if (self.span, self.codec, self.clamp) != (other.span, other.codec, other.clamp):
            return False
        if self.readable != other.readable:
            return False
        return not self.clamp or self.range == other.range

    def state(self, value: Any) -> str | None:
        """Return the name that the file gives this value, if it has one."""
        return next((name for number, name in self.states if number == value), None)

    def encode(self, values: Sequence[Any], first: int = 0) -> Change:
        """Return the change that writes a single value, or the elements from `first` on.

        Raises Rejected.
        """
        if self.states and not self.state(values[0]):
            raise Rejected(Quality.BadOutOfRange, f"{values[0]} is not one of its states")
        if self.range:
            low, high = self.range
            for value in values:
                if not low <= self.plain(value) <= high:
                    raise Rejected(Quality.BadOutOfRange, f"{value} is outside {low:g} to {high:g}")
        return self.codec.encode(values, self.span.start, first)

    def plain(self, value: Any) -> Any:
        """Return the value as a person would write it, without a float32's trailing noise."""
        if isinstance(value, list):
            return [self.plain(element) for element in value]
        if self.codec.kind == "Float" and value is not None and abs(value) < 3.4e38:
            return shortest_float32(value)
        return value

    def text(self, value: Any) -> str | None:
        """Return the value as text, or None if there is no value."""
        if isinstance(value, list):
            elements = ", ".join(str(self.text(element)) for element in value)
            return f"[{elements}]"
        if isinstance(value, bool):
            return str(value).lower()
        return None if value is None else str(self.plain(value))

    def shown(self, value: Any) -> str:
        """Spell a value for a person, with the name of its state or else its unit."""
        text = self.text(value)
        if text is None:
            return "-"
        state = self.state(value)
        if state:
            return f"{text} ({state})"
        return f"{text} {self.unit or ''}".rstrip()
