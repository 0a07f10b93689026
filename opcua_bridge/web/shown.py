"""The parts of a running bridge that the routes show, or act on."""

from collections.abc import Callable
from typing import NamedTuple

from opcua_bridge.actions.desk import Desk
from opcua_bridge.history.recorder import Recorder
from opcua_bridge.model.plant import Client, Plant, RefusedClient


class Shown(NamedTuple):
    plant: Plant
    recorder: Recorder
    desk: Desk
    clients: Callable[[], list[Client]]
    refused_clients: Callable[[], list[RefusedClient]]
    endpoint: str
