"""Requests from bytes into asyncua's structures, a slice at a time, and within bounds.

asyncua's own decoder believes every length that it reads, and nests without end. So whatever can
repeat or nest is walked here, where each count is checked before it is used.
"""

import dataclasses
import enum
import functools
import math
import struct
from collections.abc import Callable
from typing import Any, NamedTuple, get_args, get_origin

from asyncua import ua
from asyncua.ua import ua_binary

from opcua_bridge.model.pacing import paced_list
from opcua_bridge.ua import limits
from opcua_bridge.ua.status import Refused, Status

MOST_ELEMENTS = 10_000  # in one operation, numbers apart; it keeps the lines from waiting
MOST_NESTED = 10

FORMATS = {"Boolean": "?", "SByte": "b", "Byte": "B", "Int16": "h", "UInt16": "H", "Int32": "i"}
FORMATS |= {"UInt32": "I", "Int64": "q", "UInt64": "Q", "Float": "f", "Double": "d"}

_ARRAY, _DIMENSIONS = 0x80, 0x40
_INT32 = struct.Struct("<i").unpack_from
_STRING_ID = struct.Struct("<BH").unpack_from
# What nearly every item of a request holds: the Value, with no index range, encoding or filter.
_WHOLE_VALUE = struct.pack("<IiHi", ua.AttributeIds.Value, -1, 0, -1)
_NO_NAME, _NO_EXTENSION = ua.QualifiedName(), ua.ExtensionObject()
# The structures that a request may hold in an ExtensionObject. Any other stays as bytes.
_EXTENSIONS = (
    *(ua.AnonymousIdentityToken, ua.UserNameIdentityToken, ua.DataChangeFilter, ua.EventFilter),
    *(ua.ElementOperand, ua.LiteralOperand, ua.SimpleAttributeOperand, ua.ReadRawModifiedDetails),
    *(ua.ReadAtTimeDetails, ua.ReadProcessedDetails, ua.ReadEventDetails),
)
_BY_ENCODING = {
    ua.NodeId(getattr(ua.ObjectIds, f"{each.__name__}_Encoding_DefaultBinary")): each
    for each in _EXTENSIONS
}


class Field(NamedTuple):
    name: str
    type: Any  # of the elements, for a list
    is_list: bool
    optional: bool


@functools.cache
def fields_of(structure: type) -> list[Field]:
    hints, found = ua_binary.get_safe_type_hints(structure, {"ua": ua}), []
    for field in dataclasses.fields(structure):
        hint, optional = ua_binary.resolve_uatype(hints[field.name])
        is_list = get_origin(hint) is list
        found.append(Field(field.name, get_args(hint)[0] if is_list else hint, is_list, optional))
    return found


class _Input:
    __slots__ = ("at", "data", "depth", "elements")

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.at = self.depth = self.elements = 0

    def read(self, size: int) -> bytes:
        start = self.at
        self.at += size
        if size < 0 or self.at > len(self.data):
            raise Refused(Status.BadDecodingError)
        return self.data[start : self.at]

    def skip(self, expected: bytes) -> bool:
        """Pass these bytes, if they are next."""
        if found := self.data.startswith(expected, self.at):
            self.at += len(expected)
        return found

    def length(self, most: int) -> int:
        """Of a string or an array; -1 for none."""
        length: int = _INT32(self.data, self.at)[0]
        self.at += 4
        if length > most:
            raise Refused(Status.BadEncodingLimitsExceeded)
        if length < -1:
            raise Refused(Status.BadDecodingError)
        return length

    def nested(self, decode: "Decoder") -> Any:
        self.depth += 1
        if self.depth > MOST_NESTED:
            raise Refused(Status.BadEncodingLimitsExceeded)
        value = decode(self)
        self.depth -= 1
        return value


Decoder = Callable[[_Input], Any]


def _bytes(data: _Input) -> bytes | None:
    length = data.length(limits.STRING_LENGTH)
    return None if length < 0 else data.read(length)


def _string(data: _Input) -> str | None:
    length = data.length(limits.STRING_LENGTH)
    return None if length < 0 else data.read(length).decode(errors="replace")


def _node_id(data: _Input) -> ua.NodeId:
    if data.data[data.at] != ua.NodeIdType.String:
        return ua_binary.nodeid_from_binary(data)
    _, namespace = _STRING_ID(data.data, data.at)  # the plant's kind, which comes in thousands
    data.at += 3
    return ua.NodeId(_string(data) or "", namespace)


def _qualified_name(data: _Input) -> ua.QualifiedName:
    namespace = int.from_bytes(data.read(2), "little")
    return ua.QualifiedName(_string(data), namespace)


def _read_value_id(data: _Input) -> ua.ReadValueId:
    node_id = _node_id(data)
    if data.skip(_WHOLE_VALUE):
        return ua.ReadValueId(node_id, ua.AttributeIds.Value, None, _NO_NAME)
    return ua.ReadValueId(node_id, _decoder(ua.UInt32)(data), _string(data), _qualified_name(data))


def _array(data: _Input, kind: Any) -> list[Any] | None:
    if (length := data.length(limits.ARRAY_LENGTH)) < 0:
        return None
    if code := FORMATS.get(kind.__name__):
        return list(struct.unpack(f"<{length}{code}", data.read(length * struct.calcsize(code))))
    data.elements += length
    if data.elements > MOST_ELEMENTS:
        raise Refused(Status.BadEncodingLimitsExceeded)
    decode = _decoder(kind)
    return [decode(data) for _ in range(length)]


def _variant(data: _Input) -> ua.Variant:
    (mask,) = data.read(1)
    if not mask:
        return ua.Variant()
    kind = ua.VariantType(mask & ~(_ARRAY | _DIMENSIONS))
    if kind is ua.VariantType.Null:  # an array of nulls costs memory that no bytes pay for
        raise Refused(Status.BadDecodingError)
    element = getattr(ua, kind.name)
    if not mask & _ARRAY:
        return ua.Variant(data.nested(_decoder(element)), kind, is_array=False)
    values = data.nested(lambda data: _array(data, element))
    dimensions = _array(data, ua.Int32) if mask & _DIMENSIONS else None
    if dimensions and (len(dimensions) > 8 or math.prod(dimensions) != len(values or ())):
        raise Refused(Status.BadDecodingError)
    return ua.Variant(values, kind, dimensions, is_array=True)


def _extension(data: _Input) -> Any:
    if data.skip(bytes(3)):
        return _NO_EXTENSION
    type_id, (form,) = _node_id(data), data.read(1)
    length = data.length(limits.MESSAGE_BYTES) if form else 0
    end = data.at + length
    if form != 1 or type_id not in _BY_ENCODING:
        return ua.ExtensionObject(type_id, data.read(max(0, length)) or None)
    value = data.nested(_decoder(_BY_ENCODING[type_id]))
    if length >= 0:  # some old stacks leave it at -1
        data.read(end - data.at)
    return value


def _refused(data: _Input) -> None:
    raise Refused(Status.BadDecodingError)


_BUILT_IN: dict[str, Decoder] = {
    "String": _string,
    "ByteString": _bytes,
    "NodeId": _node_id,
    "ExpandedNodeId": _node_id,
    "QualifiedName": _qualified_name,
    "ReadValueId": _read_value_id,
    "Variant": _variant,
    "ExtensionObject": _extension,
    "DiagnosticInfo": _refused,  # only responses have one
}


@functools.cache
def _decoder(kind: Any) -> Decoder:
    if code := FORMATS.get(kind.__name__):
        return _number(struct.Struct(f"<{code}"))
    if kind.__name__ in _BUILT_IN:
        return _BUILT_IN[kind.__name__]
    if issubclass(kind, enum.Enum):
        number = _decoder(ua.Int32)
        return lambda data: kind(number(data))
    if not dataclasses.is_dataclass(kind):
        return functools.partial(ua_binary.from_binary, kind)  # of a fixed size
    return _structure(kind)


def _number(form: struct.Struct) -> Decoder:
    unpack, size = form.unpack_from, form.size

    def decode(data: _Input) -> Any:
        data.at += size
        return unpack(data.data, data.at - size)[0]

    return decode


def _structure(kind: Any) -> Decoder:
    def decoder(field: Field) -> Decoder:
        if field.is_list:
            return lambda data: _array(data, field.type) or []
        return _decoder(field.type)

    fields = fields_of(kind)
    if not any(field.optional for field in fields) or fields[0].name != "Encoding":
        decoders = [decoder(field) for field in fields]
        return lambda data: kind(*[decode(data) for decode in decoders])
    optional = [(1 << bit, each.name, decoder(each)) for bit, each in enumerate(fields[1:])]

    def with_mask(data: _Input) -> Any:
        (mask,) = data.read(1)
        return kind(**{name: decode(data) for bit, name, decode in optional if mask & bit})

    return with_mask


class RequestReader:
    """The header first, so that nothing more is decoded for a caller who may not ask."""

    def __init__(self, body: bytes) -> None:
        self._input = _Input(body)
        self.type_id: ua.NodeId = self._decode(ua.NodeId)
        self.header: ua.RequestHeader = self._decode(ua.RequestHeader)

    async def parameters(self, request: type) -> Any:
        structure = fields_of(request)[2].type
        if not dataclasses.is_dataclass(structure):
            return self._decode(structure)
        values = {}
        for name, kind, is_list, _ in fields_of(structure):  # type: ignore[arg-type]
            if is_list:
                if (count := self._decode(ua.Int32)) > limits.OPERATIONS:
                    raise Refused(Status.BadTooManyOperations)
                values[name] = await paced_list(self._decode, [kind] * count)
            else:
                values[name] = self._decode(kind)
        return structure(**values)  # type: ignore[operator]

    def _decode(self, kind: Any) -> Any:
        self._input.elements = 0
        try:
            return _decoder(kind)(self._input)
        except (ValueError, IndexError, OverflowError, struct.error, ua.UaError) as error:
            if kind is ua.TimestampsToReturn:
                raise Refused(Status.BadTimestampsToReturnInvalid) from error
            if kind is ua.MonitoringMode:
                raise Refused(Status.BadMonitoringModeInvalid) from error
            raise Refused(Status.BadDecodingError) from error
