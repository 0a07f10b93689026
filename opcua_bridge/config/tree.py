"""YAML as a tree of text that remembers its lines.

PyYAML's own conversions would read 0100 as 64, 100.10 as 100.1 and NO as False, and would let a
repeated key win silently. So every scalar stays text, and the schema converts it.
"""

from collections.abc import Iterator
from typing import Any

import yaml

from opcua_bridge.config.problems import Place, Problems, Unreadable

MAX_DEPTH = 20
MAX_NODES = 1_000_000  # with aliases expanded

_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class Text(str):
    place: Place


class Items(list[Any]):
    place: Place


class Section(dict[str, Any]):
    """A mapping whose keys are in lower case."""

    def __init__(self, place: Place) -> None:
        super().__init__()
        self.place = place
        self.keys_as_typed: dict[str, Text] = {}

    def at(self, key: str) -> Place:
        typed = self.keys_as_typed.get(key)
        return self.place if typed is None else typed.place


Node = Text | Items | Section


def located(value: str, place: Place) -> Text:
    text = Text(value)
    text.place = place
    return text


def parse_yaml(source: str, file: str, problems: Problems) -> Node:
    builder = _Builder(yaml.parse(source, _Loader), file, problems)
    try:
        return builder.document()
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        lines = source.split("\n")
        line = min(mark.line + 1 if mark else 1, len(lines))
        message = f"this is not valid YAML: {error.problem}"
        if error.context_mark and error.context_mark.line + 1 != line:
            message += f", in what begins on line {error.context_mark.line + 1}"
        raise Unreadable(Place(file, line), f"{message}; {_hint(lines[line - 1], error)}") from None
    except yaml.reader.ReaderError as error:
        before = source.encode()[: error.position] if _Loader is not yaml.SafeLoader else b""
        place = Place(file, (before.count(b"\n") or source.count("\n", 0, error.position)) + 1)
        raise Unreadable(place, "has a control character; is this a text file?") from None


def _hint(line: str, error: yaml.MarkedYAMLError) -> str:
    if "\t" in line:
        return "use spaces, not tabs"
    if "cannot start any token" in str(error.problem):
        return 'put quotes around text that starts with a sign, as in "%"'
    if "escape" in str(error.problem) or "hex" in str(error.problem):
        return "put a Windows path in 'single quotes'"
    return "check the indentation, the brackets and the space after each colon"


class _Builder:
    def __init__(self, events: Iterator[yaml.Event], file: str, problems: Problems) -> None:
        self._events = events
        self._file = file
        self._problems = problems
        self._anchors: dict[str, tuple[Node, int]] = {}
        self._nodes = 0

    def document(self) -> Node:
        found: Node = located("", Place(self._file, 1))
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                node = self._node(event, 0)
                if found and node:
                    raise Unreadable(node.place, "a second document begins; remove the ---")
                found = found or node
        return found

    def _node(self, event: Any, depth: int) -> Node:
        place, before = Place(self._file, event.start_mark.line + 1), self._nodes
        node: Node
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise Unreadable(place, f"*{event.anchor} has no &{event.anchor} above it")
            node, size = self._anchors[event.anchor]
            self._count(size, place)
            return node
        self._count(1, place)
        if depth > MAX_DEPTH:
            raise Unreadable(place, f"is nested deeper than the limit of {MAX_DEPTH}")
        if isinstance(event, yaml.ScalarEvent):
            node = located(event.value, place)
        elif isinstance(event, yaml.SequenceStartEvent):
            node = Items(self._children(depth))
            node.place = place
        else:
            node = self._section(place, self._children(depth))
        if event.anchor:
            self._anchors[event.anchor] = node, self._nodes - before
        return node

    def _children(self, depth: int) -> Iterator[Node]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield self._node(event, depth + 1)

    def _section(self, place: Place, children: Iterator[Node]) -> Section:
        section = Section(place)
        merged: list[Node] = []
        for typed, value in zip(children, children, strict=True):
            if not isinstance(typed, Text):
                self._problems.add(typed.place, "a key must be a plain word")
            elif typed == "<<":
                merged += value if isinstance(value, Items) else [value]
            elif (key := typed.strip().lower()) in section:
                self._problems.add(
                    typed.place, f"{key} is already given on line {section.at(key).line}; keep one"
                )
            else:
                section[key], section.keys_as_typed[key] = value, typed
        for base in merged:
            if not isinstance(base, Section):
                self._problems.add(place, "<< takes an alias of a set of keys")
                continue
            for key in base.keys() - section.keys():
                section[key], section.keys_as_typed[key] = base[key], base.keys_as_typed[key]
        return section

    def _count(self, nodes: int, place: Place) -> None:
        self._nodes += nodes
        if self._nodes > MAX_NODES:
            raise Unreadable(place, f"has more than the limit of {MAX_NODES:,} values")
