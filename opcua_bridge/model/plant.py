"""The stations and lines that are running now."""

from collections.abc import Callable
from typing import NamedTuple

from opcua_bridge.model.catalog import Catalog
from opcua_bridge.model.station import Line, Station


class Entry(NamedTuple):
    station: Station
    catalog: Catalog
    line: Line


class Plant:
    """Look names up here on each use: a reload replaces what they stand for."""

    def __init__(self) -> None:
        self.stations: dict[str, Entry] = {}
        self.lines: dict[str, Line] = {}
        self.state_listeners: list[Callable[[Station], None]] = []

    def announce(self, station: Station) -> None:
        """A station has gone or returned."""
        for listener in self.state_listeners:
            listener(station)
