"""Rows as people save them, to the same keys that a tag has in YAML."""

import re
import unicodedata
from collections.abc import Iterator
from itertools import pairwise, zip_longest
from pathlib import Path

from opcua_bridge.config.problems import Place, Problems
from opcua_bridge.config.schema import TagFileKeys
from opcua_bridge.config.tables import kepware
from opcua_bridge.config.tables.cells import PREFIXED_ADDRESS, Date, Number, Row, Struck, Unclear
from opcua_bridge.config.tables.columns import ALARM, KNOWN, REMARK, ROW_NUMBER, column, read_header
from opcua_bridge.config.tables.sheets import Sheet, read_sheet
from opcua_bridge.config.tree import Section

_NUMERIC = (
    "scale",
    "offset",
    *kepware.NUMBERS,
    *(ALARM + key for key in ("high_high", "high", "low", "low_low", "deadband")),
)
_RANGE = re.compile(r"\[?\s*(\S+?)\s*(?:\.\.|~|;|\u2013|, | to |(?<=[\d ])-)\s*(\S+?)\s*\]?")
_PAIR = re.compile(r"\[?([^,]+),([^,\]]+)\]?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+([eE][+-]?\d+)?")
_PLAIN_NUMBER = re.compile(r"[+-]?\d+([.,/]\d+)?")
_COMMENT = re.compile(r"\s*(#|;|//)")
_NUMBERED = re.compile(r"\s*#\d")  # "#1 Pump" is a name
_EXCEL_ERROR = re.compile(r"#(REF!|N/A|DIV/0!|VALUE!|NAME\?|NUM!|NULL!|SPILL!|CALC!|#{3,})")
_DITTO = ('"', "〃", "″", "''", "↑", "ditto", "상동")

Cells = list[tuple[str, str]]  # a row's filled cells, each with its column


def read_table(path: Path, table: TagFileKeys, problems: Problems) -> Iterator[Section]:
    return _Reader(read_sheet(path, table, problems), str(path), problems).tags()


class _Reader:
    def __init__(self, sheet: Sheet, file: str, problems: Problems) -> None:
        self._sheet = sheet
        self._file = file
        self._problems = problems
        self._columns = read_header(sheet.header.cells, Place(file, sheet.header.number), problems)
        self._from_kepware = "respect_data_type" in self._columns
        self._decimal_commas = any("," in cell for cell in self._under(*_NUMERIC))
        self._hashed_numbers = all(map(_NUMBERED.match, filter(None, self._under(ROW_NUMBER))))
        self._usual_width = max(len(self._columns), min(self._widths(), default=0))

    def _under(self, *names: str) -> Iterator[str]:
        indexes = [index for index, name in enumerate(self._columns) if name in names]
        return (r.cells[i] for r in self._sheet.below for i in indexes if i < len(r.cells))

    def _widths(self) -> list[int]:
        widths = [len(row.cells) for row in self._sheet.below if any(row.cells[1:])]
        return widths if len(widths) > 1 else []

    def tags(self) -> Iterator[Section]:
        for row in self._sheet.above:
            self._check_title(row)
        found, hidden = 0, []
        for row in self._sheet.below:
            place = Place(self._file, row.number)
            try:
                tag = self._tag(row, place)
            except ValueError as error:
                self._problems.add(place, str(error))
                continue
            if tag:
                found += 1
                hidden += [place] * row.hidden
                yield tag
        if hidden:
            more = f", as are {len(hidden) - 1} more" * (len(hidden) > 1)
            self._problems.warn(hidden[0], f"this row is hidden{more}, but is read all the same")
        if not (found or self._problems):
            self._problems.warn(Place(self._file), "has a header, but no tags")

    def _filled(self, row: Row) -> Cells:
        pairs = zip_longest(self._columns, row.cells, fillvalue="")
        return [(name, text) for name, text in pairs if text.strip()]

    def _check_title(self, row: Row) -> None:
        """Sorting a table with its header leaves tags above it."""
        cells, place = dict(self._filled(row)), Place(self._file, row.number)
        address = cells.get("address", "").strip()
        if "name" in cells and not _COMMENT.match(row.cells[0]):
            if PREFIXED_ADDRESS.fullmatch(address):
                self._problems.add(place, "this tag is above the header row; move it below")
            elif _PLAIN_NUMBER.fullmatch(address):
                self._problems.warn(place, "this row is above the header row, so it is not read")

    def _tag(self, row: Row, place: Place) -> Section | None:
        """Raises ValueError."""
        filled = self._filled(row)
        if all(name in (REMARK, ROW_NUMBER) for name, _ in filled):
            return None
        if all(column(text) == name for name, text in filled):  # the header, once more
            return None
        if how := self._left_out(filled):
            if len(filled) > 1 or _NUMBERED.match(filled[0][1]):
                self._problems.warn(place, f"this row is {how}, so it is skipped")
            return None
        self._check_separators(row, filled)
        cells = {name: self._cell(name, text, place) for name, text in filled if name in KNOWN}
        if not cells:
            return None
        tag = (kepware.KepwareRow if self._from_kepware else Section)(place)
        tag.update(kepware.convert(cells, place, self._problems))
        if "range" in cells:
            tag["range"] = _range(cells["range"], self._decimal_commas)
        if "invalid" in cells:
            values = re.split(r";|, |\s", cells["invalid"].strip("[]"))
            tag["invalid"] = [_marker(each) for each in values if each]
        if alarm := {k.removeprefix(ALARM): tag.pop(k) for k in cells if k.startswith(ALARM)}:
            tag["alarm"] = Section(place)
            tag["alarm"].update(alarm)
        return tag

    def _left_out(self, filled: Cells) -> str | None:
        by_column, (first_column, first) = dict(filled), filled[0]
        name = by_column.get("name", "")
        if isinstance(name, Struck) or all(isinstance(text, Struck) for _, text in filled):
            return "struck through"
        if _EXCEL_ERROR.match(first) or _EXCEL_ERROR.match(name):
            return None
        if _COMMENT.match(name) and not _NUMBERED.match(name):
            return "commented out"
        if first_column == ROW_NUMBER:
            may_be_numbered = self._hashed_numbers
        else:
            may_be_numbered = first_column != "address" and len(filled) > 1
        numbered = may_be_numbered and _NUMBERED.match(first)
        return "commented out" if _COMMENT.match(first) and not numbered else None

    def _check_separators(self, row: Row, filled: Cells) -> None:
        if stray := next((text for name, text in filled if not name), None):
            raise ValueError(
                f"{stray!r} is under no heading; put quotes around text that holds a separator"
            )
        if len(row.cells) > self._usual_width:
            for (name, whole), (_, rest) in pairwise(zip(self._columns, row.cells, strict=False)):
                if name in (*_NUMERIC, "address") and re.fullmatch(r"-?\d+,\d+", f"{whole},{rest}"):
                    raise ValueError(
                        f"this row has more cells than the header; if {whole},{rest} is one "
                        f"value, write {whole}.{rest}"
                    )

    def _cell(self, name: str, cell: str, place: Place) -> str:
        text = _clean(cell)
        if isinstance(cell, Unclear):
            raise ValueError(f"{name}: {cell}")
        if isinstance(cell, Struck):
            raise ValueError(f"{name}: {text!r} is struck through; delete it, or strike the name")
        if isinstance(cell, Date) and name != "description":
            raise ValueError(f"{name}: Excel made it a date, {text}; format the cell as Text")
        if _EXCEL_ERROR.fullmatch(text):
            raise ValueError(f"{name}: {text} is an error of Excel's; mend its formula")
        if text.lower() in _DITTO and (name, text) != ("unit", '"') and name != "description":
            raise ValueError(f"{name}: write the value out, instead of {text}")
        if name == "unit" and text != "1" and _PLAIN_NUMBER.fullmatch(text):
            raise ValueError(f"unit: {text} is a number; has a cell slipped into the next column?")
        if name in _NUMERIC:
            return _number(cell, self._decimal_commas)
        as_exported = self._from_kepware and not isinstance(cell, Number)
        if name == "address" and as_exported and re.fullmatch(r"\d{5,6}\.1", text):
            self._problems.warn(place, f"{text} is taken for bit one; Excel writes bit ten so too")
            return text
        return _address(text) if name == "address" else text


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


def _marker(text: str) -> str:
    if "," in text:
        raise ValueError(f"invalid: {text!r} is unclear; put ; between values, and use a point")
    return text


def _address(text: str) -> str:
    text = re.sub(r"(?<=\d),(?=\d\d?$)", ".", text)
    if match := re.fullmatch(r"(\d+)\.1", text):
        word = match[1] if len(match[1]) > 4 else f"D{int(match[1]):04}"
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
