"""The stations and lines that are running now."""

import secrets
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from opcua_bridge.model.catalog import Catalog
from opcua_bridge.model.clock import Clock
from opcua_bridge.model.events import AlarmControl, AlarmState, StationChange
from opcua_bridge.model.follower import Source
from opcua_bridge.model.station import Line, Station
from opcua_bridge.model.tag import Tag


class Entry(NamedTuple):
    """A running station, with what the file says of its contents and the line that it is on."""

    station: Station
    catalog: Catalog
    line: Line

    def source(self, tag: Tag, *, eager: bool = False) -> Source:
        """Return where to follow one of its tags, at the interval that the file gives."""
        return Source(self.station, tag, self.catalog.interval(tag), eager=eager)


class Client(NamedTuple):
    """A connected OPC UA client."""

    application: str
    address: str
    user: str
    security: str
    items: int


class RefusedClient(NamedTuple):
    """An OPC UA client whose certificate was refused, as of its latest try."""

    thumbprint: str
    address: str
    reason: str
    time: float


@dataclass(frozen=True)
class BrokerFailure:
    broker: str
    cause: str
    advice: str


@dataclass(frozen=True)
class MqttProblem:
    """Something that the broker refuses, or a loss of values."""

    cause: str  # a few words that a script can rely on
    advice: str


@dataclass
class MqttHealth:
    connected: bool = False
    broker: str = ""
    backlog: int = 0  # This and the next two count values.
    published: int = 0
    dropped: int = 0
    last_error: str = ""  # the next two, as one text
    last_failure: BrokerFailure | None = None  # why it is not connected
    problems: list[MqttProblem] = field(default_factory=list)


@dataclass(frozen=True)
class FileFault:
    file: str
    cause: str  # a few words that a script can rely on
    message: str


@dataclass
class StorageHealth:
    ok: bool = True  # No file has a fault.
    free_bytes: int = 0
    last_error: str = ""  # It stays after its fault has ended.
    files: dict[str, bool] = field(default_factory=dict)  # Each has True while it has no fault.
    faults: list[FileFault] = field(default_factory=list)


class Plant:
    """Where the front ends meet the lines.

    Look names up on each use, since a reload replaces them.
    """

    def __init__(self) -> None:
        self.clock = Clock()
        self.loaded_at = 0.0  # the time of the start, or of the latest reload
        self.stations: dict[str, Entry] = {}
        self.lines: dict[str, Line] = {}
        self.templates: Mapping[str, Catalog] = {}  # what each serves, by its name
        self.mqtt: MqttHealth | None = None
        self.storage: StorageHealth | None = None  # None if the file stores nothing.
        self.keeps_events = False  # The file has an alarm, or a tag with history.
        self.alarms: dict[str, AlarmState] = {}  # as they were last announced
        self.alarm_control: AlarmControl | None = None
        # They hear of each station that goes or returns.
        self.state_listeners: list[Callable[[Station], None]] = []
        # They hear of each event.
        self.event_listeners: list[Callable[[AlarmState | StationChange], None]] = []
        # They hear of each change of an alarm, whether or not it is an event.
        self.alarm_listeners: list[Callable[[AlarmState], None]] = []

    def replace(
        self,
        lines: Iterable[Line],
        catalogs: Mapping[str, Catalog],
        templates: Mapping[str, Catalog],
    ) -> None:
        """Take what a start or a reload has made. The catalogs are by their station's name."""
        self.loaded_at = time.time()
        self.templates = templates
        self.lines = {line.settings.name: line for line in lines}
        self.stations = {
            station.settings.name: Entry(station, catalogs[station.settings.name], line)
            for line in self.lines.values()
            for station in line.all_stations
        }
        self.keeps_events = any(catalog.is_recorded for catalog in catalogs.values())

    def announce(self, station: Station) -> None:
        """Tell everyone that a station has gone or returned."""
        for listener in self.state_listeners:
            listener(station)
        name = station.settings.name
        health = station.health
        state = "connected" if health.connected else f"offline: {health.last_error}"
        change = StationChange(
            id=secrets.token_hex(16),
            time=time.time(),
            station=name,
            connected=health.connected,
            message=f"{name} is {state}",
        )
        self.tell(change)

    def tell(self, event: AlarmState | StationChange) -> None:
        """Give an event to all who listen for events."""
        for listener in self.event_listeners:
            listener(event)
