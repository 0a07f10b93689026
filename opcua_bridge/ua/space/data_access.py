"""A tag as Part 8 of the specification has it: its variable type, and that type's properties."""

from asyncua import ua

from opcua_bridge.model.tag import Tag
from opcua_bridge.ua.space.node import Ids
from opcua_bridge.ua.space.units import unit_information


def variable_type(tag: Tag) -> int:
    return int(
        Ids.AnalogItemType if tag.range else Ids.AnalogUnitType if tag.unit else Ids.DataItemType
    )


def properties(tag: Tag) -> dict[str, tuple[int, object]]:
    """Each with its data type."""
    found: dict[str, tuple[int, object]] = {}
    if tag.range:
        found["EURange"] = Ids.Range, ua.Range(*tag.range)
    if tag.unit:
        found["EngineeringUnits"] = Ids.EUInformation, unit_information(tag.unit)
    return found


def semantics(tag: Tag) -> object:
    """What a client must read again when it changes."""
    return tag.range, tag.unit
