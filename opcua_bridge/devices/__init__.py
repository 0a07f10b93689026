"""One module for each device model. Nothing outside asks which model a station has."""

from opcua_bridge.devices.device import Device
from opcua_bridge.devices.mt4 import Meter
from opcua_bridge.devices.top import SIZES, Panel
from opcua_bridge.model.settings import StationSettings

MODELS: dict[str, type[Device]] = {**dict.fromkeys(SIZES, Panel), "mt4": Meter}


def device_for(settings: StationSettings) -> Device:
    return MODELS[settings.model](settings)


def speaking(protocol: str, number: int) -> list[Device]:
    """A device of each kind that speaks this protocol, in the order in which to recognise them."""
    names = {kind: name for name, kind in reversed(MODELS.items())}
    kinds = (kind for kind in dict.fromkeys(MODELS.values()) if protocol == kind.protocol.NAME)
    return [kind(StationSettings("", number, names[kind])) for kind in kinds]
