"""A value as history holds it: an OPC UA binary Variant, so that it can be served as it is."""

import struct
from collections.abc import Sequence
from typing import Any

NULL = b"\0"

_ARRAY = 0x80
_KINDS = (
    *("Null", "Boolean", "SByte", "Byte", "Int16", "UInt16", "Int32", "UInt32"),
    *("Int64", "UInt64", "Float", "Double", "String"),
)
_FORMATS = " ?bBhHiIqQfd"
_STRING = _KINDS.index("String")
_CODES = {kind: code for code, kind in enumerate(_KINDS)}
_LENGTH = struct.Struct("<i")


def encode(kind: str, value: Any) -> bytes:
    if value is None:
        return NULL
    code, is_array = _CODES[kind], isinstance(value, list)
    head = bytes([code | _ARRAY]) + _LENGTH.pack(len(value)) if is_array else bytes([code])
    elements = value if is_array else [value]
    if code == _STRING:
        texts = (text.encode(errors="replace") for text in elements)
        return head + b"".join(_LENGTH.pack(len(text)) + text for text in texts)
    return head + struct.pack(f"<{len(elements)}{_FORMATS[code]}", *elements)


def numbers(joined: bytes, count: int) -> Sequence[float] | None:
    """Of that many Variants, end to end. None unless all are single numbers of one type."""
    code = joined[0]
    if not 0 < code < _STRING:
        return None
    size = 1 + struct.calcsize(f"<{_FORMATS[code]}")
    if joined[::size] != bytes([code]) * count:
        return None
    data = bytearray(joined)
    del data[::size]
    return struct.unpack(f"<{count}{_FORMATS[code]}", data)


def decode(data: bytes) -> tuple[str, Any]:
    """The name of the built-in type, and the value."""
    code, is_array = data[0] & ~_ARRAY, data[0] & _ARRAY
    if not code:
        return _KINDS[code], None
    count, at = (_LENGTH.unpack_from(data, 1)[0], 5) if is_array else (1, 1)
    if code == _STRING:
        elements = []
        for _ in range(count):
            start = at + _LENGTH.size
            at = start + _LENGTH.unpack_from(data, at)[0]
            elements.append(data[start:at].decode())
    else:
        elements = list(struct.unpack_from(f"<{count}{_FORMATS[code]}", data, at))
    return _KINDS[code], elements if is_array else elements[0]
