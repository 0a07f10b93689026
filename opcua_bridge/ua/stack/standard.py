"""The specification's own nodes, taken from asyncua's list of them, and our types from their
NodeSet.

asyncua's own address space for them would take 40 MB, and half of the start.
"""

import functools
from collections import defaultdict
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from xml.etree.ElementTree import Element, fromstring

from asyncua import ua
from asyncua.server.standard_address_space import standard_address_space_services

TYPES = 3  # the index of our types' namespace

Key = int | str  # the identifier: a number in the specification's namespace, a text in ours
Link = tuple[int, bool, Key]  # the reference's type, whether it is forward, and its other end


@dataclass(slots=True)
class Declaration:
    node_class: ua.NodeClass
    name: ua.QualifiedName
    attributes: ua.NodeAttributes  # or its like for the node's class
    type: Key = 0


class StandardNodes:
    def __init__(self) -> None:
        self.nodes: dict[Key, Declaration] = {}
        self.links: dict[Key, list[Link]] = defaultdict(list)

    def add_nodes(self, items: list[ua.AddNodesItem]) -> None:
        """asyncua's list calls this, and `add_references`."""
        for item in items:
            key, type_ = item.RequestedNewNodeId.Identifier, item.TypeDefinition.Identifier
            self.nodes[key] = Declaration(item.NodeClass, item.BrowseName, item.NodeAttributes)
            if parent := item.ParentNodeId.Identifier:
                self._link(key, item.ReferenceTypeId.Identifier, False, parent)
            if type_:
                self._link(key, ua.ObjectIds.HasTypeDefinition, True, type_)

    def add_references(self, items: list[ua.AddReferencesItem]) -> None:
        for item in items:
            source, target = item.SourceNodeId.Identifier, item.TargetNodeId.Identifier
            self._link(source, item.ReferenceTypeId.Identifier, item.IsForward, target)

    def add_nodeset(self, xml: str) -> None:
        root = fromstring(xml)
        aliases = {each.attrib["Alias"]: each.text or "" for each in root.iterfind(".//{*}Alias")}

        def key(text: str) -> Key:
            text = aliases.get(text, text)
            return int(text[2:]) if text.startswith("i=") else text.partition(";s=")[2]

        for element in root.iterfind("*[@NodeId]"):
            source = key(element.attrib["NodeId"])
            self.nodes[source] = _declaration(element, key(element.get("DataType", "i=24")))
            for each in element.iterfind(".//{*}Reference"):
                link, forward = key(each.attrib["ReferenceType"]), each.get("IsForward") != "false"
                self._link(source, int(link), forward, key(each.text or ""))

    def _link(self, source: Key, link: int, forward: bool, target: Key) -> None:
        if not forward:
            source, target = target, source
        if link == ua.ObjectIds.HasTypeDefinition and source in self.nodes:
            self.nodes[source].type = target
        if (link, True, target) in self.links[source]:  # most are declared at both ends
            return
        self.links[source].append((link, True, target))
        if link not in (ua.ObjectIds.HasTypeDefinition, ua.ObjectIds.HasModellingRule):
            self.links[target].append((link, False, source))


def _declaration(element: Element, data_type: Key) -> Declaration:
    node_class = ua.NodeClass[element.tag.rpartition("}UA")[2]]
    prefix, _, name = element.attrib["BrowseName"].rpartition(":")
    attributes = getattr(ua, f"{node_class.name}Attributes")()
    attributes.Description = ua.LocalizedText(element.findtext("{*}Description"))
    if node_class == ua.NodeClass.Variable:
        attributes.DataType, attributes.ValueRank = ua.NodeId(data_type), -1
    elif node_class == ua.NodeClass.ObjectType:
        attributes.IsAbstract = element.get("IsAbstract") == "true"
    return Declaration(node_class, ua.QualifiedName(name, TYPES if prefix else 0), attributes)


def nodeset_xml() -> str:
    """A wheel has the folder inside the package; a clone has it at the top."""
    name = "nodesets/opcua-bridge.NodeSet2.xml"
    packaged = resources.files("opcua_bridge") / name
    return (packaged if packaged.is_file() else Path(__file__).parents[3] / name).read_text("utf-8")


@functools.cache
def standard_nodes() -> StandardNodes:
    """Never changed afterwards, so servers can share them."""
    nodes = StandardNodes()
    standard_address_space_services.create_standard_address_space_Services(nodes)
    nodes.add_nodeset(nodeset_xml())
    return nodes
