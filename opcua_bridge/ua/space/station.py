"""The nodes under one station: its folders, tags, words, alarms and diagnostics.

In this module a `name` is what a NodeId has after the station's name, such as Oven.Heat. A `path`
is the whole of it, such as Press1.Oven.Heat.
"""

import re
from collections.abc import Iterator
from dataclasses import replace

from asyncua import ua

from opcua_bridge.model.address import Address
from opcua_bridge.model.catalog import OFFLINE_ALARM, Catalog
from opcua_bridge.model.events import AlarmState
from opcua_bridge.model.plant import Plant
from opcua_bridge.model.reading import Quality
from opcua_bridge.model.tag import Tag
from opcua_bridge.ua import limits
from opcua_bridge.ua.space import conditions, historical_access, types
from opcua_bridge.ua.space.data_access import (
    properties,
    property_attributes,
    tag_attributes,
    value_as_text_tag,
    variable_type,
)
from opcua_bridge.ua.space.historical_access import CONFIGURATION, HAS_CONFIGURATION
from opcua_bridge.ua.space.instance import Instance, object_attributes
from opcua_bridge.ua.space.node import (
    FOLDER,
    HAS_COMPONENT,
    HAS_CONDITION,
    HAS_EVENT_SOURCE,
    HAS_NOTIFIER,
    HAS_PROPERTY,
    ORGANIZES,
    PLANT,
    Attribute,
    Ids,
    Node,
    Reference,
    Typed,
)
from opcua_bridge.ua.space.paths import (
    PathLink,
    health_object,
    links_under,
    node_references,
    object_node,
    plant_id,
)
from opcua_bridge.ua.space.template_types import type_of_station
from opcua_bridge.ua.stack.standard import TYPES

# It is a property of the station. Its NodeId is under Diagnostics, where no tag can take it.
EVENT_FILTER = "Diagnostics.HistoricalEventFilter"

_END_OF_ALARM_NAME = re.compile(r"\.Alarm(?=\.|$)")


def event_notifier(plant: Plant) -> int:
    """Return the EventNotifier attribute of a station, and of the Server object."""
    bits = ua.EventNotifierType.SubscribeToEvents
    if plant.keeps_events:
        bits |= ua.EventNotifierType.HistoryRead
    return int(bits)


class StationNodes:
    def __init__(self, plant: Plant, station_name: str) -> None:
        entry = plant.stations[station_name]
        self._plant = plant
        self._station_name = station_name
        self._station = entry.station
        self._catalog = entry.catalog

    def find(self, name: str) -> Node | None:
        """Make the node of this name, or the station itself for "". Return None if it has none."""
        path = self._path(name)
        first, _, _ = name.partition(".")
        tag = self._catalog.find(name)
        if tag:
            return self._tag_node(tag)
        if not name:
            return self._station_node()
        if name in self._catalog.folders:
            return self._folder_node(name)
        if name == "Words":
            return self._words_node()
        if first == "Words":
            return self._word_folder_node(name)
        alarm = self._enclosing_alarm(name)
        if alarm:
            return self._condition(alarm).find(path)
        if name == EVENT_FILTER and self._plant.keeps_events:
            station_id = plant_id(self._station_name)
            return historical_access.event_filter_property(plant_id(path), station_id)
        if first == "Diagnostics":
            return self._diagnostics().find(path)
        return self._find_under_tag(name)

    def _path(self, name: str) -> str:
        return f"{self._station_name}.{name}"

    def _station_node(self) -> Node:
        alarms = self._catalog.alarms
        node = object_node(
            self._station_name, type_of_station(self._catalog), ORGANIZES, self._station_children
        )
        tree_references = node.references

        def references() -> Iterator[Reference]:
            yield from tree_references()
            if self._plant.keeps_events:
                yield Reference(HAS_PROPERTY, True, plant_id(self._path(EVENT_FILTER)))
            if alarms:
                yield Reference(HAS_NOTIFIER, False, ua.NodeId(Ids.Server))
            if OFFLINE_ALARM in alarms:
                yield Reference(HAS_CONDITION, True, plant_id(self._path(OFFLINE_ALARM)))
            for alarm in alarms:
                if alarm != OFFLINE_ALARM:
                    source = conditions.source_of(self._path(alarm))
                    yield Reference(HAS_EVENT_SOURCE, True, plant_id(source))

        node.references = references
        node.attributes = lambda: object_attributes(event_notifier(self._plant))
        return node

    def _station_children(self) -> Iterator[PathLink]:
        yield PathLink(HAS_COMPONENT, self._path("Diagnostics"))
        if any(_word_folder_names(self._catalog)):
            yield PathLink(HAS_COMPONENT, self._path("Words"))
        yield from self._folder_children("")

    def _folder_node(self, folder: str) -> Node:
        node = object_node(
            self._path(folder), FOLDER, HAS_COMPONENT, lambda: self._folder_children(folder)
        )
        # A folder that the station's type declares has its browse name in the types' namespace.
        declaration = types.declaration(self._catalog.ua_type, folder)
        if declaration:
            node.name = declaration.name
        return node

    def _folder_children(self, folder: str) -> Iterator[PathLink]:
        for name in self._catalog.folders[folder]:
            yield PathLink(HAS_COMPONENT, self._path(name))
            # An object cannot be part of a variable, so a tag's alarm stands beside the tag.
            alarm = f"{name}.Alarm"
            if alarm in self._catalog.alarms:
                yield PathLink(HAS_COMPONENT, self._path(alarm))

    def _diagnostics(self) -> Instance:
        name = ua.QualifiedName("Diagnostics", TYPES)
        health = self._station.health
        diagnostics = health_object(self._station_name, name, "StationDiagnosticsType", health)
        if OFFLINE_ALARM not in self._catalog.alarms:
            return diagnostics
        to_alarm = Reference(HAS_COMPONENT, True, plant_id(self._path(OFFLINE_ALARM)))
        return replace(diagnostics, other_references=[to_alarm])

    def _enclosing_alarm(self, name: str) -> str | None:
        """Return the alarm that has this name, or of which this names a part."""
        for match in _END_OF_ALARM_NAME.finditer(name):
            alarm = name[: match.end()]
            if alarm in self._catalog.alarms:
                return alarm
        return None

    def _condition(self, alarm: str) -> Instance:
        path = self._path(alarm)
        settings = self._catalog.alarms[alarm]
        initial_state = AlarmState(
            id="",
            time=0.0,
            name=path,
            limits=settings.limits,
            severity=settings.severity,
            message="",
            quality=Quality.BadWaitingForInitialData,
        )

        def state() -> AlarmState:
            return self._plant.alarms.get(path, initial_state)

        parent, _, browse_name = path.rpartition(".")
        if alarm != OFFLINE_ALARM:
            # It stands beside its tag: Press1.Oven.Heat.Alarm is Heat.Alarm in Press1.Oven.
            parent, _, tag_name = parent.rpartition(".")
            browse_name = f"{tag_name}.{browse_name}"
        source = plant_id(conditions.source_of(path))
        return Instance(
            id=plant_id(path),
            name=ua.QualifiedName(browse_name, PLANT),
            type=conditions.condition_type(initial_state).Identifier,
            parent=Reference(HAS_COMPONENT, False, plant_id(parent)),
            other_references=[Reference(HAS_CONDITION, False, source)],
            values=lambda: conditions.ConditionValues(state()),
            status=lambda part: conditions.status_of_part(state(), part),
        )

    def _words_node(self) -> Node | None:
        """Make the Words folder, unless the station has no words to browse."""
        if not any(_word_folder_names(self._catalog)):
            return None

        def children() -> Iterator[PathLink]:
            return links_under(self._station_name, ORGANIZES, _word_folder_names(self._catalog))

        node = object_node(self._path("Words"), FOLDER, HAS_COMPONENT, children)
        node.name = ua.QualifiedName("Words", TYPES)
        return node

    def _word_folder_node(self, name: str) -> Node | None:
        """Make a folder such as Words.D0100-D0199, if the name is exactly that of one."""
        catalog = self._catalog
        first_name, _, _ = name.removeprefix("Words.").partition("-")
        first = catalog.addresses.named(first_name)
        if not first:
            return None
        folder = catalog.word_folder(first.word)
        words = list(catalog.browsable_words(folder.words.start, folder.words.stop))
        if name != folder.name or not words:
            return None
        names = [catalog.addresses.name(Address(word)) for word in words]

        def children() -> Iterator[PathLink]:
            return links_under(self._station_name, ORGANIZES, names)

        return object_node(self._path(name), FOLDER, ORGANIZES, children)

    def _tag_node(self, tag: Tag) -> Node:
        """Make the variable of a named tag, or of a plain address such as D0100 or D0100.03."""
        declaration = None
        if tag.name in self._catalog.tags:
            declaration = types.declaration(self._catalog.ua_type, tag.name)
            type_id = ua.NodeId(variable_type(tag))
            _, _, last_name = tag.name.rpartition(".")
            name = declaration.name if declaration else ua.QualifiedName(last_name, PLANT)
        else:
            type_id = ua.NodeId(Ids.BaseDataVariableType)
            name = ua.QualifiedName(tag.name, PLANT)
        return Node(
            id=plant_id(self._path(tag.name)),
            node_class=ua.NodeClass.Variable,
            name=name,
            type=type_id,
            references=lambda: self._tag_references(tag, type_id),
            attributes=lambda: self._tag_attributes(tag, declaration),
            tag=tag,
            atomic=tag.span.length <= self._station.settings.max_words,
        )

    def _tag_references(self, tag: Tag, type_id: ua.NodeId) -> Iterator[Reference]:
        yield from node_references(type_id, self._tag_parent(tag), self._tag_children(tag))
        alarm = f"{tag.name}.Alarm"
        if alarm in self._catalog.alarms:
            yield Reference(HAS_CONDITION, True, plant_id(self._path(alarm)))
            yield Reference(HAS_EVENT_SOURCE, False, plant_id(self._station_name))

    def _tag_parent(self, tag: Tag) -> PathLink | None:
        """Return the link to a tag's parent. An address that cannot be browsed to has none."""
        if tag.name not in self._catalog.tags:
            address = self._catalog.address_of(tag)
            if not self._catalog.browsable(address):
                return None
            if address.bit is None:
                folder = self._catalog.word_folder(address.word)
                return PathLink(ORGANIZES, self._path(folder.name))
        parent, _, _ = self._path(tag.name).rpartition(".")
        return PathLink(HAS_COMPONENT, parent)

    def _tag_children(self, tag: Tag) -> Iterator[PathLink]:
        path = self._path(tag.name)
        address = self._catalog.address_of(tag)
        if tag.name in self._catalog.tags:
            yield from links_under(path, HAS_PROPERTY, properties(tag))
        elif address.bit is None:
            for bit in self._catalog.bits.bits(address.word):
                yield PathLink(HAS_COMPONENT, f"{path}.{bit:02}")
        if tag.history:
            yield PathLink(HAS_CONFIGURATION, f"{path}.{CONFIGURATION}")

    def _tag_attributes(self, tag: Tag, declaration: Node | None) -> dict[int, Typed]:
        attributes = tag_attributes(tag)
        if declaration:
            attributes[Attribute.Description] = declaration.attributes()[Attribute.Description]
        if self._station.polled:
            shortest_ms = limits.SHORTEST_INTERVAL * 1000
            attributes[Attribute.MinimumSamplingInterval] = Typed("Double", shortest_ms)
        return attributes

    def _find_under_tag(self, name: str) -> Node | None:
        """Make a part of a tag's HA Configuration, or one of a tag's properties."""
        tag_name, _, _ = name.rpartition(f".{CONFIGURATION}")
        tag = self._catalog.tags.get(tag_name)
        if tag and tag.history:
            configuration = historical_access.configuration(plant_id(self._path(tag.name)))
            return configuration.find(self._path(name))
        return self._property_node(name)

    def _property_node(self, name: str) -> Node | None:
        tag_name, _, browse_name = name.rpartition(".")
        tag = self._catalog.tags.get(tag_name)
        if not tag:
            return None
        found = properties(tag).get(browse_name)
        if found is None:
            return None
        type_id = ua.NodeId(Ids.PropertyType)
        parent = PathLink(HAS_PROPERTY, self._path(tag_name))
        return Node(
            id=plant_id(self._path(name)),
            node_class=ua.NodeClass.Variable,
            name=ua.QualifiedName(browse_name),
            type=type_id,
            references=lambda: node_references(type_id, parent, children=()),
            attributes=lambda: property_attributes(found),
            tag=value_as_text_tag(self._catalog, name),
        )


def _word_folder_names(catalog: Catalog) -> Iterator[str]:
    """Yield the name of each folder that has a word to browse."""
    word = next(catalog.browsable_words(0), None)
    while word is not None:
        folder = catalog.word_folder(word)
        yield folder.name
        word = next(catalog.browsable_words(folder.words.stop), None)
