"""/metrics, for Prometheus. Each metric is one field of a health record."""

from collections.abc import Iterator
from typing import NamedTuple

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily as Counter
from prometheus_client.core import GaugeMetricFamily as Gauge
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from opcua_bridge.access.users import User, scope_of
from opcua_bridge.model.plant import Plant, StorageHealth

_PREFIX = "opcua_bridge"


class _Spec(NamedTuple):
    kind: type[Gauge] | type[Counter]
    name: str
    field: str
    help: str


_LINE_METRICS = (
    _Spec(Gauge, "port_open", "port_open", "1 while the port is open"),
    _Spec(Gauge, "busy_ratio", "busy", "The share of time that the line is in use"),
    _Spec(Gauge, "cycle_seconds", "cycle_time", "The time to poll everything wanted once"),
    _Spec(Gauge, "writes_waiting", "writes_waiting", "Write frames not yet acknowledged"),
    _Spec(Gauge, "overloaded", "overloaded", "1 while more is asked for than the wire carries"),
)
_STATION_METRICS = (
    _Spec(Gauge, "connected", "connected", "1 while the station answers"),
    _Spec(Gauge, "response_seconds", "response_time", "The time that it takes to answer"),
    _Spec(Counter, "requests", "requests", "Requests to the station"),
    _Spec(Counter, "timeouts", "timeouts", "Requests that got no reply in time"),
    _Spec(Counter, "checksum_errors", "checksum_errors", "Frames with a wrong checksum"),
    _Spec(Counter, "refusals", "refusals", "Requests that were refused"),
)
_MQTT_METRICS = (
    _Spec(Gauge, "connected", "connected", "1 while values are being published"),
    _Spec(Gauge, "backlog", "backlog", "Values that wait for the broker"),
    _Spec(Counter, "published", "published", "Values that the broker has confirmed"),
    _Spec(Counter, "dropped", "dropped", "Values that never reached the broker"),
)


def render(plant: Plant, user: User, clients: int) -> bytes:
    """Return the metrics that this user may see, in Prometheus' text format."""
    return generate_latest(_Snapshot(plant, user, clients))


class _Snapshot(Collector):
    def __init__(self, plant: Plant, user: User, clients: int) -> None:
        self._plant = plant
        self._user = user
        self._clients = clients

    def collect(self) -> Iterator[Metric]:
        yield Gauge(f"{_PREFIX}_clients", "Connected OPC UA clients", self._clients)
        for spec in _LINE_METRICS:
            yield self._of_lines(spec)
        for spec in _STATION_METRICS:
            yield self._of_stations(spec)
        if self._plant.mqtt:
            for spec in _MQTT_METRICS:
                value = getattr(self._plant.mqtt, spec.field)
                yield spec.kind(f"{_PREFIX}_mqtt_{spec.name}", spec.help, value)
        if self._plant.storage:
            yield from _of_storage(self._plant.storage)

    def _of_lines(self, spec: _Spec) -> Metric:
        family = spec.kind(f"{_PREFIX}_line_{spec.name}", spec.help, labels=["line"])
        for line in self._plant.lines.values():
            if line.settings.in_service:
                family.add_metric([line.settings.name], getattr(line.health, spec.field))
        return family

    def _of_stations(self, spec: _Spec) -> Metric:
        family = spec.kind(f"{_PREFIX}_station_{spec.name}", spec.help, labels=["line", "station"])
        for name, entry in self._plant.stations.items():
            if entry.station.settings.enabled and self._user.sees(scope_of(name)):
                value = getattr(entry.station.health, spec.field)
                family.add_metric([entry.line.settings.name, name], value)
        return family


def _of_storage(health: StorageHealth) -> Iterator[Metric]:
    family = Gauge(f"{_PREFIX}_storage_ok", "1 while the file has no fault", labels=["file"])
    for name, is_ok in health.files.items():
        family.add_metric([name], is_ok)
    yield family
    yield Gauge(f"{_PREFIX}_storage_free_bytes", "The room on state_dir's disk", health.free_bytes)
