import errno
import os


class Failure(Exception):
    """A runtime failure whose message says what to do. Commands print it and exit with 1."""


class InputError(Exception):
    """A mistake in what the user gave. Commands print it and exit with 2."""


def cannot_listen(address: str, error: OSError, setting: str) -> Failure:
    if error.errno == errno.EADDRINUSE:
        return Failure(
            f"{address} is taken, perhaps by another bridge. Stop that, or change {setting}."
        )
    reason = os.strerror(error.errno) if (error.errno or 0) > 0 and error.errno else error
    return Failure(
        f"Cannot listen on {address} ({reason}). Set {setting} to an address of this machine, "
        "and a port that this user may open."
    )
