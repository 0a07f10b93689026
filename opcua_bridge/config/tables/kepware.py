"""What Kepware's CSV export says differently: arrays, strings and scaling."""

import re
from fractions import Fraction
from typing import Any

from opcua_bridge.config import fields
from opcua_bridge.config.problems import Place, Problems, suggest
from opcua_bridge.config.tree import Section

NUMBERS = ("raw_low", "raw_high", "scaled_low", "scaled_high")
COLUMNS = (
    *("respect_data_type", "scaling", *NUMBERS, "scaled_data_type"),
    *("clamp_low", "clamp_high", "negate_value"),
)
_BYTES = {"byte": "uint16", "char": "int16"}


class KepwareRow(Section):
    """A tag from its export, which leaves the order of words to the driver's settings."""


def convert(row: dict[str, str], place: Place, problems: Problems) -> dict[str, Any]:
    """The row with our own keys only. Raises ValueError for whatever we cannot honour."""
    tag: dict[str, Any] = {key: text for key, text in row.items() if key not in COLUMNS}
    _flag(row, "respect_data_type")  # a node has one type here either way
    type_, array = re.subn(r"\s+array$", "", tag.pop("type", "Default"), flags=re.IGNORECASE)
    if type_.lower() != "default":
        tag["type"] = type_
    _shape(tag, bool(array))
    if type_.lower() in _BYTES:
        if "count" in tag:
            raise ValueError(f"an array of {type_} cannot be honoured; use words, or a tag each")
        tag["type"] = _BYTES[type_.lower()]
        if tag.setdefault("width", "8") == "8" and "." not in tag.get("address", ""):
            problems.warn(place, f"{type_} is taken for the low byte of its word")
    if _choose("Scaling", row.get("scaling", "None"), {"None": "", "Linear": "linear"}):
        _scale(tag, row, place, problems)
    elif _flag(row, "negate_value"):
        raise ValueError("Negate Value needs Linear scaling")
    elif "scaling" not in row and any(fields.number(row.get(end, "0")) for end in NUMBERS):
        raise ValueError("its raw and scaled ends do nothing until Scaling is Linear, or None")
    return tag


def _shape(tag: dict[str, Any], array: bool) -> None:
    address = tag.get("address", "")
    if match := re.fullmatch(r"(.*?)\s*\[\s*(\d+)\s*\]", address):
        if tag.setdefault("count", match[2]) != match[2]:
            raise ValueError(f"the address {address} and `count` give different sizes")
        address = match[1]
        if address.endswith("]"):
            raise ValueError("arrays of two dimensions are not supported; use one, as in D0990 [4]")
        if re.fullmatch(r"\d{1,4}\.1", address):
            address = f"D{address}"
    elif array and "count" not in tag:
        raise ValueError("an array needs its size after the address, as in D0990 [4]")
    if tag.get("type", "").lower() == "string" and "length" not in tag:
        if not (match := re.fullmatch(r"(.*)\.(\d+)([HL]?)", address, re.IGNORECASE)):
            raise ValueError("a string needs its length in bytes: in `length`, or as in D0300.16")
        address, tag["length"] = match[1], match[2]
        if match[3]:
            tag["byte_order"] = "high_first" if match[3] in "Hh" else "low_first"
    if address:
        tag["address"] = address


def _scale(tag: dict[str, Any], row: dict[str, str], place: Place, problems: Problems) -> None:
    if tag.keys() & {"scale", "offset"}:
        raise ValueError("it has both Linear scaling and a `scale` or `offset`; keep one")
    if missing := [column for column in NUMBERS if column not in row]:
        raise ValueError(f"Linear scaling needs {_title(missing[0])}")
    raw_low, raw_high, low, high = (fields.number(row[column]) for column in NUMBERS)
    if raw_low == raw_high or low == high:
        raise ValueError("Linear scaling needs its low and high ends to differ")
    scaled_type = row.get("scaled_data_type", "Double")
    if scaled_type.lower() not in ("double", "float"):
        raise ValueError(f"Scaled Data Type {scaled_type} cannot be honoured; set it to Double")
    if scaled_type.lower() == "float":
        problems.warn(place, "Scaled Data Type Float is served as Double, which holds every Float")
    clamps = [_flag(row, "clamp_low"), _flag(row, "clamp_high")]
    if any(clamps) and ("count" in tag or (low > high and not all(clamps))):
        raise ValueError(
            "clamping of an array, or of one end of a falling scale, cannot be honoured"
        )
    if _flag(row, "negate_value"):
        low, high, clamps = -low, -high, clamps[::-1]
    if any(clamps):
        tag["clamp"] = "both" if all(clamps) else "low" if clamps[0] else "high"
    scale = (high - low) / (raw_high - raw_low)
    tag["scale"], tag["offset"] = _ratio(scale), _ratio(low - raw_low * scale)
    tag["range"] = [repr(float(end)) for end in sorted((low, high))]


def _ratio(value: Fraction) -> str:
    return f"{value.numerator}/{value.denominator}"


def _choose(column: str, typed: str, options: dict[str, str]) -> str:
    for option, ours in options.items():
        if option.lower() == typed.lower():
            return ours
    raise ValueError(f"{column} {typed!r} cannot be honoured; {suggest(typed, options)}")


def _flag(row: dict[str, str], column: str) -> bool:
    try:
        return fields.flag(row.get(column, "0"))
    except ValueError as error:
        raise ValueError(f"{_title(column)}: {error}") from None


def _title(column: str) -> str:
    return column.replace("_", " ").title()
