"""What a value means, as a person has typed it or as JSON has it."""

import csv
import json
import reprlib
from typing import Any

from opcua_bridge.config import fields
from opcua_bridge.model.codecs import FLOAT_KINDS
from opcua_bridge.model.tag import Tag


def given_values(tag: Tag, given: object) -> list[Any]:
    """Take a value from JSON. A text is read as if it had been typed.

    Returns a list even for a single value. Raises ValueError.
    """
    if isinstance(given, str):
        return parse_values(tag, given)
    count = tag.codec.count
    if not count:
        return [_element(tag.codec.kind, given)]
    if not isinstance(given, list) or len(given) != count:
        raise ValueError(f"it takes a list of {count} values")
    return [_element(tag.codec.kind, each) for each in given]


def _element(kind: str, given: object) -> Any:
    if isinstance(given, str):
        return _parse(kind, given)
    if kind == "String":
        raise ValueError("it takes a text, in quotes")
    if not isinstance(given, int | float):
        raise ValueError(f"it takes a single value, and not {reprlib.repr(given)}")
    if isinstance(given, float) and kind in FLOAT_KINDS:
        return given
    return _parse(kind, json.dumps(given))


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
    try:
        parts = next(rows, [])
    except csv.Error:
        parts = []
    if len(parts) != count:
        raise ValueError(f"it takes {count} values with commas between them")
    return [_parse(tag.codec.kind, part) for part in parts]


def _parse(kind: str, text: str) -> Any:
    if kind == "String":
        return text
    if kind == "Boolean":
        return fields.flag(text.strip())
    text = text.strip()
    if kind not in FLOAT_KINDS:
        return fields.integer(text)
    is_hex = text.lower().startswith("0x")
    return float(fields.integer(text) if is_hex else fields.number(text))
