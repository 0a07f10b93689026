"""The rows of an Excel workbook, as its author sees them."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

import openpyxl
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.styles.numbers import BUILTIN_FORMATS, BUILTIN_FORMATS_MAX_SIZE
from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

from opcua_bridge.config.problems import Place, Unreadable
from opcua_bridge.config.tables.cells import (
    MAX_COLUMNS,
    MAX_ROWS,
    Date,
    Number,
    Row,
    Struck,
    Unclear,
)

MAX_UNPACKED = 200 * 1024 * 1024

_PADDED = re.compile(r"(0+)(?:\.(0+))?(?:_.)? *")  # a format such as 0000 or 0.00
_UNCALCULATED = Unclear(
    "it is a formula whose result was never saved; open the workbook in Excel, and save it"
)


class _Parser(WorkSheetParser):  # type: ignore[misc]
    """openpyxl's streaming mode drops merges and hidden rows, and gives a formula or its result."""

    def parse_cell(self, element: Element) -> dict[str, Any]:
        cell: dict[str, Any] = super().parse_cell(element)
        cell["formula"] = element.find(FORMULA_TAG) is not None
        return cell


class Workbook:
    def __init__(self, data: bytes, file: str) -> None:
        self._file = file
        try:
            archive = zipfile.ZipFile(io.BytesIO(data))
            if sum(part.file_size for part in archive.filelist) > MAX_UNPACKED:
                limit = f"unpacks to more than the limit of {MAX_UNPACKED >> 20} MB"
                raise Unreadable(Place(file), limit)
            with warnings.catch_warnings(action="ignore"):  # about styles and drawings
                self._book: Any = openpyxl.load_workbook(
                    io.BytesIO(data), read_only=True, data_only=True, rich_text=True
                )
            # Scripts save 0 for every formula, and leave it to Excel to work them out.
            parts = (archive.read(n) for n in archive.namelist() if n.endswith("workbook.xml"))
            self._scripted = any(re.search(rb'fullCalcOnLoad="(1|true)"', part) for part in parts)
        except Unreadable:
            raise
        except Exception as error:  # openpyxl lets through whatever its parsers raise
            raise Unreadable(Place(file), f"is not a readable .xlsx workbook ({error})") from None
        self.sheets = {sheet.title: sheet for sheet in self._book.worksheets}

    def rows(self, name: str) -> Iterator[Row]:
        book, rows = self._book, dict[int, list[str]]()
        try:
            with (
                self.sheets[name]._get_source() as source,
                warnings.catch_warnings(action="ignore"),
            ):
                parser = _Parser(
                    source,
                    self.sheets[name]._shared_strings,
                    data_only=True,
                    epoch=book.epoch,
                    date_formats=book._date_formats,
                    timedelta_formats=book._timedelta_formats,
                    rich_text=True,
                )
                for number, cells in parser.parse():
                    if texts := self._texts(cells):
                        rows[number] = texts
                        if number > MAX_ROWS:  # which its reader reports
                            break
            for merge in parser.merged_cells.mergeCell if parser.merged_cells else ():
                _fill_down(rows, *merge.bounds)
        except Exception as error:
            place = Place(self._file, max(rows, default=0) + 1)
            raise Unreadable(place, f"is damaged here ({error})") from None
        for number in sorted(rows):
            hidden = parser.row_dimensions.get(str(number), {}).get("hidden") in ("1", "true")
            yield Row(number, rows[number], hidden)

    def _texts(self, cells: list[dict[str, Any]]) -> list[str]:
        found = {
            min(cell["column"], MAX_COLUMNS + 1): t for cell in cells if (t := self._text(cell))
        }
        return [found.get(column, "") for column in range(1, max(found, default=0) + 1)]

    def _text(self, cell: dict[str, Any]) -> str:
        value = cell["value"]
        missing = value is None and cell["data_type"] != "str"  # a text may be empty by right
        if cell["formula"] and (missing or (self._scripted and value == 0)):
            return _UNCALCULATED
        if value is None:
            return ""
        style = self._book._cell_styles[cell["style_id"] or 0]
        parts = value if isinstance(value, CellRichText) else [value]
        whole_cell = bool(self._book._fonts[style.fontId].strike)
        struck = {bool(p.font.strike) if isinstance(p, TextBlock) else whole_cell for p in parts}
        if len(struck) > 1:
            return Unclear(f"{str(value)!r} is partly struck through; delete that part")
        if any(struck):
            return Struck(value)
        if isinstance(value, datetime.datetime) and not (value.hour or value.minute):
            return Date(value.date())
        if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
            return Date(value)
        if isinstance(value, int | float) and not isinstance(value, bool):
            return Number(_as_shown(value, self._format(style.numFmtId)))
        return str(value)

    def _format(self, number: int) -> str:
        if number < BUILTIN_FORMATS_MAX_SIZE:
            return str(BUILTIN_FORMATS.get(number, ""))
        return str(self._book._number_formats[number - BUILTIN_FORMATS_MAX_SIZE])


def _as_shown(value: float, number_format: str) -> str:
    """With the zeros of its format, which make 100.00 a bit and 100.10 bit ten. Never rounded."""
    if match := _PADDED.fullmatch(number_format):
        decimals = len(match[2] or "")
        shown = f"{value:0{len(match[1]) + bool(decimals) + decimals}.{decimals}f}"
        if float(shown) == value and decimals <= 2:
            return shown
    return f"{value:.15g}"


def _fill_down(rows: dict[int, list[str]], left: int, top: int, right: int, bottom: int) -> None:
    """A merged cell counts for every row that it spans, under the heading where it begins."""
    first = rows.get(top, [])
    value = first[left - 1] if left <= len(first) else ""
    spanned = range(top, bottom + 1) if bottom - top < len(rows) else list(rows)
    for number in (each for each in spanned if top <= each <= bottom and each in rows):
        cells = rows[number]
        cells[left - 1 : right] = [""] * len(cells[left - 1 : right])  # what it covers
        if value and (number == top or any(cells)):
            cells += [""] * (left - len(cells))
            cells[left - 1] = value
