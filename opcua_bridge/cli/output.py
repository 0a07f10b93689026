"""What the commands share: arguments, results on stdout, and progress on stderr."""

import contextlib
import getpass
import json
import sys
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TextIO

import typer

from opcua_bridge.model.errors import InputError
from opcua_bridge.model.text import finite
from opcua_bridge.storage.files import appearing_whole

if TYPE_CHECKING:
    from opcua_bridge.config import Config

ConfigFile = Annotated[
    Path, typer.Argument(metavar="CONFIG", help="The YAML file.", readable=False)
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
User = Annotated[
    str | None,
    typer.Option(help="Ask a running bridge as this user, through its status page."),
]


def typed_password() -> str:
    """Ask for a password on a terminal, or else read one line, which Notepad may have saved."""
    if sys.stdin.isatty():
        return getpass.getpass("Password: ")
    return sys.stdin.readline().rstrip("\r\n").lstrip("\ufeff")


def login_as(user: str | None) -> Callable[[], tuple[str, str]] | None:
    """Make the function that gives a login. It asks for the password only once it is called."""
    if not user:
        return None
    return lambda: (user, typed_password())


def load(path: Path, *, every_warning: bool = False) -> "Config":
    """Load a configuration, and print its warnings."""
    from opcua_bridge.config import load_config

    config = load_config(path)
    for warning in config.warnings if every_warning else config.brief_warnings:
        warn(warning)
    return config


def warn(text: str) -> None:
    print(printable(text), file=sys.stderr)


def printable(text: str) -> str:
    """Escape control characters, so that no text from outside moves the cursor or forges a line."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def printable_lines(text: str) -> str:
    """Escape control characters, but keep the ends of lines."""
    return "\n".join(map(printable, text.split("\n")))


def local_time(seconds: float) -> datetime:
    """Windows has no local time near 1970, which is what a clock says that was never set."""
    moment = datetime.fromtimestamp(seconds, UTC)
    try:
        return moment.astimezone()
    except OSError:
        return moment


def print_json(result: Any, *, indent: int | None = 2) -> None:
    print(json.dumps(finite(result), indent=indent))


def print_table(rows: Iterable[Sequence[object]], indent: str = "") -> None:
    """Print plain columns, and leave out those that are empty.

    Nothing is cut or wrapped, so that the output can be piped and searched.
    """
    cells = [["" if cell is None else printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (
            cell + " " * (width - _width(cell))
            for cell, width in zip(row, widths, strict=True)
            if width
        )
        print(indent + "  ".join(padded).rstrip())


def _width(text: str) -> int:
    """Count a text's columns on a terminal, where a Korean or Chinese letter takes two."""
    if text.isascii():
        return len(text)
    return sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in text)


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None]]:
    """Show a bar on a terminal. Yields a function that takes the present step and its progress."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    bar = Progress(
        BarColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
        console=Console(stderr=True),
        transient=True,
        disable=not sys.stderr.isatty(),
        redirect_stdout=False,
    )
    task = bar.add_task("", total=1)

    def show(doing: str, done: float) -> None:
        bar.update(task, description=doing, completed=done)
        bar.start()  # It starts no sooner, since a password may be asked for first.

    try:
        yield show
    finally:
        bar.stop()


@contextlib.contextmanager
def writing(path: Path, encoding: str = "utf-8") -> Iterator[TextIO]:
    """Open a file for writing, so that it appears whole or not at all. Raises InputError."""
    try:
        with (
            appearing_whole(path) as partial,
            partial.open("w", encoding=encoding, newline="") as file,
        ):
            yield file
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}") from None
