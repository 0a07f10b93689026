"""Responses to bytes. Values and notifications are packed directly, since there are so many."""

import struct
import time
from collections.abc import Sequence
from typing import Any

from asyncua import ua
from asyncua.ua import ua_binary

from opcua_bridge.model.pacing import paced
from opcua_bridge.ua.stack.decoding import fields_of
from opcua_bridge.ua.status import Refused, Status

SOURCE, SERVER, BOTH, NEITHER = range(4)  # TimestampsToReturn

_UNIX_EPOCH = 116_444_736_000_000_000  # in 100 ns since 1601
_OVERFLOW = 0x480
_FORMATS = {"Boolean": "?", "SByte": "b", "Byte": "B", "Int16": "h", "UInt16": "H", "Int32": "i"}
_FORMATS |= {"UInt32": "I", "Int64": "q", "UInt64": "Q", "Float": "f", "Double": "d"}
_SCALARS = {
    kind: (int(ua.VariantType[kind]), struct.Struct(f"<B{code}").pack)
    for kind, code in _FORMATS.items()
}
_MASKS = (b"\x07", b"\x0b", b"\x0f", b"\x03")  # value, status and the timestamps asked for
_TAIL_SIZES = (12, 12, 20, 4)
_with_one, _with_both = struct.Struct("<Iq").pack, struct.Struct("<Iqq").pack
uint32 = struct.Struct("<I").pack


def variant(kind: str, value: Any) -> bytes:
    if value is None:
        return b"\x00"
    if kind in _SCALARS and not isinstance(value, list):
        code, pack = _SCALARS[kind]
        return pack(code, value)
    return bytes(ua_binary.variant_to_binary(ua.Variant(value, ua.VariantType[kind])))


def data_value(
    value: bytes, status: int, source: float, timestamps: int, server: float | None = None
) -> bytes:
    """`value` is an encoded Variant. Times are seconds since 1970; `server` is now by default."""
    if timestamps == NEITHER:
        return b"\x03" + value + uint32(status)
    source_ticks = round(source * 1e6) * 10 + _UNIX_EPOCH
    server_ticks = round((server or time.time()) * 1e6) * 10 + _UNIX_EPOCH
    if timestamps == BOTH:
        return b"\x0f" + value + _with_both(status, source_ticks, server_ticks)
    ticks = source_ticks if timestamps == SOURCE else server_ticks
    return _MASKS[timestamps] + value + _with_one(status, ticks)


def with_overflow(notification: bytes) -> bytes:
    """Set the bit that tells of lost values, in a client handle followed by a `data_value`."""
    at = len(notification) - _TAIL_SIZES[_MASKS.index(notification[4:5])]
    status = int.from_bytes(notification[at : at + 4], "little") | _OVERFLOW
    return notification[:at] + uint32(status) + notification[at + 4 :]


def array(elements: Sequence[bytes]) -> bytes:
    return uint32(len(elements)) + b"".join(elements)


def structure(value: Any) -> bytes:
    return bytes(ua_binary.struct_to_binary(value))


def extension(name: str, body: bytes) -> Any:
    """The standard structure of that name, from its encoded fields."""
    return ua.ExtensionObject(
        ua.NodeId(getattr(ua.ObjectIds, f"{name}_Encoding_DefaultBinary")), body
    )


def browse_result(status: int, continuation: bytes | None, references: Sequence[bytes]) -> bytes:
    return uint32(status) + bytes(ua_binary.Primitives.Bytes.pack(continuation)) + array(references)


async def response(message: Any, most_bytes: int) -> bytes:
    """Lists may be generators, and their elements may be encoded already."""
    parts: list[bytes] = []
    size = 0
    for name, kind, is_list in fields_of(message.__class__):
        value, encode = getattr(message, name), ua_binary.create_type_serializer(kind)
        if name == "Parameters":
            parts.append(await response(value, most_bytes))
        elif is_list:
            elements = []
            async for element in paced(value):
                elements.append(element if type(element) is bytes else encode(element))
                size += len(elements[-1])
                if size > most_bytes:
                    raise Refused(Status.BadResponseTooLarge)
            parts.append(array(elements))
        else:
            parts.append(encode(value))
    return b"".join(parts)
