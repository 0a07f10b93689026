"""A table's cells as text, with what a workbook shows of them besides."""

import re
from typing import NamedTuple

MAX_ROWS = 200_000
MAX_COLUMNS = 100

# Unmistakably an address, unlike a bare number.
PREFIXED_ADDRESS = re.compile(r"(D|SYS|HR|IR|DI)\d+(\.\d+)?", re.IGNORECASE)


class Number(str):
    """Excel holds it as a number, so its point is a decimal point for certain."""


class Date(str):
    """Excel holds it as a date or a time, which is what becomes of 1-10 or 1/8."""


class Struck(str):
    """It is struck through."""


class Unclear(str):
    """Its value cannot be known. The text says why, and what to do."""


class Row(NamedTuple):
    number: int  # as the user's editor shows it
    cells: list[str]
    hidden: bool = False
