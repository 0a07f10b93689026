class Failure(Exception):
    """A runtime failure whose message says what to do. Commands print it and exit with 1."""


class InputError(Exception):
    """A mistake in what the user gave. Commands print it and exit with 2."""
