"""A named view of some words. Raw words, bits and a meter's readings are tags too."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from opcua_bridge.model.codecs import Codec, shortest_float32
from opcua_bridge.model.events import AlarmSettings
from opcua_bridge.model.reading import (
    GOOD,
    OVER,
    UNDER,
    Change,
    Quality,
    Reading,
    Rejected,
    Sample,
    Span,
)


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
    states: tuple[tuple[int, str], ...] = ()
    clamp: str = ""  # the ends of its range that it does not pass: low, high or both
    alarm: AlarmSettings | None = None
    publish: bool = True

    @property
    def type_name(self) -> str:
        count = self.codec.count
        return self.codec.kind if count is None else f"{self.codec.kind}[{count}]"

    def decode(self, sample: Sample) -> Reading:
        words, quality, time = sample
        if not words:
            return Reading(None, quality, time)
        value, verdict = self.codec.decode(words)
        if self.clamp and self.range and value is not None:
            if value < self.range[0] and self.clamp != "high":
                value, verdict = self.range[0], UNDER
            elif value > self.range[1] and self.clamp != "low":
                value, verdict = self.range[1], OVER
        return Reading(value, quality if verdict is GOOD else verdict, time)

    def state(self, value: Any) -> str | None:
        return next((name for number, name in self.states if number == value), None)

    def encode(self, values: Sequence[Any], first: int = 0) -> Change:
        """The change that writes `values`: one for a single value, or elements from `first` on."""
        if self.states and not self.state(values[0]):
            raise Rejected(Quality.BadOutOfRange, f"{values[0]} is not one of its states")
        if self.range:
            low, high = self.range
            for value in values:
                if not low <= self.plain(value) <= high:
                    raise Rejected(Quality.BadOutOfRange, f"{value} is outside {low:g} to {high:g}")
        return self.codec.encode(values, self.span.start, first)

    def plain(self, value: Any) -> Any:
        """The value as a person would write it, without a float32's trailing noise."""
        if isinstance(value, list):
            return [self.plain(element) for element in value]
        if self.codec.kind == "Float" and value is not None and abs(value) < 3.4e38:
            return shortest_float32(value)
        return value

    def text(self, value: Any) -> str | None:
        if isinstance(value, list):
            return f"[{', '.join(str(self.text(element)) for element in value)}]"
        if isinstance(value, bool):
            return str(value).lower()
        return None if value is None else str(self.plain(value))
