"""What happens, as opposed to what is: alarms, stations that come and go, and writes."""

from collections.abc import Awaitable
from typing import Any, NamedTuple, Protocol

LIMITS = ("HighHigh", "LowLow", "High", "Low")  # the graver ones first
ON = "On"  # the one level of an alarm that has no limits


class AlarmSettings(NamedTuple):
    when: float | None = None  # the value that is off normal
    limits: tuple[tuple[str, float], ...] = ()  # in the order of LIMITS
    deadband: float = 0.0
    delay: float = 0.0  # seconds
    severity: int = 500
    message: str = ""

    def __str__(self) -> str:
        limits = ", ".join(f"{name} {value:g}" for name, value in self.limits)
        return f"alarm: {limits or f'when {self.when:g}'}"


class AlarmState(NamedTuple):
    """An alarm as of one event. Its fields are stored by name; see docs/state.md."""

    id: str  # the EventId, as hex: its occurrence, and then a count of its events
    time: float
    name: str  # such as Press1.Heat.Alarm
    limits: tuple[tuple[str, float], ...]
    severity: int
    message: str
    quality: int
    enabled: bool = True
    level: str = ""  # one of LIMITS, or ON; empty while it is not active
    acknowledged: bool = True
    active_at: float = 0.0
    quality_at: float = 0.0
    comment: str = ""
    comment_at: float = 0.0
    user: str = ""  # who last acted on it

    @property
    def station(self) -> str:
        return self.name.partition(".")[0]

    @property
    def retained(self) -> bool:
        """It belongs in an operator's list."""
        return self.enabled and bool(self.level or not self.acknowledged)


class StationChange(NamedTuple):
    id: str
    time: float
    station: str
    connected: bool
    message: str


class Written(NamedTuple):
    id: str
    time: float
    station: str
    name: str  # the NodeId's text
    user: str
    kind: str  # the OPC UA built-in type
    value: Any
    status: int
    message: str


Event = AlarmState | StationChange | Written


class AlarmRefusal(Exception):
    """Its text is the name of an OPC UA status code."""


class AlarmControl(Protocol):
    """What an operator may do. Each raises AlarmRefusal, and else ends once it is stored."""

    def acknowledge(self, name: str, user: str, event: str, comment: str) -> Awaitable[None]: ...

    def comment(self, name: str, user: str, event: str, comment: str) -> Awaitable[None]: ...

    def enable(self, name: str, user: str, enabled: bool) -> Awaitable[None]: ...
