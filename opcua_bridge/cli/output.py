"""What the commands share: arguments, results on stdout, and progress on stderr."""

import contextlib
import getpass
import json
import sys
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TextIO

import typer

from opcua_bridge.model.errors import Failure, InputError
from opcua_bridge.model.text import finite

if TYPE_CHECKING:
    from opcua_bridge.config import Config

ConfigFile = Annotated[
    Path, typer.Argument(metavar="CONFIG", help="The YAML file.", readable=False)
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
User = Annotated[
    str | None,
    typer.Option(help="Who to log in as, if a running bridge has the port and asks for a login."),
]


def typed_password() -> str:
    if sys.stdin.isatty():
        return getpass.getpass("Password: ")
    return sys.stdin.readline().rstrip("\r\n").lstrip("\ufeff")


def login_as(user: str | None) -> Callable[[], tuple[str, str]]:
    """The password is asked for only when it is needed."""

    def login() -> tuple[str, str]:
        if not user:
            raise Failure("A running bridge asks for a login. Name one of its users with --user.")
        return user, typed_password()

    return login


def load(path: Path) -> "Config":
    from opcua_bridge.config import load_config

    config = load_config(path)
    for warning in config.warnings:
        warn(warning)
    return config


def warn(text: str) -> None:
    print(printable(text), file=sys.stderr)


def printable(text: str) -> str:
    """No text from a file, a client or a device may move the cursor or forge a line."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def print_json(result: Any, *, indent: int | None = 2) -> None:
    print(json.dumps(finite(result), indent=indent))


def print_table(rows: Iterable[Sequence[object]], indent: str = "") -> None:
    """Plain columns that are never cut or wrapped, so that they can be piped and searched."""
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
    return len(text) + (
        0 if text.isascii() else sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    )


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None]]:
    """Yields a function of what is being done and the share done. Shown only on a terminal."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = BarColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    hidden = not sys.stderr.isatty()
    bar = Progress(
        *columns,
        console=Console(stderr=True),
        transient=True,
        disable=hidden,
        redirect_stdout=False,
    )
    task = bar.add_task("", total=1)

    def show(doing: str, done: float) -> None:
        bar.update(task, description=doing, completed=done)
        bar.start()  # not sooner, since a password may be asked for first

    try:
        yield show
    finally:
        bar.stop()


@contextlib.contextmanager
def writing(path: Path, encoding: str = "utf-8") -> Iterator[TextIO]:
    """The file appears whole or not at all."""
    partial = path.parent / f"{path.name}.partial"
    try:
        with partial.open("w", encoding=encoding, newline="") as file:
            yield file
        partial.replace(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
