"""IndexRange: a part of an array or of a text."""

import re
from typing import Any

from opcua_bridge.ua.stack import encoding
from opcua_bridge.ua.status import Refused, Status

_RANGE = re.compile(r"(\d{1,10})(?::(\d{1,10}))?", re.ASCII)

IndexRange = tuple[slice, ...]


def parse_range(text: str | None) -> IndexRange:
    if not text:
        return ()
    found = []
    for part in text.split(",", 8):
        match = _RANGE.fullmatch(part)
        if not match or (match[2] and int(match[2]) <= int(match[1])):
            raise Refused(Status.BadIndexRangeInvalid)
        found.append(slice(int(match[1]), int(match[2] or match[1]) + 1))
    return tuple(found)


def select(value: Any, ranges: IndexRange) -> Any:
    """A read may reach past the end, as long as it starts inside."""
    if not ranges or value is None:
        return value
    first, *inner = ranges
    if not isinstance(value, list | str | bytes) or first.start >= len(value):
        raise Refused(Status.BadIndexRangeNoData)
    if inner and not isinstance(value, list):
        raise Refused(Status.BadIndexRangeNoData)
    return [select(each, tuple(inner)) for each in value[first]] if inner else value[first]


def encode(kind: str, value: Any, ranges: IndexRange, status: int) -> tuple[bytes, int]:
    """A Variant and its status. A value that cannot be sent spoils nothing but itself."""
    try:
        return encoding.variant(kind, select(value, ranges) if ranges else value), status
    except Refused as refusal:
        return encoding.NULL, refusal.status
    except Exception:
        return encoding.NULL, Status.BadEncodingError
