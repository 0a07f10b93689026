"""Being a long-running process: garbage, signals and systemd's watchdog."""

import asyncio
import contextlib
import gc
import os
import signal
import socket
import sys
from collections.abc import Callable

LARGE_LOAD = 5000  # monitored items and tags
MOST_VISITED = 15_000  # objects, under a large load; a monitored item is about ten
LOOK_EVERY = 0.1  # seconds, under a large load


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
