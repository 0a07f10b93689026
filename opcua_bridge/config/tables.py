"""Tag tables: rows as people save them, to the same keys that a tag has in YAML."""

import re
import unicodedata
from collections.abc import Iterator
from itertools import zip_longest
from pathlib import Path

from opcua_bridge.config import kepware
from opcua_bridge.config.problems import Place, Problems, suggest
from opcua_bridge.config.schema import TagFileKeys, TagKeys
from opcua_bridge.config.sheets import Number, read_rows
from opcua_bridge.config.tree import Section

# Any other unknown column is a mistake: ignoring one called "factor" would serve wrong values.
_REMARKS = (
    "no",
    "no.",
    "note",
    "notes",
    "remark",
    "remarks",
    "comment",
    "comments",
    "번호",
    "비고",
)
_RANGE = re.compile(r"\[?\s*(\S+?)\s*(?:\.\.|~|;|\u2013|, | to |(?<=[\d ])-)\s*(\S+?)\s*\]?")
_PAIR = re.compile(r"\[?([^,]+),([^,\]]+)\]?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+([eE][+-]?\d+)?")


def read_table(path: Path, table: TagFileKeys, problems: Problems) -> Iterator[Section]:
    (number, titles), *rows = read_rows(path, table, _is_header, problems)
    columns = [_column(title) for title in titles]
    from_kepware = "tag_name" in columns
    known = kepware.COLUMNS if from_kepware else tuple(TagKeys.model_fields)
    header = Place(str(path), number)
    for index, (column, title) in enumerate(zip(columns, titles, strict=True)):
        if column in _REMARKS or column.startswith("#"):
            continue
        if column and column not in known:
            hint = f"to have it ignored, call it #{title}; else {suggest(column, known)}"
            problems.add(header, f"{title!r} is not a column of a tag; {hint}")
        elif column and columns.index(column) < index:
            problems.add(header, f"the column {title!r} is there twice; keep one")
    numeric = kepware.NUMBERS if from_kepware else ("scale", "offset")
    numbers = [i for i, column in enumerate(columns) if column in numeric]
    commas = any("," in cells[i] for _, cells in rows for i in numbers if i < len(cells))
    for number, cells in rows:
        place = Place(str(path), number)
        filled = [(c, t) for c, t in zip_longest(columns, cells, fillvalue="") if t.strip()]
        if not filled or [_column(cell) for cell in cells] == columns:
            continue
        if filled[0][1].lstrip().startswith(("#", ";")) and len(filled) == 1:
            continue  # a comment
        try:
            if stray := next((text for column, text in filled if not column), None):
                raise ValueError(
                    f"{stray!r} is under no heading; put quotes around text that holds a separator"
                )
            row = {
                column: _number(text, commas) if column in numeric else _clean(text)
                for column, text in filled
                if column in known
            }
            if not row:
                continue
            if "address" in row:
                row["address"] = _address(row["address"])
            section = Section(place)
            section.update(kepware.convert(row, place, problems) if from_kepware else row)
            if "range" in row:
                section["range"] = _range(row["range"], commas)
        except ValueError as error:
            problems.add(place, str(error))
        else:
            yield section


def _column(title: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", title).strip().lower())


def _is_header(cells: list[str]) -> bool:
    columns = {_column(cell) for cell in cells}
    return "address" in columns and bool(columns & {"name", "tag_name"})


def _clean(text: str) -> str:
    return unicodedata.normalize("NFC", text.replace("\u00a0", " ").strip())


def _number(text: str, commas: bool) -> str:
    """With a decimal point. `commas` says that this table has decimal commas elsewhere."""
    plain = _clean(text)
    grouped = None if isinstance(text, Number) else _GROUPED.fullmatch(plain)
    if grouped and (grouped[1] == "," or commas):
        whole, decimal = plain.replace(grouped[1], ""), plain.replace(",", ".")
        raise ValueError(f"{plain!r} could be {whole} or a decimal; write {whole} or {decimal}0")
    return plain.replace(",", ".") if _DECIMAL_COMMA.fullmatch(plain) else plain


def _address(text: str) -> str:
    text = re.sub(r"(?<=\d),(?=\d\d?$)", ".", text)
    if match := re.fullmatch(r"(\d+)\.1", text):
        word = f"D{int(match[1]):04}"
        raise ValueError(
            f"the address {text} is ambiguous, because Excel turns bit {match[1]}.10 into {text}; "
            f"write {word}.01 for bit one or {word}.10 for bit ten"
        )
    return text


def _range(text: str, commas: bool) -> list[str]:
    match = _RANGE.fullmatch(text[:200]) or _PAIR.fullmatch(text[:200])
    if not match:
        raise ValueError(f"range: {text!r} is not a range; write it like 0..400")
    return [_number(end, commas) for end in match.groups()]
