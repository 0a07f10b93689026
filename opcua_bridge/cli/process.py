"""Being a long-running process: logs, signals and systemd's watchdog."""

import asyncio
import contextlib
import gc
import logging
import os
import queue
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator

from opcua_bridge.cli.output import printable

MOST_UNWRITTEN = 50_000  # lines
LARGE_LOAD = 5000  # monitored items and tags
MOST_VISITED = 15_000  # objects, under a large load; a monitored item is about ten
LOOK_EVERY = 0.1  # seconds, under a large load


class _BackgroundLog(logging.Handler):
    """Writes from a thread, so that a slow terminal or a full pipe never holds up a line."""

    def __init__(self) -> None:
        super().__init__()
        self._lines: queue.Queue[str | None] = queue.Queue()
        self._dropped = 0
        self._thread = threading.Thread(target=self._write, name="log", daemon=True)
        self._thread.start()

    def emit(self, record: logging.LogRecord) -> None:
        if self._lines.qsize() >= MOST_UNWRITTEN:
            self._dropped += 1
            return
        if self._dropped:
            self._lines.put(f"{self._dropped} log lines were dropped, because nothing read them")
            self._dropped = 0
        record.msg, record.args = printable(record.getMessage()), None
        self._lines.put(self.format(record))

    def finish(self) -> None:
        self._lines.put(None)
        self._thread.join(2)

    def _write(self) -> None:
        # Not through sys.stderr, whose lock a blocked write would still hold when Python exits.
        encoding = sys.stderr.encoding
        with open(sys.stderr.fileno(), "w", 1, encoding, "backslashreplace", closefd=False) as out:
            while (line := self._lines.get()) is not None:
                with contextlib.suppress(OSError):
                    print(line, file=out)


@contextlib.contextmanager
def logging_to_stderr(level: int = logging.INFO) -> Iterator[None]:
    handler = _BackgroundLog()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)-7s %(message)s"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("opcua_bridge").setLevel(level)
    for library in ("asyncua", "aiohttp"):  # they log a traceback for any bad input from outside
        logging.getLogger(library).setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        handler.finish()


async def keep_collections_short(load: Callable[[], int]) -> None:
    """A garbage collection visits objects one by one, and no line is served meanwhile.

    So under a large load they are set aside, and not visited again. Items, connections and lines
    are in no reference cycle once they have ended, so they are freed all the same.

    Python's own trigger is of no use here. It counts objects made less objects freed, and so never
    notices that every sample has been replaced.
    """
    gc.freeze()
    gc.set_threshold(700, 10, 5)
    gc.enable()
    while True:
        loaded = load() >= LARGE_LOAD
        if loaded and _visited() > MOST_VISITED:
            gc.collect()
            gc.freeze()
        await asyncio.sleep(LOOK_EVERY if loaded else 5 * LOOK_EVERY)


def _visited() -> int:
    # In one step: a thread that ran while the list exists could not finish a tuple that is in it.
    return next(map(len, map(gc.get_objects, [None])))


def on_signals(names: tuple[str, ...], action: Callable[[], None]) -> None:
    loop = asyncio.get_running_loop()
    for number in (getattr(signal, name) for name in names if hasattr(signal, name)):
        try:
            loop.add_signal_handler(number, action)
        except NotImplementedError:  # Windows
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(action))


def stop_signal() -> asyncio.Future[None]:
    stop: asyncio.Future[None] = asyncio.get_running_loop().create_future()
    on_signals(
        ("SIGINT", "SIGTERM", "SIGBREAK"), lambda: None if stop.done() else stop.set_result(None)
    )
    return stop


def tell_systemd(state: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET", "")
    if sys.platform == "linux" and address:
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.setblocking(False)
            sock.sendto(state.encode(), f"\0{address[1:]}" if address[0] == "@" else address)


async def feed_watchdog() -> None:
    """From the event loop, so that systemd restarts the bridge if the loop ever hangs."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    while microseconds.isdecimal() and int(microseconds):
        tell_systemd("WATCHDOG=1")
        await asyncio.sleep(int(microseconds) / 3e6)
