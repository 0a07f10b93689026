"""What a line will ask for if clients subscribe to everything that the file lists."""

from collections.abc import Mapping
from typing import NamedTuple

from opcua_bridge.devices import device_for
from opcua_bridge.line.master.layout import Layout
from opcua_bridge.line.master.planner import Costs
from opcua_bridge.model.catalog import Catalog
from opcua_bridge.model.reading import Span
from opcua_bridge.model.settings import LineSettings


class Request(NamedTuple):
    station: str
    request: str
    interval: float
    seconds: float


class Forecast(NamedTuple):
    requests: list[Request]
    whole_memory: dict[str, float]  # seconds to read all of each station that lists nothing

    @property
    def cycle_time(self) -> float:
        return sum(each.seconds for each in self.requests)

    @property
    def load(self) -> float:
        return sum(each.seconds / each.interval for each in self.requests)


def forecast(line: LineSettings, catalogs: Mapping[str, Catalog]) -> Forecast:
    """Wire time only: a device's own turnaround is not known until it is measured."""
    found = Forecast([], {})
    for station in line.in_service if line.role == "master" else ():
        catalog, device = catalogs[station.name], device_for(station)
        costs = Costs.of(device, line)
        layout = Layout(device.max_words, device.addresses.areas, station.read_gaps)
        demand = {catalog.poll: [Span(word) for word in catalog.browsable_words()]}
        for tag in catalog.tags.values():
            demand.setdefault(catalog.interval(tag), []).append(tag.span)
        requests = [
            Request(
                station.name,
                str(device.read(block.start, block.length)),
                interval,
                costs.request + costs.word * layout.words(block),
            )
            for interval, blocks in layout.plan_polls(demand, costs).items()
            for block in blocks
        ]
        if catalog.listed:
            found.requests.extend(requests)
        else:
            found.whole_memory[station.name] = sum(each.seconds for each in requests)
    return found
