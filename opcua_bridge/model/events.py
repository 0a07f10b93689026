"""What happens, as opposed to what is: alarms, stations that come and go, and writes."""

from collections.abc import Awaitable
from typing import Any, NamedTuple, Protocol

from opcua_bridge.model.reading import GOOD, HELD, Quality, is_bad

LIMITS = ("HighHigh", "LowLow", "High", "Low")  # the graver ones first
ON = "On"  # the one level of an alarm that has no limits


class AlarmSettings(NamedTuple):
    """What the file says of an alarm. It has either `when` or `limits`."""

    when: float | None = None  # the value that is off normal
    limits: tuple[tuple[str, float], ...] = ()  # each with its name, in the order of LIMITS
    deadband: float = 0.0
    delay: float = 0.0  # seconds
    severity: int = 500
    message: str = ""

    def __str__(self) -> str:
        if not self.limits:
            return f"alarm: when {self.when:g}"
        limits = ", ".join(f"{name} {value:g}" for name, value in self.limits)
        return f"alarm: {limits}"


class AlarmState(NamedTuple):
    """An alarm as of one event. Its fields are stored by name; see docs/state.md."""

    id: str  # the EventId, as hex: its occurrence, and then a count of its events
    time: float
    name: str  # such as Press1.Heat.Alarm
    limits: tuple[tuple[str, float], ...]
    severity: int
    message: str
    quality: int  # of its input
    enabled: bool = True
    level: str = ""  # one of LIMITS, or ON; empty while it is not active
    acknowledged: bool = True
    active_at: float = 0.0  # when its present occurrence began; 0 if it has never had one
    quality_at: float = 0.0
    comment: str = ""
    comment_at: float = 0.0
    user: str = ""  # The comment's author. If it has no comment, whoever last acted on it.
    transition_at: float = 0.0  # when it last became active, or ceased to be
    last_severity: int = 0  # from before a reload changed it
    severity_at: float = 0.0
    trip_value: float | None = None  # of its tag, when its present occurrence began

    @property
    def station(self) -> str:
        return self.name.partition(".")[0]

    @property
    def retained(self) -> bool:
        """Whether it belongs in an operator's list."""
        return self.enabled and bool(self.level or not self.acknowledged)

    @property
    def level_quality(self) -> Quality:
        """How far `level` can be trusted. It is Good only while the alarm's input is."""
        if not self.enabled:
            return Quality.BadConditionDisabled
        if self.quality == GOOD:
            return GOOD
        if is_bad(self.quality) or self.quality == HELD:
            return HELD
        return Quality.UncertainSubNormal


class StationChange(NamedTuple):
    """A station has gone offline, or has returned. Its fields are stored by name."""

    id: str  # the EventId, as hex
    time: float
    station: str
    connected: bool
    message: str


class Written(NamedTuple):
    """A client's write, with its outcome. Its fields are stored by name."""

    id: str  # the EventId, as hex
    time: float
    station: str
    name: str  # the NodeId's text
    user: str
    kind: str  # the OPC UA built-in type
    value: Any
    status: int
    message: str


class EventsLost(NamedTuple):
    """It stands in history where events could not be recorded. Its fields are stored by name."""

    id: str  # the EventId, as hex
    time: float  # of the first that was lost
    message: str
    number: int

    @property
    def station(self) -> str:
        """They may have been any station's."""
        return ""


PlantEvent = AlarmState | StationChange | Written | EventsLost

# Release 0.2.0 refuses a stored alarm that has these fields. So they are stored apart from the
# others, and that release can still open the alarms' file.
_DETAILS = ("transition_at", "last_severity", "severity_at", "trip_value")


def split_off_details(fields: dict[str, Any]) -> dict[str, Any]:
    """Remove an event's details from its fields, and return them."""
    return {name: fields.pop(name) for name in _DETAILS if name in fields}


def stored_alarm(**fields: Any) -> AlarmState:
    """Make an alarm from the JSON in which this release or an earlier one has stored it."""
    fields["limits"] = tuple((name, limit) for name, limit in fields["limits"])
    if fields["level"]:
        fields.setdefault("transition_at", fields["active_at"])
    return AlarmState(**fields)


MOST_COMMENT_CHARACTERS = 1000


class AlarmRefusal(Exception):
    """An operator's action is not possible. Its text is the name of an OPC UA status code."""


class AlarmControl(Protocol):
    """What an operator may do. Each action ends once it is stored, or raises AlarmRefusal."""

    def acknowledge(self, name: str, user: str, event: str, comment: str) -> Awaitable[None]:
        """With an empty `comment`, the alarm keeps the one that it has."""

    def comment(self, name: str, user: str, event: str, comment: str) -> Awaitable[None]: ...

    def enable(self, name: str, user: str, enabled: bool) -> Awaitable[None]: ...
