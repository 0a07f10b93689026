"""Requests from bytes, a slice at a time, and safe against what asyncua's decoder would swallow."""

import dataclasses
import functools
import math
import struct
import sys
from typing import Any, NamedTuple, get_args, get_origin

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua import ua_binary

from opcua_bridge.model.pacing import paced
from opcua_bridge.ua import limits
from opcua_bridge.ua.status import Refused, Status

# Reads for one operation. Nothing that we serve needs more, and it keeps the lines from waiting.
_READS = 25_000
_VARIANT = ua_binary.variant_from_binary.__code__
_STRING = ua_binary.Primitives.Bytes.unpack.__code__
_ARRAY, _DIMENSIONS = 0x80, 0x40
_SIZES = dict(enumerate((1, 1, 1, 2, 2, 4, 4, 8, 8, 4, 8), 1))  # Boolean to Double


class Field(NamedTuple):
    name: str
    type: Any  # of the elements, for a list
    is_list: bool


@functools.cache
def fields_of(structure: type) -> list[Field]:
    hints = ua_binary.get_safe_type_hints(structure, {"ua": ua})
    types = {field.name: hints[field.name] for field in dataclasses.fields(structure)}
    return [
        Field(name, get_args(hint)[0], True)
        if get_origin(hint) is list
        else Field(name, hint, False)
        for name, hint in types.items()
    ]


class _Guarded(Buffer):  # type: ignore[misc]
    """Every byte that asyncua decodes passes here, which makes it the one place to refuse it."""

    def __init__(self, data: bytes, start: int = 0, size: int = -1) -> None:
        super().__init__(data, start, size)
        self.reads_left = [_READS]  # shared with the copies made for nested structures

    def read(self, size: int) -> bytes:
        self.reads_left[0] -= 1
        if size < 0:  # would step backwards, and so loop for ever
            raise Refused(Status.BadDecodingError)
        too_long = size > limits.STRING_LENGTH and sys._getframe(1).f_code is _STRING
        if too_long or self.reads_left[0] < 0:
            raise Refused(Status.BadEncodingLimitsExceeded)
        data: bytes = super().read(size)
        if size == 1 and data[0] >= _DIMENSIONS and sys._getframe(1).f_code is _VARIANT:
            self._check_array(data[0])
        return data

    def copy(self, size: int = -1) -> "_Guarded":
        copy = _Guarded(self._data, self._cur_pos, len(self) if size < 0 else min(size, len(self)))
        copy.reads_left = self.reads_left
        return copy

    def _check_array(self, encoding: int) -> None:
        """An array of nulls, or one with false dimensions, costs memory that no bytes pay for."""
        kind = encoding & 0x3F
        (length,) = struct.unpack_from("<i", self._data, self._cur_pos)
        if length > limits.ARRAY_LENGTH:
            raise Refused(Status.BadEncodingLimitsExceeded)
        sound = encoding & _ARRAY and (kind or length <= 0)
        if sound and encoding & _DIMENSIONS:
            at = self._cur_pos + 4 + max(length, 0) * _SIZES.get(kind, 0)
            (rank,) = struct.unpack_from("<i", self._data, at)
            sound = kind in _SIZES and 0 < rank <= 8
            if sound:
                dimensions = struct.unpack_from(f"<{rank}i", self._data, at + 4)
                sound = min(dimensions) > 0 and math.prod(dimensions) == length
        if not sound:
            raise Refused(Status.BadDecodingError)


class RequestReader:
    """The header first, so that nothing more is decoded for a caller who may not ask."""

    def __init__(self, body: bytes) -> None:
        self._buffer = _Guarded(body)
        self.type_id = self._decode(ua.NodeId)
        self.header = self._decode(ua.RequestHeader)

    async def parameters(self, request: type) -> Any:
        structure = fields_of(request)[2].type
        if not dataclasses.is_dataclass(structure):
            return self._decode(structure)
        values = {}
        for name, kind, is_list in fields_of(structure):  # type: ignore[arg-type]
            if is_list:
                if (count := self._decode(ua.Int32)) > limits.OPERATIONS:
                    raise Refused(Status.BadTooManyOperations)
                values[name] = [self._decode(kind) async for _ in paced(range(count))]
            else:
                values[name] = self._decode(kind)
        return structure(**values)  # type: ignore[operator]

    def _decode(self, kind: Any) -> Any:
        self._buffer.reads_left[0] = _READS
        try:
            return ua_binary.from_binary(kind, self._buffer)
        except Refused:
            raise
        except Exception as error:  # bad bytes raise whatever they happen to
            if kind is ua.TimestampsToReturn:
                raise Refused(Status.BadTimestampsToReturnInvalid) from error
            if kind is ua.MonitoringMode:
                raise Refused(Status.BadMonitoringModeInvalid) from error
            raise Refused(Status.BadDecodingError) from error
