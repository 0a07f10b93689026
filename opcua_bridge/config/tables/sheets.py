"""Finding the table in a file: its separator or its sheet, and its header row."""

import contextlib
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from opcua_bridge.config.problems import Place, Problems, Unreadable, suggest
from opcua_bridge.config.schema import TagFileKeys
from opcua_bridge.config.tables.cells import MAX_COLUMNS, MAX_ROWS, PREFIXED_ADDRESS, Row
from opcua_bridge.config.tables.columns import is_header
from opcua_bridge.config.tables.delimited import SEPARATORS, separated
from opcua_bridge.config.text import decode, read_bytes

HEADER_WITHIN = 50  # rows from the top


class Sheet(NamedTuple):
    above: list[Row]
    header: Row
    below: list[Row]


def read_sheet(path: Path, table: TagFileKeys, problems: Problems) -> Sheet:
    data, file = read_bytes(path), str(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise Unreadable(Place(file), "is an old .xls or has a password; save it as plain .xlsx")
    if data.startswith(b"PK\x03\x04"):
        found = _in_workbook(data, file, table.sheet, problems)
    else:
        how = f"list it as {{path: {table.path}, encoding: NAME}}"
        found = _in_text(decode(data, file, problems, table.encoding, how), file)
    if not found:
        raise Unreadable(Place(file, 1), "no header row with the columns `name` and `address`")
    if len(found) > 1:
        raise Unreadable(
            Place(file),
            f"has tags on the sheets {', '.join(found)}; "
            f"list each as {{path: {table.path}, sheet: NAME}}",
        )
    ((top, rest),) = found.values()
    header, *below = (_within_limits(row, file) for rows in (top[-1:], rest) for row in rows)
    return Sheet(top[:-1], header, below)


Found = dict[str, tuple[list[Row], Iterator[Row]]]  # the rows down to the header, and the rest


def _in_text(text: str, file: str) -> Found:
    for mark in SEPARATORS:
        with contextlib.suppress(Unreadable):  # the wrong separator can make anything of a file
            top = _down_to_header(rows := separated(text, mark, file))
            if top and is_header(top[-1].cells):
                return {mark: (top, rows)}
    return {}


def _in_workbook(data: bytes, file: str, chosen: str | None, problems: Problems) -> Found:
    from opcua_bridge.config.tables.workbook import Workbook  # openpyxl is slow to load

    book, found = Workbook(data, file), {}
    if chosen and chosen not in book.sheets:
        raise Unreadable(Place(file), f"has no sheet {chosen}; {suggest(chosen, book.sheets)}")
    for name in [chosen] if chosen else book.sheets:
        top = _down_to_header(rows := book.rows(name))
        if top and is_header(top[-1].cells):
            found[name] = top, rows
        elif any(PREFIXED_ADDRESS.fullmatch(cell) for row in top for cell in row.cells):
            problems.warn(
                Place(file),
                f"the sheet {name} has addresses, but no header row with the columns `name` and "
                "`address`, so it is not read",
            )
    return found


def _down_to_header(rows: Iterator[Row]) -> list[Row]:
    top = []
    for row in islice(rows, HEADER_WITHIN):
        top.append(row)
        if is_header(row.cells):
            break
    return top


def _within_limits(row: Row, file: str) -> Row:
    if row.number > MAX_ROWS:
        raise Unreadable(Place(file, row.number), f"is past the limit of {MAX_ROWS:,} rows")
    if len(row.cells) <= MAX_COLUMNS:
        return row
    if any(row.cells[MAX_COLUMNS:]):
        raise Unreadable(Place(file, row.number), f"is past the limit of {MAX_COLUMNS} columns")
    return row._replace(cells=row.cells[:MAX_COLUMNS])
