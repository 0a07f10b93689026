"""/metrics, for Prometheus."""

from collections.abc import Iterator

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from opcua_bridge.access.users import User, scope_of
from opcua_bridge.model.plant import Plant

_PREFIX = "opcua_bridge"
_LINE_GAUGES = (
    ("port_open", "port_open", "1 while the port is open"),
    ("busy", "busy_ratio", "The share of time that the line is in use"),
    ("cycle_time", "cycle_seconds", "The time to poll everything wanted once"),
    ("writes_waiting", "writes_waiting", "Write frames not yet acknowledged"),
    ("overloaded", "overloaded", "1 while more is asked for than the wire carries"),
)
_STATION_METRICS = (
    (GaugeMetricFamily, "connected", "connected", "1 while the station answers"),
    (GaugeMetricFamily, "response_time", "response_seconds", "The station's turnaround"),
    (CounterMetricFamily, "requests", "requests", "Requests to the station"),
    (CounterMetricFamily, "timeouts", "timeouts", "Requests that got no reply in time"),
    (CounterMetricFamily, "checksum_errors", "checksum_errors", "Frames with a wrong checksum"),
    (CounterMetricFamily, "refusals", "refusals", "Requests that were refused"),
)
_MQTT_METRICS = (
    (GaugeMetricFamily, "connected", "1 while values are being published"),
    (GaugeMetricFamily, "backlog", "Values that wait for the broker"),
    (CounterMetricFamily, "published", "Values that the broker has confirmed"),
    (CounterMetricFamily, "dropped", "Values that never reached the broker"),
)


def render(plant: Plant, user: User, clients: int) -> bytes:
    class Snapshot(Collector):
        def collect(self) -> Iterator[Metric]:
            yield GaugeMetricFamily(f"{_PREFIX}_clients", "Connected OPC UA clients", clients)
            for field, name, text in _LINE_GAUGES:
                gauge = GaugeMetricFamily(f"{_PREFIX}_line_{name}", text, labels=["line"])
                for line in plant.lines.values():
                    if line.settings.in_service:
                        gauge.add_metric([line.settings.name], getattr(line.health, field))
                yield gauge
            for kind, field, name, text in _STATION_METRICS:
                family = kind(f"{_PREFIX}_station_{name}", text, labels=["line", "station"])
                for label, (station, _, line) in plant.stations.items():
                    if station.settings.enabled and user.sees(scope_of(label)):
                        family.add_metric(
                            [line.settings.name, label], getattr(station.health, field)
                        )
                yield family
            for kind, field, text in _MQTT_METRICS if plant.mqtt else ():
                yield kind(f"{_PREFIX}_mqtt_{field}", text, getattr(plant.mqtt, field))

    return generate_latest(Snapshot())
