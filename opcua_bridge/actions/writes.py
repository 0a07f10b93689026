"""A person's write: its check, its way to the station, and what is said of its outcome."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from opcua_bridge.actions.values import given_values
from opcua_bridge.model.reading import GOOD, Change, Quality, Rejected
from opcua_bridge.model.station import Station
from opcua_bridge.model.tag import Tag

MOST_AT_ONCE = 256  # values in one request to a running bridge

# After any other bad result, such as a timeout, the device may have taken the value all the same.
_CERTAINLY_NOT_WRITTEN = (
    Quality.BadNoCommunication,
    Quality.BadNotSupported,
    Quality.BadOutOfService,
    Quality.BadConfigurationError,
    Quality.BadOutOfRange,
    Quality.BadDataEncodingInvalid,
    Quality.BadResourceUnavailable,
    Quality.BadNotWritable,
)
# A station's last error would not explain these.
_REASONS = {
    Quality.BadOutOfService: "it is out of service",
    Quality.BadResourceUnavailable: "too many writes wait, or retained memory cannot be saved",
    Quality.BadNotWritable: "the bridge only listens on this line",
}


class CheckedWrite(NamedTuple):
    station: str
    tag: Tag
    value: Any  # It has the tag's type.
    change: Change

    @property
    def name(self) -> str:
        return f"{self.station}.{self.tag.name}"

    @property
    def shown(self) -> str:
        """The value as the device will have it. A scale of 0.1 makes 80.1 of 80.06."""
        if self.change.rescaling:  # Its scale is read only as it is sent.
            return self.tag.shown(self.value)
        held, _ = self.tag.codec.decode(self.change.words)
        return self.tag.shown(self.value if held is None else held)


class Outcome(NamedTuple):
    quality: Quality
    written: bool | None  # None if the device may or may not have taken the value.
    reason: str = ""


def refused(quality: Quality, reason: str) -> Outcome:
    """Return the outcome of a write that never reached a line."""
    return Outcome(quality, written=False, reason=reason)


def in_doubt(reason: str) -> Outcome:
    return Outcome(Quality.BadTimeout, written=None, reason=reason)


def check_write(station: str, tag: Tag, given: object) -> CheckedWrite:
    """Check a value, as typed or from JSON, against its tag. Raises Rejected."""
    if not tag.writable:
        raise Rejected(Quality.BadNotWritable, "it is not writable")
    try:
        values = given_values(tag, given)
    except ValueError as error:
        raise Rejected(Quality.BadTypeMismatch, str(error)) from None
    value = values if tag.codec.count else values[0]
    return CheckedWrite(station, tag, value, tag.encode(values))


def outcomes_of(station: Station, qualities: Sequence[Quality]) -> list[Outcome]:
    """Explain what a station has just answered to some writes."""
    return [_outcome(station, quality) for quality in qualities]


def _outcome(station: Station, quality: Quality) -> Outcome:
    if quality is GOOD:
        return Outcome(GOOD, written=True)
    reason = _REASONS.get(quality) or station.health.last_error or "the device did not confirm it"
    written = False if quality in _CERTAINLY_NOT_WRITTEN else None
    return Outcome(quality, written, reason)
