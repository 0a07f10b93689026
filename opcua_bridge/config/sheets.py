"""The cells of a CSV file or an Excel workbook, as text."""

import contextlib
import csv
import datetime
import io
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from opcua_bridge.config.problems import Place, Problems, Unreadable, suggest
from opcua_bridge.config.schema import TagFileKeys
from opcua_bridge.config.text import decode, read_bytes

MAX_ROWS = 200_000
MAX_COLUMNS = 100
MAX_UNPACKED = 200 * 1024 * 1024
HEADER_WITHIN = 50  # rows from the top

_END = "\x1a"  # which `decode` has taken out of the text

Row = tuple[int, list[str]]  # its number as the user's editor shows it, and its cells


class Number(str):
    """A cell that Excel holds as a number, so that its point is a decimal point for certain."""


def read_rows(
    path: Path, table: TagFileKeys, is_header: Callable[[list[str]], bool], problems: Problems
) -> Iterator[Row]:
    """The header row, then all below it. Every sheet or separator is tried for a header."""
    data, file = read_bytes(path), str(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise Unreadable(Place(file), "is an old .xls or has a password; save it as plain .xlsx")
    if data.startswith(b"PK\x03\x04"):
        candidates = _sheets(data, file, table.sheet)
    else:
        how = f"list it as {{path: {table.path}, encoding: NAME}}"
        text = decode(data, file, problems, table.encoding, how)
        candidates = {mark: _separated(text, mark, file) for mark in ",;\t|"}
    found = {}
    for name, rows in candidates.items():
        with contextlib.suppress(Unreadable):  # the wrong separator can make anything of a file
            top = (row for row in islice(rows, HEADER_WITHIN) if is_header(row[1][:MAX_COLUMNS]))
            if header := next(top, None):
                found[name] = chain([header], rows)
    if not found:
        raise Unreadable(Place(file, 1), "no header row with the columns `name` and `address`")
    if len(found) > 1:
        raise Unreadable(
            Place(file),
            f"has tags on the sheets {', '.join(found)}; "
            f"list each as {{path: {table.path}, sheet: NAME}}",
        )
    for row in next(iter(found.values())):
        if row[0] > MAX_ROWS:
            raise Unreadable(Place(file, row[0]), f"is past the limit of {MAX_ROWS:,} rows")
        if any(row[1][MAX_COLUMNS:]):
            raise Unreadable(Place(file, row[0]), f"is past the limit of {MAX_COLUMNS} columns")
        yield row[0], row[1][:MAX_COLUMNS]


def _separated(text: str, mark: str, file: str) -> Iterator[Row]:
    # A quote that is never closed would swallow the rows below it, and this last one too.
    reader = csv.reader(io.StringIO(f"{text}\n{_END}"), delimiter=mark, skipinitialspace=True)
    try:
        for number, cells in enumerate(reader, 1):
            if cells and cells[-1].endswith(f"\n{_END}"):
                raise Unreadable(Place(file, number), "is not a table (a quote is never closed)")
            if cells != [_END]:
                yield number, cells
    except csv.Error as error:
        raise Unreadable(Place(file, reader.line_num), f"is not a table ({error})") from None


def _sheets(data: bytes, file: str, chosen: str | None) -> dict[str, Iterator[Row]]:
    import openpyxl

    try:
        if (
            sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).filelist)
            > MAX_UNPACKED
        ):
            raise Unreadable(
                Place(file), f"unpacks to more than the limit of {MAX_UNPACKED >> 20} MB"
            )
        with warnings.catch_warnings(action="ignore"):  # about styles and drawings
            sheets = openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=True
            ).worksheets
    except Unreadable:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise Unreadable(Place(file), f"is not a readable .xlsx workbook ({error})") from None
    names = [sheet.title for sheet in sheets]
    if chosen and chosen not in names:
        raise Unreadable(Place(file), f"has no sheet {chosen}; {suggest(chosen, names)}")
    return {sheet.title: _cells(sheet, file) for sheet in sheets if chosen in (None, sheet.title)}


def _cells(sheet: Any, file: str) -> Iterator[Row]:
    number = 0
    try:
        sheet.reset_dimensions()  # other programs write wrong ones, which would hide rows
        rows: Iterable[tuple[Any, ...]] = sheet.iter_rows(values_only=True)
        for number, values in enumerate(rows, 1):
            if number <= HEADER_WITHIN or any(value is not None for value in values):
                yield number, [_text(value) for value in values]
    except Exception as error:
        raise Unreadable(Place(file, number + 1), f"is damaged here ({error})") from None


def _text(value: Any) -> str:
    if isinstance(value, datetime.date):
        return f"{value:%Y-%m-%d} (Excel made it a date)"
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Number(f"{value:.15g}")
    return "" if value is None else str(value)
