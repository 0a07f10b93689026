"""A tag as Part 8 of the specification has it: its variable type, and that type's properties."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from asyncua import ua

from opcua_bridge.model.catalog import Catalog
from opcua_bridge.model.codecs import Words
from opcua_bridge.model.reading import Change, Quality, Rejected
from opcua_bridge.model.tag import Tag
from opcua_bridge.ua.space.node import Ids
from opcua_bridge.ua.space.units import unit_information

AS_TEXT = "ValueAsText"


def variable_type(tag: Tag) -> int:
    if tag.states:
        is_bit = tag.codec.kind == "Boolean"
        return int(Ids.TwoStateDiscreteType if is_bit else Ids.MultiStateValueDiscreteType)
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
    if tag.states and tag.codec.kind == "Boolean":
        for name, value in (("FalseState", False), ("TrueState", True)):
            found[name] = Ids.LocalizedText, ua.LocalizedText(tag.state(value))
    elif tag.states:
        named = [ua.EnumValueType(number, ua.LocalizedText(name)) for number, name in tag.states]
        found["EnumValues"] = Ids.EnumValueType, named
        found[AS_TEXT] = Ids.LocalizedText, None
    return found


def semantics(tag: Tag) -> object:
    """What a client must read again when it changes."""
    return tag.range, tag.unit, tag.states


def as_text(catalog: Catalog, name: str) -> Tag | None:
    """The one property whose value is on the device, and so is a tag of its own."""
    owner, _, last = name.rpartition(".")
    tag = catalog.tags.get(owner) if last == AS_TEXT else None
    if tag and tag.states and tag.codec.kind != "Boolean":
        return Tag(name, tag.span, _StateName(tag), poll=tag.poll)
    return None


@dataclass(frozen=True)
class _StateName:
    tag: Tag
    kind: str = "LocalizedText"
    count = None
    first_bit = None

    def decode(self, words: Words) -> tuple[Any, Quality]:
        value, quality = self.tag.codec.decode(words)
        return None if value is None else self.tag.state(value) or str(value), quality

    def encode(self, values: Sequence[Any], start: int, first: int) -> Change:
        raise Rejected(Quality.BadNotWritable, "write the number")
