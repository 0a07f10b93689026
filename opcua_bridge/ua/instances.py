"""Namespace 2: the plant's nodes, each worked out from its NodeId. See docs/address-space.md."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from asyncua import ua

from opcua_bridge.model.address import Address
from opcua_bridge.model.catalog import Catalog
from opcua_bridge.model.plant import Entry, Plant
from opcua_bridge.model.tag import Tag
from opcua_bridge.ua import limits
from opcua_bridge.ua.nodes import PLANT, TYPES, Attribute, Ids, Node, Reference, Typed
from opcua_bridge.ua.units import unit_information

LINES = "Lines"
FOLDER_WORDS = 100

_OBJECTS = ua.NodeId(Ids.ObjectsFolder)
_ORGANIZES, _COMPONENT = ua.NodeId(Ids.Organizes), ua.NodeId(Ids.HasComponent)
_PROPERTY, _HAS_TYPE = ua.NodeId(Ids.HasProperty), ua.NodeId(Ids.HasTypeDefinition)
_FOLDER, _PLAIN = ua.NodeId(Ids.FolderType), ua.NodeId(Ids.BaseDataVariableType)
_PANEL, _METER = ua.NodeId("TopPanelType", TYPES), ua.NodeId("Mt4MeterType", TYPES)
_LINE = ua.NodeId("LineType", TYPES)
_WORD_FOLDER = re.compile(r"Words\.D(\d\d)00-D\d{4}", re.ASCII)

Link = tuple[Any, str]  # a reference type, and the path at its other end
Declared = Callable[[Any], Mapping[str, Node]]


def plant_id(path: str) -> Any:
    return ua.NodeId(path, PLANT) if path else _OBJECTS


class Instances:
    def __init__(self, plant: Plant, declared: Declared) -> None:
        """`declared` gives the children that a type or a part of one has in the NodeSet."""
        self._plant = plant
        self._declared = declared

    def top(self) -> Iterator[Reference]:
        return (Reference(_ORGANIZES, True, plant_id(n)) for n in (*self._plant.stations, LINES))

    def find(self, path: str) -> Node | None:
        head, dot, rest = path.partition(".")
        if dot and not rest:
            return None
        if head == LINES:
            return self._line(path, rest)
        if not (entry := self._plant.stations.get(head)):
            return None
        if tag := entry.catalog.find(rest):
            node: Node | None = self._tag(head, entry, tag)
        elif rest in entry.catalog.folders:
            node = self._folder(head, entry, rest)
        elif rest.partition(".")[0] == "Words":
            node = self._words(head, entry, rest)
        elif rest.partition(".")[0] == "Diagnostics":
            declaration = self._declared(_type_of(entry))["Diagnostics"]
            node = self._health(path, f"{head}.Diagnostics", declaration.type, entry.station.health)
            if node and rest == "Diagnostics":
                node.name = declaration.name
        else:
            node = _property(path, entry.catalog.tags.get(rest.rpartition(".")[0]))
        if node:
            node.station = head
        return node

    def _line(self, path: str, rest: str) -> Node | None:
        if not rest:
            lines = self._plant.lines
            return _object(path, _FOLDER, _ORGANIZES, lambda: _under(path, _COMPONENT, lines))
        name = rest.partition(".")[0]
        line = self._plant.lines.get(name)
        return self._health(path, f"{LINES}.{name}", _LINE, line.health) if line else None

    def _health(self, path: str, owner: str, type_id: Any, health: object) -> Node | None:
        """An instance of a type whose variables are the fields of `health`, or one of those."""
        variables = self._declared(type_id)
        if path == owner:
            return _object(path, type_id, _COMPONENT, lambda: _under(path, _COMPONENT, variables))
        if not (declaration := variables.get(path.removeprefix(f"{owner}."))):
            return None
        field = re.sub(r"(?<!^)(?=[A-Z])", "_", declaration.name.Name).lower()
        data_type = declaration.attributes()[Attribute.DataType].value.Identifier

        def value() -> Typed:
            held = getattr(health, field)
            if data_type == Ids.Duration:
                return Typed("Double", round(held * 1000, 2))
            return Typed(
                ua.VariantType(data_type).name, held % 2**32 if data_type == Ids.UInt32 else held
            )

        references = _references(declaration.type, (_COMPONENT, owner), tuple)
        return Node(
            plant_id(path),
            ua.NodeClass.Variable,
            declaration.name,
            declaration.type,
            references,
            declaration.attributes,
            computed=value,
        )

    def _folder(self, station: str, entry: Entry, folder: str) -> Node:
        catalog = entry.catalog

        def children() -> Iterator[Link]:
            if not folder:
                yield _COMPONENT, f"{station}.Diagnostics"
                if _any_words(catalog):
                    yield _COMPONENT, f"{station}.Words"
            yield from _under(station, _COMPONENT, catalog.folders[folder])

        if not folder:
            return _object(station, _type_of(entry), _ORGANIZES, children)
        node = _object(f"{station}.{folder}", _FOLDER, _COMPONENT, children)
        if declaration := self._declaration(entry, folder):
            node.name = declaration.name
        return node

    def _words(self, station: str, entry: Entry, rest: str) -> Node | None:
        catalog, path = entry.catalog, f"{station}.{rest}"
        if rest == "Words" and _any_words(catalog):
            starts = range(0, catalog.size, FOLDER_WORDS)
            folders = [_word_folder(catalog, at) for at in starts if _any_words(catalog, at)]
            node = _object(path, _FOLDER, _COMPONENT, lambda: _under(station, _ORGANIZES, folders))
            node.name = self._declared(_PANEL)["Words"].name
            return node
        start = int(match[1]) * FOLDER_WORDS if (match := _WORD_FOLDER.fullmatch(rest)) else -1
        if start < 0 or not _any_words(catalog, start) or rest != _word_folder(catalog, start):
            return None

        def words() -> Iterator[Link]:
            listed = catalog.browsable_words(start, start + FOLDER_WORDS)
            return _under(station, _ORGANIZES, (str(Address(word)) for word in listed))

        return _object(path, _FOLDER, _ORGANIZES, words)

    def _tag(self, station: str, entry: Entry, tag: Tag) -> Node:
        catalog, path, address = entry.catalog, f"{station}.{tag.name}", tag.address
        named = tag.name in catalog.tags
        declaration = self._declaration(entry, tag.name) if named else None
        parent: Link | None = _COMPONENT, path.rpartition(".")[0]
        if not named and not catalog.browsable(address):
            parent = None
        elif not named and address.bit is None:
            parent = _ORGANIZES, f"{station}.{_word_folder(catalog, address.word)}"

        def children() -> Iterable[Link]:
            if named:
                return _under(path, _PROPERTY, _properties(tag))
            bits = catalog.bits.bits(address.word) if address.bit is None else ()
            return _under(path, _COMPONENT, (f"{bit:02}" for bit in bits))

        def attributes() -> dict[int, Typed]:
            found = _variable(Ids.__dict__[tag.codec.kind], tag.codec.count, tag.description)
            if declaration:
                found[Attribute.Description] = declaration.attributes()[Attribute.Description]
            shortest = limits.SHORTEST_INTERVAL * 1000 * entry.station.polled
            return found | {Attribute.MinimumSamplingInterval: Typed("Double", shortest)}

        type_id = ua.NodeId(_data_access_type(tag)) if named else _PLAIN
        name = ua.QualifiedName(tag.name.rpartition(".")[2] if named else tag.name, PLANT)
        return Node(
            plant_id(path),
            ua.NodeClass.Variable,
            declaration.name if declaration else name,
            type_id,
            _references(type_id, parent, children),
            attributes,
            tag=tag,
        )

    def _declaration(self, entry: Entry, name: str) -> Node | None:
        node_id, found = _type_of(entry), None
        for part in name.split("."):
            if not (found := self._declared(node_id).get(part)):
                return None
            node_id = found.id
        return found


def _type_of(entry: Entry) -> Any:
    return _PANEL if entry.catalog.size else _METER


def _data_access_type(tag: Tag) -> int:
    return int(
        Ids.AnalogItemType if tag.range else Ids.AnalogUnitType if tag.unit else Ids.DataItemType
    )


def _properties(tag: Tag) -> dict[str, Any]:
    found = {"EURange": tag.range and ua.Range(*tag.range)}
    found["EngineeringUnits"] = tag.unit and unit_information(tag.unit)
    return {name: value for name, value in found.items() if value}


def _property(path: str, tag: Tag | None) -> Node | None:
    owner, _, name = path.rpartition(".")
    if not (value := tag and _properties(tag).get(name)):
        return None
    attributes = _variable(Ids.__dict__[type(value).__name__], None, "")
    attributes[Attribute.Value] = Typed("ExtensionObject", value)
    type_id = ua.NodeId(Ids.PropertyType)
    references = _references(type_id, (_PROPERTY, owner), tuple)
    return Node(
        plant_id(path),
        ua.NodeClass.Variable,
        ua.QualifiedName(name),
        type_id,
        references,
        attributes.copy,
    )


def _variable(data_type: int, count: int | None, description: str) -> dict[int, Typed]:
    return {
        Attribute.Description: Typed("LocalizedText", ua.LocalizedText(description or None)),
        Attribute.DataType: Typed("NodeId", ua.NodeId(data_type)),
        Attribute.ValueRank: Typed("Int32", 1 if count else -1),
        Attribute.ArrayDimensions: Typed("UInt32", [count] if count else None),
        Attribute.MinimumSamplingInterval: Typed("Double", 0.0),
    }


def _object(path: str, type_id: Any, link: Any, children: Callable[[], Iterable[Link]]) -> Node:
    parent, _, name = path.rpartition(".")
    attributes = {
        Attribute.Description: Typed("LocalizedText", ua.LocalizedText()),
        Attribute.EventNotifier: Typed("Byte", 0),
    }
    references = _references(type_id, (link, parent), children)
    name = ua.QualifiedName(name, PLANT)
    return Node(plant_id(path), ua.NodeClass.Object, name, type_id, references, attributes.copy)


def _references(
    type_id: Any, parent: Link | None, children: Callable[[], Iterable[Link]]
) -> Callable[[], Iterator[Reference]]:
    def references() -> Iterator[Reference]:
        yield Reference(_HAS_TYPE, True, type_id)
        if parent:
            yield Reference(parent[0], False, plant_id(parent[1]))
        for link, path in children():
            yield Reference(link, True, plant_id(path))

    return references


def _under(path: str, link: Any, names: Iterable[str]) -> Iterator[Link]:
    return ((link, f"{path}.{name}") for name in names)


def _any_words(catalog: Catalog, folder: int | None = None) -> bool:
    words = catalog.browsable_words(folder or 0, None if folder is None else folder + FOLDER_WORDS)
    return next(words, None) is not None


def _word_folder(catalog: Catalog, word: int) -> str:
    start = word - word % FOLDER_WORDS
    return f"Words.{Address(start)}-{Address(min(start + FOLDER_WORDS, catalog.size) - 1)}"
