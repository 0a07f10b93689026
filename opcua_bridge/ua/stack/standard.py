"""The specification's own nodes and our types, as asyncua loads them. Never changed afterwards."""

from collections.abc import Iterator
from typing import Any

from asyncua import Server, ua

from opcua_bridge.ua.nodes import PLANT_URI, Attribute, Ids, Node, Reference, Typed, nodeset_xml

_HAS_TYPE = ua.NodeId(Ids.HasTypeDefinition)


class StandardNodes:
    _loaded: "StandardNodes | None" = None  # it takes a second, and servers can share it

    def __init__(self, nodes: dict[Any, Any]) -> None:
        self._nodes = nodes

    @classmethod
    async def load(cls) -> "StandardNodes":
        if cls._loaded is None:
            server = Server()
            await server.init()
            await server.register_namespace(PLANT_URI)
            await server.import_xml(xmlstring=nodeset_xml(), auto_load_definitions=False)
            cls._loaded = cls(server.iserver.aspace._nodes)
        return cls._loaded

    def find(self, node_id: Any) -> Node | None:
        data = self._nodes.get(node_id)
        if data is None:
            return None

        def references() -> Iterator[Reference]:
            found = (Reference(r.ReferenceTypeId, r.IsForward, r.NodeId) for r in data.references)
            return iter(dict.fromkeys(found))

        def attributes() -> dict[int, Typed]:
            variants = ((key, held.value.Value) for key, held in data.attributes.items())
            return {key: Typed(each.VariantType.name, each.Value) for key, each in variants}

        node_class = ua.NodeClass(data.attributes[Attribute.NodeClass].value.Value.Value)
        name = data.attributes[Attribute.BrowseName].value.Value.Value
        type_id = ua.NodeId()
        if node_class in (ua.NodeClass.Object, ua.NodeClass.Variable):
            types = (
                r.NodeId for r in data.references if r.IsForward and r.ReferenceTypeId == _HAS_TYPE
            )
            type_id = next(types, type_id)
        return Node(node_id, node_class, name, type_id, references, attributes)
