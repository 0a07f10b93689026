"""One module for each device model. Nothing outside asks which model a station has."""

from opcua_bridge.devices.device import Device
from opcua_bridge.devices.modbus import ModbusDevice
from opcua_bridge.devices.mt4 import Meter
from opcua_bridge.devices.top import SIZES, Panel
from opcua_bridge.model.settings import StationSettings
from opcua_bridge.protocols import modbus_tcp

MODELS: dict[str, type[Device]] = {
    **dict.fromkeys(SIZES, Panel),
    "mt4": Meter,
    "modbus": ModbusDevice,
}


def device_for(settings: StationSettings) -> Device:
    return MODELS[settings.model](settings)


def speaking(protocol: str, number: int) -> list[Device]:
    """A device of each kind that speaks this protocol, in the order in which to recognise them."""
    names = {kind: name for name, kind in reversed(MODELS.items())}
    tcp = protocol == modbus_tcp.NAME
    kinds = dict.fromkeys(MODELS.values())
    devices = (kind(StationSettings("", number, names[kind], modbus_tcp=tcp)) for kind in kinds)
    return [device for device in devices if protocol == device.protocol.NAME]
