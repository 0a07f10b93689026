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
    if sys.platform == "win32" and (error.winerror or (error.errno or 0) >= _WINSOCK):
        return ctypes.FormatError(error.winerror or error.errno).rstrip(".")
    return os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or ""


def cannot_listen(address: str, error: OSError, setting: str) -> Failure:
    if error.errno == errno.EADDRINUSE:
        return Failure(
            f"{address} is taken, perhaps by another bridge. Stop that, or change {setting}."
        )
    return Failure(
        f"Cannot listen on {address} ({explained(error) or error}). Set {setting} to an "
        "address of this machine, "
        "and a port that this user may open."
    )
