"""Being a long-running process: signals, and systemd's watchdog."""

import asyncio
import contextlib
import os
import signal
import socket
import sys
from collections.abc import Callable


def on_signals(names: tuple[str, ...], action: Callable[[], None]) -> None:
    """Call `action` on the event loop for each of these signals that this system has."""
    loop = asyncio.get_running_loop()
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    for number in numbers:
        try:
            loop.add_signal_handler(number, action)
        except NotImplementedError:  # The event loop of Windows has no such handlers.
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(action))


def stop_signal(*, on_hangup: bool = False) -> asyncio.Future[None]:
    """Return a future that is done once the process is asked to stop.

    With `on_hangup`, a terminal that closes asks that too, unless `nohup` has been used.
    """
    stop: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    def ask_to_stop() -> None:
        if not stop.done():
            stop.set_result(None)

    on_signals(("SIGINT", "SIGTERM", "SIGBREAK"), ask_to_stop)
    hangup = getattr(signal, "SIGHUP", None)
    if on_hangup and hangup and signal.getsignal(hangup) != signal.SIG_IGN:
        on_signals(("SIGHUP",), ask_to_stop)
    return stop


def tell_systemd(state: str) -> None:
    """Send a message of sd_notify, such as READY=1, if systemd has started this process."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if sys.platform == "linux" and address:
        if address.startswith("@"):  # It is in the abstract namespace.
            address = "\0" + address[1:]
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.setblocking(False)
            sock.sendto(state.encode(), address)


async def feed_watchdog() -> None:
    """Feed systemd's watchdog from the event loop, so that a hung loop gets a restart."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    if not microseconds.isdecimal() or int(microseconds) == 0:
        return
    timeout = int(microseconds) / 1e6
    while True:
        tell_systemd("WATCHDOG=1")
        await asyncio.sleep(timeout / 3)
