"""The stations and lines that are running now."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from opcua_bridge.model.catalog import Catalog
from opcua_bridge.model.station import Line, Station


class Entry(NamedTuple):
    station: Station
    catalog: Catalog
    line: Line


class Client(NamedTuple):
    """A connected OPC UA client."""

    application: str
    address: str
    user: str
    security: str
    items: int


class Plant:
    """Look names up here on each use: a reload replaces what they stand for."""

    def __init__(self) -> None:
        self.stations: dict[str, Entry] = {}
        self.lines: dict[str, Line] = {}
        self.state_listeners: list[Callable[[Station], None]] = []

    def replace(self, lines: Iterable[Line], catalogs: Mapping[str, Catalog]) -> None:
        self.lines = {line.settings.name: line for line in lines}
        self.stations = {
            station.settings.name: Entry(station, catalogs[station.settings.name], line)
            for line in self.lines.values()
            for station in line.stations.values()
        }

    def announce(self, station: Station) -> None:
        """A station has gone or returned."""
        for listener in self.state_listeners:
            listener(station)
