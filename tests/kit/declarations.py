"""What each type declares, as asyncua's own server has the standard nodes and our NodeSet."""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from asyncua import Server, ua

from tests.kit.client import node

Ids = ua.ObjectIds

NODESET = Path(__file__).parents[2] / "nodesets" / "opcua-bridge.NodeSet2.xml"


class Part(NamedTuple):
    name: ua.QualifiedName
    link: ua.NodeId  # the type of the reference from its owner
    node_class: ua.NodeClass
    mandatory: bool
    data_type: ua.NodeId | None
    declarations: list[ua.NodeId]  # the nodes that say what parts it has in turn


class Declarations:
    _loaded = None

    @classmethod
    async def load(cls):
        """Loading takes over a second, so the tests of one process share the result."""
        if not cls._loaded:
            server = Server()
            await server.init()
            await server.register_namespace("urn:opcua-bridge:plant")  # The types then get index 3.
            await server.import_xml(NODESET)
            cls._loaded = cls(server.iserver.aspace)
        return cls._loaded

    def __init__(self, space):
        self._space = space
        self._lineages = {}

    def lineage(self, type_id):
        """Return the type and its supertypes, the most specific first."""
        if type_id not in self._lineages:
            self._lineages[type_id] = self._find_lineage(type_id)
        return self._lineages[type_id]

    def _find_lineage(self, type_id):
        supertypes = self._targets(type_id, Ids.HasSubtype, forward=False)
        if not supertypes:
            return [type_id]
        return [type_id, *self.lineage(supertypes[0])]

    def parts(self, declarations):
        """Return the parts that these nodes declare. Where two have one name, the first rules."""
        by_name = defaultdict(list)
        for declaration in declarations:
            for reference in self._space[declaration].references:
                if self._leads_to_part(reference):
                    by_name[reference.BrowseName.to_string()].append(reference)
        return [self._part(references) for references in by_name.values()]

    def variant_type(self, data_type):
        """Return the built-in type that carries this data type, or None if any may."""
        for each in self.lineage(data_type):
            if each == node(Ids.Enumeration):
                return ua.VariantType.Int32
            if each.Identifier < Ids.DataValue:
                return ua.VariantType(each.Identifier)
        return None

    def _leads_to_part(self, reference):
        if not reference.IsForward:
            return False
        if node(Ids.Aggregates) not in self.lineage(reference.ReferenceTypeId):
            return False
        return bool(self._targets(reference.NodeId, Ids.HasModellingRule))

    def _part(self, references):
        declarations = [each.NodeId for each in references]
        first = references[0]
        for type_id in self._targets(first.NodeId, Ids.HasTypeDefinition):
            declarations += self.lineage(type_id)
        rules = self._targets(first.NodeId, Ids.HasModellingRule)
        data_type = self._space.read_attribute_value(first.NodeId, ua.AttributeIds.DataType)
        return Part(
            name=first.BrowseName,
            link=first.ReferenceTypeId,
            node_class=first.NodeClass,
            mandatory=node(Ids.ModellingRule_Mandatory) in rules,
            data_type=data_type.Value.Value,
            declarations=declarations,
        )

    def _targets(self, source, link, forward=True):
        return [
            each.NodeId
            for each in self._space[source].references
            if each.ReferenceTypeId == node(link) and each.IsForward == forward
        ]
