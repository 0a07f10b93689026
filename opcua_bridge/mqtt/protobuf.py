"""Sparkplug B's payloads: the few messages of sparkplug_b.proto that an edge node needs."""

import functools
import struct
from collections.abc import Iterable, Iterator
from typing import Any

from opcua_bridge.model.reading import GOOD, HELD, Quality
from opcua_bridge.model.tag import Tag

REBIRTH = "Node Control/Rebirth"

_VARINT, _FIXED64, _BYTES, _FIXED32 = 0, 1, 2, 5
# Field numbers of a Payload, and of a Metric.
_SENT, _METRICS, _SEQ = 1, 2, 3
_NAME, _TIME, _DATATYPE, _HISTORICAL, _NULL, _PROPERTIES = 1, 3, 4, 5, 7, 9
_INT, _LONG, _FLOAT, _DOUBLE, _BOOLEAN, _STRING, _ARRAY = range(10, 17)
_TO_PROPERTY = -7  # from a Metric's value fields to a PropertyValue's

# Each kind's datatype, its field, its array's datatype, and an element's format. Hosts disagree on
# a negative Int16, and some look for a UInt32 only in long_value.
_KINDS = {
    "Int16": (3, _INT, 23, "h"),
    "Int32": (3, _INT, 24, "i"),
    "Int64": (4, _LONG, 25, "q"),
    "UInt16": (6, _INT, 27, "H"),
    "UInt32": (7, _LONG, 28, "I"),
    "UInt64": (8, _LONG, 29, "Q"),
    "Float": (9, _FLOAT, 30, "f"),
    "Double": (10, _DOUBLE, 31, "d"),
    "Boolean": (11, _BOOLEAN, 32, ""),
    "String": (12, _STRING, 33, ""),
}


def payload(time: int, metrics: Iterable[bytes], seq: int | None) -> bytes:
    return b"".join((_number(_SENT, time), *metrics, b"" if seq is None else _number(_SEQ, seq)))


def metric(name: str, kind: str, value: Any, time: int, properties: bytes = b"") -> bytes:
    """`properties` is what `of_data` or `of_birth` gives."""
    if value is None:
        field = _number(_NULL, 1)
    elif kind.endswith("[]"):
        field = _bytes(_ARRAY, _packed(kind[:-2], value))
    else:
        field = _scalar(_KINDS[kind][1], value)
    return _bytes(_METRICS, _head(name, kind) + _stamp(time) + properties + field)


@functools.cache
def of_data(quality: int, historical: bool) -> bytes:
    return _number(_HISTORICAL, 1) * historical + _properties(_quality(quality))


def of_birth(quality: int, tag: Tag | None) -> bytes:
    found = _quality(quality)
    if tag and tag.unit:
        found["engUnit"] = "String", tag.unit
    if tag and tag.range:
        found |= {"engLow": ("Double", tag.range[0]), "engHigh": ("Double", tag.range[1])}
    if tag and tag.description:
        found["documentation"] = "String", tag.description
    return _properties(found)


def asks_rebirth(data: bytes) -> bool:
    try:
        metrics = (
            dict(_fields(m)) for n, m in _fields(data) if n == _METRICS and not isinstance(m, int)
        )
        return any(m.get(_NAME) == REBIRTH.encode() and m.get(_BOOLEAN) == 1 for m in metrics)
    except ValueError:
        return False


def _quality(quality: int) -> dict[str, tuple[str, Any]]:
    if quality == GOOD:
        return {"Quality": ("Int32", 192)}
    code = 500 if quality == HELD else 0
    return {"Quality": ("Int32", code), "Status": ("String", Quality(quality).name)}


def _properties(found: dict[str, tuple[str, Any]]) -> bytes:
    keys = [_bytes(1, key.encode()) for key in found]
    values = [
        _bytes(2, _number(1, _KINDS[kind][0]) + _scalar(_KINDS[kind][1], value, _TO_PROPERTY))
        for kind, value in found.values()
    ]
    return _bytes(_PROPERTIES, b"".join(keys + values))


@functools.lru_cache(20_000)
def _head(name: str, kind: str) -> bytes:
    single, _, array, _ = _KINDS[kind.removesuffix("[]")]
    return _bytes(_NAME, name.encode()) + _number(_DATATYPE, array if "[" in kind else single)


@functools.lru_cache(16)
def _stamp(time: int) -> bytes:
    return _number(_TIME, time)


def _scalar(field: int, value: Any, shift: int = 0) -> bytes:
    if field == _STRING:
        return _bytes(field + shift, value.encode(errors="replace"))
    if field == _FLOAT:
        return _varint(field + shift << 3 | _FIXED32) + struct.pack("<f", value)
    if field == _DOUBLE:
        return _varint(field + shift << 3 | _FIXED64) + struct.pack("<d", value)
    return _number(field + shift, value % (2**32 if field == _INT else 2**64))


def _packed(kind: str, values: list[Any]) -> bytes:
    if kind == "String":
        return b"".join(value.encode(errors="replace") + b"\0" for value in values)
    if kind == "Boolean":  # the count, and then the first element in the highest bit
        size = (len(values) + 7) // 8
        bits = "".join("01"[value] for value in values).ljust(8 * size, "0")
        return struct.pack("<I", len(values)) + int(bits, 2).to_bytes(size, "big")
    return struct.pack(f"<{len(values)}{_KINDS[kind][3]}", *values)


def _number(field: int, value: int) -> bytes:
    return _varint(field << 3 | _VARINT) + _varint(value)


def _bytes(field: int, data: bytes) -> bytes:
    return _varint(field << 3 | _BYTES) + _varint(len(data)) + data


def _varint(value: int) -> bytes:
    data = []
    while value > 0x7F:
        data.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes((*data, value))


def _fields(data: bytes) -> Iterator[tuple[int, int | bytes]]:
    """Raises ValueError."""
    at = 0
    while at < len(data):
        key, at = _read_varint(data, at)
        field, wire = divmod(key, 8)
        if wire in (_VARINT, _BYTES):
            number, at = _read_varint(data, at)
        elif wire in (_FIXED64, _FIXED32):
            number = 8 if wire == _FIXED64 else 4
        else:
            raise ValueError("unknown wire type")
        if wire == _VARINT:
            yield field, number
        elif at + number > len(data):
            raise ValueError("cut short")
        else:
            yield field, data[at : at + number]
            at += number


def _read_varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for index, byte in enumerate(data[at : at + 10]):
        value |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return value, at + index + 1
    raise ValueError("cut short")
