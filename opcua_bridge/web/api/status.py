"""/api/status: the health of the lines and stations, and who is connected."""

import time
from dataclasses import asdict

from aiohttp import web

from opcua_bridge import __version__
from opcua_bridge.access.users import CLIENTS, User, scope_of
from opcua_bridge.model.plant import Entry, Plant
from opcua_bridge.model.station import Line
from opcua_bridge.web.api.alarms import count_alarms
from opcua_bridge.web.api.request import SHOWN
from opcua_bridge.web.api.trace import may_trace
from opcua_bridge.web.visitor import may_act_on, user_of


async def report_status(request: web.Request) -> web.Response:
    shown = request.app[SHOWN]
    plant = shown.plant
    user = user_of(request)
    clients = None
    refused_clients = None
    if user.sees(CLIENTS):
        clients = [client._asdict() for client in shown.clients()]
        refused_clients = [client._asdict() for client in shown.refused_clients()]
    return web.json_response(
        {
            "version": __version__,
            "user": user.name,
            "lines": [_describe_line(plant, line, user) for line in plant.lines.values()],
            "clients": clients,
            "refused_clients": refused_clients,
            "may_write": [name for name in plant.stations if may_act_on(request, name)],
            "time": time.time(),
            "loaded_at": plant.loaded_at,
            "endpoint": shown.endpoint,
            "alarms": count_alarms(plant, user) if plant.alarms else None,
            "mqtt": asdict(plant.mqtt) if plant.mqtt else None,
            "storage": asdict(plant.storage) if plant.storage else None,
        }
    )


def _describe_line(plant: Plant, line: Line, user: User) -> dict[str, object]:
    settings = line.settings
    stations = [
        _describe_station(entry)
        for name, entry in plant.stations.items()
        if entry.line is line and user.sees(scope_of(name))
    ]
    return {
        "name": settings.name,
        "port": settings.port.url,
        "serial": str(settings.port),
        "role": settings.role,
        "enabled": bool(settings.in_service),
        "traceable": may_trace(plant, line, user),
        **asdict(line.health),
        "stations": stations,
    }


def _describe_station(entry: Entry) -> dict[str, object]:
    settings = entry.station.settings
    # The page's memory grid is only for a device with one memory. The size 0 hides it.
    areas = entry.catalog.addresses.areas
    size = areas[0].end if len(areas) == 1 else 0
    return {
        "name": settings.name,
        "number": settings.number,
        "model": settings.model,
        "enabled": settings.enabled,
        "size": size,
        "tags": len(entry.catalog.tags),
        **asdict(entry.station.health),
    }
