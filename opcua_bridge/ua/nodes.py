"""A node, made when it is asked for and dropped when the answer is sent."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

from asyncua import ua

from opcua_bridge.config.settings import Access, User
from opcua_bridge.model.tag import Tag
from opcua_bridge.ua.status import Refused, Status

PLANT, TYPES = 2, 3
PLANT_URI, TYPES_URI = "urn:opcua-bridge:plant", "urn:opcua-bridge:types"

Attribute = ua.AttributeIds
Ids = ua.ObjectIds

_READ, _WRITE, _HISTORY = 1, 2, 4  # bits of AccessLevel


class Typed(NamedTuple):
    kind: str  # an OPC UA built-in type
    value: Any


class Reference(NamedTuple):
    type: Any
    forward: bool
    target: Any


@dataclass(slots=True)
class Node:
    id: Any
    node_class: Any
    name: Any
    type: Any
    references: Callable[[], Iterable[Reference]]
    attributes: Callable[[], Mapping[int, Typed]] = dict  # all but the ones that `attribute` makes
    station: str | None = None  # whose access rights its value has
    tag: Tag | None = None  # for a value on a device
    computed: Callable[[], Typed] | None = None  # for any other value that changes

    def attribute(self, attribute: int, user: User) -> Typed:
        """Any attribute but the value of a tag."""
        if attribute == Attribute.Value and self.computed:
            return self.computed()
        variable = self.node_class == ua.NodeClass.Variable
        match attribute:
            case Attribute.NodeId:
                return Typed("NodeId", self.id)
            case Attribute.NodeClass:
                return Typed("Int32", int(self.node_class))
            case Attribute.BrowseName:
                return Typed("QualifiedName", self.name)
            case Attribute.DisplayName:
                return Typed("LocalizedText", ua.LocalizedText(self.name.Name))
            case Attribute.WriteMask | Attribute.UserWriteMask:
                return Typed("UInt32", 0)
            case Attribute.AccessLevel if variable:
                return Typed("Byte", self._access_level())
            case Attribute.UserAccessLevel if variable:
                allowed = (_READ | _HISTORY) * user.may(Access.read, self.station)
                allowed |= _WRITE * user.may(Access.write, self.station)
                return Typed("Byte", self._access_level() & allowed)
            case Attribute.Historizing if variable:
                return Typed("Boolean", bool(self.tag and self.tag.history))
        if typed := self.attributes().get(attribute):
            return typed
        raise Refused(Status.BadAttributeIdInvalid)

    def _access_level(self) -> int:
        if not self.tag:
            return _READ
        return _READ | _WRITE * self.tag.writable | _HISTORY * self.tag.history


def nodeset_xml() -> str:
    """A wheel has the folder inside the package; a clone has it at the top."""
    name = "nodesets/opcua-bridge.NodeSet2.xml"
    packaged = resources.files("opcua_bridge") / name
    return (packaged if packaged.is_file() else Path(__file__).parents[2] / name).read_text("utf-8")
