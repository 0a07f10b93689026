"""The log, to stderr and to `log_file`."""

import contextlib
import logging
import os
import queue
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from opcua_bridge.cli.output import printable, printable_lines, warn
from opcua_bridge.model.errors import Failure
from opcua_bridge.system.privacy import make_private

MOST_UNWRITTEN = 50_000  # lines
PARTS = 10  # the file, and NAME.1 to NAME.9

_FORMAT = logging.Formatter("%(asctime)s %(levelname)-7s %(message)s")


class _BackgroundLog(logging.Handler):
    """Writes from a thread, so that a slow terminal or a full pipe never holds up a line."""

    def __init__(self, write: Callable[[str], object]) -> None:
        super().__init__()
        self.setFormatter(_FORMAT)
        self._lines: queue.Queue[str | None] = queue.Queue()
        self._dropped = 0
        self._thread = threading.Thread(target=self._run, args=(write,), name="log", daemon=True)
        self._thread.start()

    def emit(self, record: logging.LogRecord) -> None:
        if self._lines.qsize() >= MOST_UNWRITTEN:
            self._dropped += 1
            return
        if self._dropped:
            self._lines.put(f"{self._dropped} log lines were dropped, because nothing read them")
            self._dropped = 0
        record.msg = printable(record.getMessage())
        record.args = None
        # A traceback has lines of its own, and its exception may quote a device or a client.
        self._lines.put(printable_lines(self.format(record)))

    def finish(self) -> None:
        """Write out what is queued, but give up soon if nothing reads it."""
        self._lines.put(None)
        self._thread.join(timeout=2)

    def _run(self, write: Callable[[str], object]) -> None:
        while (line := self._lines.get()) is not None:
            with contextlib.suppress(OSError):
                write(f"{line}\n")


class RotatedFile:
    """A log file that is kept in parts, of which the oldest is dropped.

    The standard library's handler loses its older parts while a viewer on Windows has the file
    open. This one is also open only while it writes, so the file may be moved or deleted.
    """

    def __init__(self, path: Path, most_bytes: int) -> None:
        self._path = path
        self._part_size = most_bytes // PARTS

    def write(self, line: str) -> None:
        data = line.encode(errors="backslashreplace")
        with contextlib.suppress(OSError):  # While a viewer holds the file, it just grows.
            if self._path.stat().st_size + len(data) > self._part_size:
                self._rotate()
        make_private(self._path.parent)  # Someone may have deleted it.
        with self._path.open("ab") as file:
            file.write(data)

    def _rotate(self) -> None:
        """Rename the file to NAME.0, and then move each part up, as far as the first gap.

        The file goes first, since that is the step that a viewer can block. If a later step fails,
        NAME.0 is still there, and the next call carries on from it.
        """
        parts = [Path(f"{self._path}.{number}") for number in range(PARTS)]
        if not parts[0].exists():
            self._path.rename(parts[0])
        gaps = (number for number, part in enumerate(parts) if not part.exists())
        first_gap = next(gaps, PARTS - 1)
        for number in reversed(range(first_gap)):
            parts[number].replace(parts[number + 1])


@contextlib.contextmanager
def _logging_to(write: Callable[[str], object]) -> Iterator[None]:
    handler = _BackgroundLog(write)
    logging.root.addHandler(handler)
    try:
        yield
    finally:
        handler.finish()


@contextlib.contextmanager
def logging_to_stderr(level: int = logging.INFO) -> Iterator[None]:
    logging.getLogger("opcua_bridge").setLevel(level)
    for library in ("asyncua", "aiohttp"):  # They log a traceback for any bad input from outside.
        logging.getLogger(library).setLevel(logging.CRITICAL)
    # This bypasses sys.stderr, whose lock a blocked write would still hold when Python exits.
    out = open(  # noqa: SIM115
        sys.stderr.fileno(),
        "w",
        buffering=1,
        encoding=sys.stderr.encoding,
        errors="backslashreplace",
        closefd=False,
    )
    with _logging_to(out.write):
        yield


@contextlib.contextmanager
def logging_to_file(path: Path, megabytes: int) -> Iterator[None]:
    """Log to this file too. Raises Failure at once if its path can never work.

    Any other fault is the disk's, which stops nothing and shows in the health of storage.
    """
    if os.path.isdir(path) or any(os.path.isfile(above) for above in path.parents):
        raise Failure(f"Cannot write {path}, which cannot be a file. Change `log_file`.")
    file = RotatedFile(path, megabytes * 1024 * 1024)
    try:
        with _logging_to(file.write):
            yield
    except Failure as failure:  # The command prints it, but only to stderr.
        with contextlib.suppress(OSError):
            file.write(f"{printable(str(failure))}\n")
        raise


def audit_to(path: Path | None) -> Callable[[str], None]:
    """Make the function by which a command adds a line to `log_file`, if the file has one.

    It never starts a new part, since the bridge may run as a user who could not write to that.
    """

    def add_line(message: str) -> None:
        if not path:
            return
        record = logging.makeLogRecord({"msg": printable(message), "levelname": "INFO"})
        try:
            RotatedFile(path, most_bytes=sys.maxsize).write(f"{_FORMAT.format(record)}\n")
        except OSError as error:
            warn(f"This is missing from {path} ({error.strerror}): {message}")

    return add_line
