"""What crosses between a station and those who use it: words, changes and their quality."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple


class Quality(IntEnum):
    """These are named and numbered as OPC UA status codes, so every front end says the same."""

    Good = 0
    UncertainNoCommunicationLastUsableValue = 0x408F0000
    UncertainEngineeringUnitsExceededLow = 0x40940500
    UncertainEngineeringUnitsExceededHigh = 0x40940600
    UncertainSubNormal = 0x40950000
    BadResourceUnavailable = 0x80040000
    BadCommunicationError = 0x80050000
    BadTimeout = 0x800A0000
    BadShutdown = 0x800C0000
    BadUserAccessDenied = 0x801F0000
    BadInvalidTimestamp = 0x80230000
    BadNoCommunication = 0x80310000
    BadWaitingForInitialData = 0x80320000
    BadNodeIdUnknown = 0x80340000
    BadDataEncodingInvalid = 0x80380000
    BadNotReadable = 0x803A0000
    BadNotWritable = 0x803B0000
    BadOutOfRange = 0x803C0000
    BadNotSupported = 0x803D0000
    BadTypeMismatch = 0x80740000
    BadConfigurationError = 0x80890000
    BadDeviceFailure = 0x808B0000
    BadSensorFailure = 0x808C0000
    BadOutOfService = 0x808D0000
    BadConditionDisabled = 0x80990000
    BadDataLost = 0x809D0000
    BadOperationAbandoned = 0x80B30000


GOOD = Quality.Good
OVER = Quality.UncertainEngineeringUnitsExceededHigh
UNDER = Quality.UncertainEngineeringUnitsExceededLow
HELD = Quality.UncertainNoCommunicationLastUsableValue


def is_bad(status: int) -> bool:
    return status >= 0x80000000


class Span(NamedTuple):
    """The words that make one value.

    If no frame can hold them all, they are cut only at a multiple of `unit`. For an array of floats
    that is 2, so that no element is torn.
    """

    start: int
    length: int = 1
    unit: int = 1

    @property
    def end(self) -> int:
        return self.start + self.length


class Sample(NamedTuple):
    """A span's words, as a station had them."""

    words: tuple[int, ...]  # empty when the quality is Bad
    quality: Quality
    time: float  # seconds since 1970


class Reading(NamedTuple):
    """A tag's value, decoded from a sample."""

    value: Any  # None when the quality is Bad
    quality: Quality
    time: float


class Rescaling(NamedTuple):
    """How to make a change whose words depend on a scale that the device has."""

    span: Span  # It is read just before the write.
    change_for: Callable[[tuple[int, ...]], "Change"]  # It is given those words. Raises Rejected.


class Change(NamedTuple):
    """Words to write. With `masks`, only the bits set there change."""

    start: int
    words: tuple[int, ...]
    masks: tuple[int, ...] | None = None
    unit: int = 1  # as in a span
    rescaling: Rescaling | None = None

    def over(self, present: tuple[int, ...]) -> tuple[int, ...]:
        """Return the words that result if this change is made to the present ones."""
        if self.masks is None:
            return self.words
        return tuple(
            (old & ~mask) | (new & mask)
            for old, new, mask in zip(present, self.words, self.masks, strict=True)
        )


class Rejected(Exception):
    """A value that may not be written, and why."""

    def __init__(self, quality: Quality, reason: str) -> None:
        super().__init__(reason)
        self.quality = quality
