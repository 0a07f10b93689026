"""What a value means, as a person has typed it or as JSON has it."""

import contextlib
import csv
from typing import Any

from opcua_bridge.config import fields
from opcua_bridge.model.codecs import FLOAT_KINDS
from opcua_bridge.model.tag import Tag


def parse_values(tag: Tag, text: str) -> list[Any]:
    """Parse a value, the name of a state, or an array's values with commas between them.

    Returns a list even for a single value. Raises ValueError.
    """
    for state, name in tag.states:
        if name.casefold() == text.casefold():
            return [state]
    count = tag.codec.count
    if not count:
        return [_parse(tag.codec.kind, text)]
    rows = csv.reader([text.strip().strip("[]")], skipinitialspace=True)
    parts = next(rows, [])
    if len(parts) != count:
        raise ValueError(f"it takes {count} values with commas between them")
    return [_parse(tag.codec.kind, part) for part in parts]


def _parse(kind: str, text: str) -> Any:
    if kind == "String":
        return text
    if kind == "Boolean":
        return fields.flag(text.strip())
    if text.strip().lower().startswith("0x"):
        with contextlib.suppress(ValueError):
            return int(text, 16)
    number = fields.number(text.strip())
    if kind in FLOAT_KINDS:
        return float(number)
    if number.denominator != 1:
        raise ValueError(f"{text} is not a whole number")
    return int(number)
