"""The rows of a CSV file."""

import csv
import io
from collections.abc import Iterator

from opcua_bridge.config.problems import Place, Unreadable
from opcua_bridge.config.tables.cells import PREFIXED_ADDRESS, Row, Unclear

SEPARATORS = ",;\t|"

_END = "\x1a"  # which `decode` has taken out of the text


def separated(text: str, mark: str, file: str) -> Iterator[Row]:
    # A quote that is never closed would swallow the rows below it, and this last one too.
    reader = csv.reader(io.StringIO(f"{text}\n{_END}"), delimiter=mark, skipinitialspace=True)
    try:
        for number, cells in enumerate(reader, 1):
            if cells and cells[-1].endswith(f"\n{_END}"):
                raise Unreadable(Place(file, number), "is not a table (a quote is never closed)")
            if cells != [_END]:
                yield Row(number, [_checked(c, mark) if "\n" in c else c for c in cells])
    except csv.Error as error:
        raise Unreadable(Place(file, reader.line_num), f"is not a table ({error})") from None


def _checked(cell: str, mark: str) -> str:
    """Two stray quotes, such as inch or ditto marks, make one cell of all that lies between."""
    for line in cell.split("\n")[1:]:
        parts = line.split(mark)
        if len(parts) > 1 and any(_is_address(part) for part in parts[:3]):
            return Unclear(f"its quotes take in the row {line[:40]!r}; remove or double the quote")
    return cell


def _is_address(text: str) -> bool:
    return bool(PREFIXED_ADDRESS.fullmatch(text)) or text.replace(".", "", 1).isdecimal()
