"""The whole address space: the standard nodes, our types and the plant."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from asyncua import ua

from opcua_bridge.model.plant import Plant
from opcua_bridge.ua.instances import Instances
from opcua_bridge.ua.nodes import PLANT, Attribute, Ids, Node, Reference, Typed
from opcua_bridge.ua.stack.standard import StandardNodes
from opcua_bridge.ua.status import Refused, Status

METHODS = (Ids.Server_GetMonitoredItems, Ids.Server_ResendData)

_HAS_SUBTYPE = ua.NodeId(Ids.HasSubtype)
_HAS_TYPE = ua.NodeId(Ids.HasTypeDefinition)
_PARTS = (ua.NodeId(Ids.HasComponent), ua.NodeId(Ids.HasProperty))
# The standard nodes hold every optional feature. Browsing shows only those that this server has.
_SERVER = "ServerArray NamespaceArray ServerStatus ServiceLevel Auditing ServerCapabilities "
_SERVER += "ServerDiagnostics VendorServerInfo ServerRedundancy"
_SHOWN: dict[int, Callable[[int], bool]] = {
    Ids.ObjectsFolder: lambda child: child == Ids.Server,
    Ids.Server: lambda child: child in METHODS or _name(child) in _SERVER.split(),
    Ids.Server_ServerCapabilities: lambda child: _name(child) != "RoleSet",
    Ids.Server_ServerRedundancy: lambda child: _name(child) == "RedundancySupport",
}


def _name(number: int) -> str:
    return str(ua.ObjectIdNames[number].rpartition("_")[2])


class AddressSpace:
    def __init__(
        self, standard: StandardNodes, plant: Plant, values: Mapping[int, Callable[[], Typed]]
    ) -> None:
        """`values` are those of the Server object, by the number of their node."""
        self.plant = plant
        self._standard = standard
        self._values = values
        self.subtypes = functools.lru_cache(1000)(self._subtypes)
        self.declared = functools.lru_cache(1000)(self._declared)
        self._instances = Instances(plant, self.declared)

    def get(self, node_id: Any) -> Node:
        if node := self.find(node_id):
            return node
        raise Refused(Status.BadNodeIdUnknown)

    def find(self, node_id: Any) -> Node | None:
        if node_id.NamespaceIndex == PLANT:
            path = node_id.Identifier
            return self._instances.find(path) if isinstance(path, str) else None
        node = self._standard.find(node_id)
        if node and node_id.NamespaceIndex == 0:
            self._fit(node, node_id.Identifier)
        return node

    def _fit(self, node: Node, number: int) -> None:
        node.computed = self._values.get(number)
        references, attributes = node.references, node.attributes

        def shown() -> Iterator[Reference]:
            for reference in references():
                is_child = reference.forward and reference.type != _HAS_TYPE
                if not is_child or _SHOWN[number](reference.target.Identifier):
                    yield reference
            if number == Ids.ObjectsFolder:
                yield from self._instances.top()

        if number in _SHOWN:
            node.references = shown
        if node.node_class == ua.NodeClass.Method:
            runs = Typed("Boolean", number in METHODS)
            node.attributes = lambda: {
                **attributes(),
                Attribute.Executable: runs,
                Attribute.UserExecutable: runs,
            }

    def _subtypes(self, type_id: Any) -> frozenset[Any]:
        """The type itself and all below it."""
        node = self._standard.find(type_id)
        below = (
            (r.target for r in node.references() if r[:2] == (_HAS_SUBTYPE, True)) if node else ()
        )
        return frozenset([type_id]).union(*map(self._subtypes, below))

    def _declared(self, node_id: Any) -> dict[str, Node]:
        """The parts that a type declares, with those of its supertypes."""
        node = self._standard.find(node_id)
        parts: dict[str, Node] = {}
        for link, forward, target in node.references() if node else ():
            if link == _HAS_SUBTYPE and not forward:
                parts = self._declared(target) | parts
            elif link in _PARTS and forward and (part := self._standard.find(target)):
                parts[part.name.Name] = part
        return parts
