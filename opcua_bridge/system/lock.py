"""A lock for the whole machine, which the system frees when its holder dies."""

import contextlib
import sys
from collections.abc import Iterator

if sys.platform == "win32":
    import pywintypes
    import win32api
    import win32event
    import winerror

    @contextlib.contextmanager
    def machine_lock(name: str) -> Iterator[bool]:
        """Yields False if another holds it."""
        try:
            mutex = win32event.CreateMutex(None, False, f"Global\\{name}")
        except pywintypes.error as error:  # denied, if its holder is another user
            yield error.winerror != winerror.ERROR_ACCESS_DENIED
            return
        try:
            yield win32api.GetLastError() != winerror.ERROR_ALREADY_EXISTS
        finally:
            mutex.Close()

else:
    import errno
    import socket

    @contextlib.contextmanager
    def machine_lock(name: str) -> Iterator[bool]:
        """Yields False if another holds it. Only Linux has abstract sockets; others go without."""
        with socket.socket(socket.AF_UNIX) as lock:
            taken = False
            try:
                lock.bind(f"\0{name}")
            except OSError as error:
                taken = error.errno == errno.EADDRINUSE
            yield not taken
