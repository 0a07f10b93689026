import errno
import os
import sys

if sys.platform == "win32":
    import ctypes

_WINSOCK = 10_000  # its first error number


class Failure(Exception):
    """A runtime failure whose message says what to do. Commands print it and exit with 1."""


class InputError(Exception):
    """A mistake in what the user gave. Commands print it and exit with 2."""


def explained(error: OSError) -> str:
    """The system's own words, which asyncio replaces with the call that failed."""
    number = error.errno or 0
    if sys.platform == "win32" and (error.winerror or number >= _WINSOCK):
        return ctypes.FormatError(error.winerror or number).rstrip(".")
    return os.strerror(number) if number > 0 else error.strerror or ""


def cannot_listen(address: str, error: OSError, setting: str) -> Failure:
    if error.errno == errno.EADDRINUSE:
        return Failure(
            f"{address} is taken, perhaps by another bridge. Stop that, or change {setting}."
        )
    return Failure(
        f"Cannot listen on {address} ({explained(error) or error}). Set {setting} to an "
        "address of this machine, and a port that this user may open."
    )
