"""The simulated twin of each device model."""

from collections.abc import Callable
from typing import NamedTuple

from opcua_bridge.simulator.devices import Device, Meter, Panel, Unit


class Twin(NamedTuple):
    make: Callable[[int, str, int], Device]  # from its number, firmware and max_words
    baudrate: int
    numbers: range
    can_be_master: bool = False
    can_be_tcp: bool = False


def _panel(size: int) -> Twin:
    return Twin(lambda number, _, most: Panel(number, size, most), 115200, range(100), True)


TWINS = {
    "top": _panel(10_000),
    "xtop": _panel(5120),
    "htop": _panel(5120),
    "mt4": Twin(lambda number, firmware, _: Meter(number, firmware), 9600, range(1, 100)),
    "modbus": Twin(
        lambda number, _, most: Unit(number, max_words=most), 9600, range(1, 248), can_be_tcp=True
    ),
}
