"""A row of Kepware's CSV export, as the keys of one of our tags."""

import re
from fractions import Fraction
from typing import Any

from opcua_bridge.config import fields
from opcua_bridge.config.problems import Place, Problems, suggest

NUMBERS = ("raw_low", "raw_high", "scaled_low", "scaled_high")
COLUMNS = (
    *("tag_name", "address", "data_type", "respect_data_type", "client_access", "scan_rate"),
    *("scaling", *NUMBERS, "scaled_data_type", "clamp_low", "clamp_high", "negate_value"),
    *("eng_units", "engineering_units", "description"),
)

_TYPES = {
    "Boolean": "bool",
    "Short": "int16",
    "Word": "uint16",
    "Long": "int32",
    "DWord": "uint32",
    "LLong": "int64",
    "QWord": "uint64",
    "Float": "float32",
    "Double": "float64",
    "BCD": "bcd16",
    "LBCD": "bcd32",
    "String": "string",
}
_ACCESS = {"R/W": "rw", "RO": "ro"}
_SAME = {
    "tag_name": "name",
    "address": "address",
    "scan_rate": "poll_ms",
    "eng_units": "unit",
    "engineering_units": "unit",
    "description": "description",
}


def convert(row: dict[str, str], place: Place, problems: Problems) -> dict[str, Any]:
    """Raises ValueError for whatever we cannot honour."""
    tag: dict[str, Any] = {ours: row[theirs] for theirs, ours in _SAME.items() if theirs in row}
    tag["access"] = _choose("Client Access", row.get("client_access", "RO"), _ACCESS)
    _flag(row, "respect_data_type")  # a node has one type here either way
    type_, array = re.subn(r"\s+array$", "", row.get("data_type", "Default"), flags=re.IGNORECASE)
    if type_.lower() != "default":
        tag["type"] = _choose("Data Type", type_, _TYPES)
    _shape(tag, bool(array))
    scaling = _choose("Scaling", row.get("scaling", "None"), {"None": "", "Linear": "linear"})
    if scaling:
        _scale(tag, row, place, problems)
    elif _flag(row, "negate_value"):
        raise ValueError("Negate Value needs Linear scaling")
    return tag


def _shape(tag: dict[str, Any], array: bool) -> None:
    address = tag.get("address", "")
    if match := re.fullmatch(r"(.*?)\s*\[\s*(\d+)\s*\]", address):
        address, tag["count"] = match.groups()
        if address.endswith("]"):
            raise ValueError("arrays of two dimensions are not supported; use one, as in D0990 [4]")
        if re.fullmatch(r"\d+\.1", address):
            address = f"D{address}"
    elif array:
        raise ValueError("an array needs its size after the address, as in D0990 [4]")
    if tag.get("type") == "string":
        if not (match := re.fullmatch(r"(.*)\.(\d+)([HL]?)", address, re.IGNORECASE)):
            raise ValueError("a String needs its length in bytes after the address, as in D0300.16")
        address, tag["length"] = match[1], match[2]
        if match[3]:
            tag["byte_order"] = "high_first" if match[3] in "Hh" else "low_first"
    if address:
        tag["address"] = address


def _scale(tag: dict[str, Any], row: dict[str, str], place: Place, problems: Problems) -> None:
    if missing := [column for column in NUMBERS if column not in row]:
        raise ValueError(f"Linear scaling needs {_title(missing[0])}")
    raw_low, raw_high, low, high = (fields.number(row[column]) for column in NUMBERS)
    if raw_low == raw_high or low == high:
        raise ValueError("Linear scaling needs its low and high ends to differ")
    for column in ("clamp_low", "clamp_high"):
        if _flag(row, column):
            raise ValueError(
                f"{_title(column)} cannot be honoured, since the bridge never clamps; set it to 0"
            )
    scaled_type = row.get("scaled_data_type", "Double")
    if scaled_type.lower() not in ("double", "float"):
        raise ValueError(f"Scaled Data Type {scaled_type} cannot be honoured; set it to Double")
    if scaled_type.lower() == "float":
        problems.warn(place, "Scaled Data Type Float is served as Double, which holds every Float")
    if _flag(row, "negate_value"):
        low, high = -low, -high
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
