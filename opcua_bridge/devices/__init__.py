"""What each model's memory means, and which requests reach it."""

from collections.abc import Callable

from opcua_bridge.devices.device import Device
from opcua_bridge.devices.mt4 import Meter
from opcua_bridge.devices.top import Panel
from opcua_bridge.model.settings import StationSettings

MODELS: dict[str, Callable[[StationSettings], Device]] = {
    "top": lambda settings: Panel(settings, 10_000),
    "xtop": lambda settings: Panel(settings, 5120),
    "htop": lambda settings: Panel(settings, 5120),
    "mt4": Meter,
}


def device_for(settings: StationSettings) -> Device:
    return MODELS[settings.model](settings)
