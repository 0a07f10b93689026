"""What a tag's values mean: `states`, `invalid` and `alarm`. Each raises ValueError."""

import math
import re
import struct
from collections.abc import Sequence
from itertools import pairwise

from opcua_bridge.config import fields
from opcua_bridge.config.schema import AlarmKeys
from opcua_bridge.model.codecs import FLOAT_KINDS, BitField, Codec, Numbers
from opcua_bridge.model.events import LIMITS, AlarmSettings
from opcua_bridge.model.reading import Rejected
from opcua_bridge.model.tag import Tag


def check_states(tag: Tag) -> None:
    codec, numbers = tag.codec, [number for number, _ in tag.states]
    if codec.count or codec.kind in (*FLOAT_KINDS, "String"):
        raise ValueError("are for a single bit, or a whole number that is not scaled")
    if tag.range or tag.unit:
        raise ValueError("do not go with a `range` or a `unit`")
    if codec.kind == "Boolean" and sorted(numbers) != [0, 1]:
        raise ValueError("of a bit are a name for 0 and a name for 1")
    for number in numbers:
        _encoded(codec, number)


def invalid(texts: Sequence[str], codec: Numbers | BitField) -> tuple[float, ...]:
    """As the words hold them, given the codec with no scaling. Hex is a pattern of bits."""
    number = codec if isinstance(codec, Numbers) else codec.number
    kind, size, found = number.type, 2 * number.type.words, []
    bits = 8 * size if isinstance(codec, Numbers) else codec.width
    for text in texts:
        if re.fullmatch(r"0x[0-9a-f]+", text, re.IGNORECASE):
            if (pattern := int(text, 16)) >> bits:
                raise ValueError(f"{text} does not fit {bits} bits")
            if kind.kind.startswith("Int") and pattern >> bits - 1:
                pattern += (1 << 8 * size) - (1 << bits)
            (raw,) = struct.unpack(kind.format, pattern.to_bytes(size, "little"))
        elif text.lower() == "nan" and kind.kind in FLOAT_KINDS:
            raw = math.nan
        else:
            _encoded(codec, raw := _value(text, kind.kind))
            packed = struct.pack(kind.format, int(str(raw), 16) if kind.bcd else raw)
            (raw,) = struct.unpack(kind.format, packed)
        found.append(raw if raw == raw else math.nan)
    return tuple(found)


def alarm(keys: AlarmKeys, tag: Tag) -> AlarmSettings:
    given = {"HighHigh": keys.high_high, "High": keys.high, "Low": keys.low, "LowLow": keys.low_low}
    limits = {name: value for name, value in given.items() if value is not None}
    if tag.codec.count or tag.codec.kind == "String":
        raise ValueError("is for a single bit or number")
    if bool(limits) == (keys.when is not None):
        raise ValueError("needs either `when`, or limits such as `high` and `low`")
    if limits and tag.codec.kind == "Boolean":
        raise ValueError("of a bit needs `when: true` or `when: false`")
    if any(upper <= lower for upper, lower in pairwise(limits.values())):
        raise ValueError("needs its limits in order: low_low, low, high, high_high")
    highs, lows = ([v for n, v in limits.items() if n.startswith(s)] for s in ("High", "Low"))
    room = min(highs, default=math.inf) - max(lows, default=-math.inf) if limits else math.ulp(0)
    if not 0 <= keys.deadband < room:
        raise ValueError("needs a `deadband` from 0 to less than the gap between low and high")
    if (
        tag.clamp
        and tag.range
        and not all(tag.range[0] < v < tag.range[1] for v in limits.values())
    ):
        raise ValueError("has a limit that a clamped value can never pass")
    ordered = tuple((name, limits[name]) for name in LIMITS if name in limits)
    when = None if keys.when is None else _when(keys.when, tag)
    return AlarmSettings(
        when, ordered, keys.deadband, keys.delay_ms / 1000, keys.severity, keys.message
    )


def _when(text: str, tag: Tag) -> float:
    for number, name in tag.states:
        if name.casefold() == text.casefold():
            return number
    if tag.codec.kind == "Boolean":
        return fields.flag(text)
    if tag.codec.kind in FLOAT_KINDS:
        raise ValueError("cannot have `when` on a measurement; use `high` or `low`")
    _encoded(tag.codec, value := _value(text, tag.codec.kind))
    return value


def _value(text: str, kind: str) -> float:
    return float(fields.number(text)) if kind in FLOAT_KINDS else fields.integer(text)


def _encoded(codec: Codec, value: float) -> None:
    try:
        codec.encode([value], 0, 0)
    except Rejected as rejection:
        raise ValueError(str(rejection)) from None
