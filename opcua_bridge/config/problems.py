"""Collecting every mistake with its place, to report them all at once."""

import difflib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from opcua_bridge.model.errors import InputError

MOST_SHOWN = 200


class Place(NamedTuple):
    file: str
    line: int = 0

    def __str__(self) -> str:
        return f"{self.file}:{self.line}" if self.line else self.file


class ConfigError(InputError):
    def __init__(self, message: str, tables: Sequence[Path]) -> None:
        super().__init__(message)
        self.tables = tables  # mending any of them may mend it


class Unreadable(Exception):
    """A mistake after which the rest of the file means nothing."""

    def __init__(self, place: Place, message: str) -> None:
        super().__init__(message)
        self.place = place


class Problems:
    def __init__(self) -> None:
        self._mistakes: dict[tuple[Place, str], None] = {}
        self.warnings: list[str] = []

    def add(self, place: Place, message: str) -> None:
        self._mistakes[place, message] = None

    def warn(self, place: Place, message: str) -> None:
        self.warnings.append(f"{place}: {message}")

    def __bool__(self) -> bool:
        return bool(self._mistakes)

    def error(self, tables: Sequence[Path] = ()) -> ConfigError:
        ordered = sorted(self._mistakes, key=lambda mistake: mistake[0])
        lines = [f"{place}: {message}" for place, message in ordered[:MOST_SHOWN]]
        if len(ordered) > MOST_SHOWN:
            lines.append(f"... and {len(ordered) - MOST_SHOWN} more")
        return ConfigError("\n".join(lines + self.warnings), tables)


def suggest(typed: str, known: Iterable[str]) -> str:
    """The end of a sentence about a word that is not known."""
    options = {option.casefold(): option for option in known}
    if close := difflib.get_close_matches(typed.casefold()[:100], options, n=1):
        return f"did you mean {options[close[0]]}?"
    return f"use one of {', '.join(options.values())}"
