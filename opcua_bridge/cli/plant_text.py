"""The lines of a plant as `check` prints them, from the records that `--json` has.

Unless everything is asked for, what is alike is shown once, and long lists are cut, so that even a
large plant fits a screen.
"""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from opcua_bridge.cli.output import print_table, printable

MOST_TAGS = 24  # rows, for the whole plant
LEAST_TAGS = 2  # rows that each kind of station gets all the same
MOST_REQUESTS = 16  # rows, for the whole plant
MOST_NAMES = 4  # in one heading

_TAG_COLUMNS = (
    "address",
    "wire_address",
    "access",
    "unit",
    "range",
    "states",
    "alarm",
    "description",
)

Record = dict[str, Any]


@dataclass
class _Group:
    """Stations of one line that differ only in their names and numbers."""

    stations: list[Record]
    tags: list[Record]  # those of the first station that are worth showing
    likeness: str = ""  # a sentence that stands for its other tags

    @property
    def first(self) -> Record:
        return self.stations[0]


def print_lines(lines: list[Record], templates: Mapping[str, str], *, everything: bool) -> None:
    """`templates` has the name of each station's template, or "" if it has none."""
    if everything:
        groups = [[_Group([each], each["tags"]) for each in line["stations"]] for line in lines]
    else:
        groups = [_alike(line["stations"], templates) for line in lines]
        _leave_out_repeats([group for of_line in groups for group in of_line], templates)
    with_tags = [group for of_line in groups for group in of_line if group.tags]
    most_tags = None
    if not everything and sum(len(group.tags) for group in with_tags) > MOST_TAGS:
        most_tags = max(LEAST_TAGS, MOST_TAGS // 2 // len(with_tags))
    shows_requests = everything or sum(len(line["requests"]) for line in lines) <= MOST_REQUESTS
    for line, of_line in zip(lines, groups, strict=True):
        print(printable("{name}: {port}, {serial}, {role}".format(**line)))
        for group in of_line:
            _print_group(group, templates[group.first["name"]], most_tags)
        if line["requests"]:
            _print_requests(line, shows_requests)
        print()


def _alike(stations: list[Record], templates: Mapping[str, str]) -> list[_Group]:
    groups: dict[tuple[str, str, str], _Group] = {}
    tags_as_text: dict[int, str] = {}  # Many stations may share one list of tags.
    for station in stations:
        tags = station["tags"]
        if id(tags) not in tags_as_text:
            tags_as_text[id(tags)] = json.dumps(_tags_by_name(station))
        settings = {key: station[key] for key in station if key not in ("name", "station", "tags")}
        likeness = templates[station["name"]], json.dumps(settings), tags_as_text[id(tags)]
        groups.setdefault(likeness, _Group([], tags)).stations.append(station)
    return list(groups.values())


def _tags_by_name(station: Record) -> dict[str, Record]:
    """Return its tags without the station's name."""
    return {tag["node_id"].partition(".")[2]: tag | {"node_id": None} for tag in station["tags"]}


def _leave_out_repeats(groups: list[_Group], templates: Mapping[str, str]) -> None:
    """Where a group is like an earlier one, or has its template, keep only the tags that differ."""
    earlier: dict[str, Record] = {}  # by its tags, and by its template
    for group in groups:
        tags = _tags_by_name(group.first)
        template = templates[group.first["name"]]
        likenesses = [json.dumps(tags), template] if template else [json.dumps(tags)]
        model = next((earlier[each] for each in likenesses if each in earlier), None)
        for each in likenesses:
            earlier.setdefault(each, group.first)
        if not model or not tags:
            continue
        its_tags = _tags_by_name(model)
        if not its_tags.keys() <= tags.keys():
            continue
        differs = [its_tags.get(name) != tag for name, tag in tags.items()]
        group.tags = [tag for tag, is_new in zip(group.tags, differs, strict=True) if is_new]
        ending = ", apart from these:" if group.tags else "."
        group.likeness = f"The tags are those of {model['name']}{ending}"


def _print_group(group: _Group, template: str, most_tags: int | None) -> None:
    first = group.first
    numbers = [station["station"] for station in group.stations]
    noun = "station" if len(numbers) == 1 else "stations"
    model = f"{first['model']}, template {template}" if template else first["model"]
    heading = f"{_names(group.stations)}: {noun} {_ranges(numbers)}, {model}"
    print(printable(f"  {heading}; browsable words: {first['browsable_words']}"))
    if not first["enabled"]:
        print("    It is out of service, so nothing is sent to it.")
    cycle_ms = first["whole_memory_ms"]
    if cycle_ms:
        print(
            f"    Only what clients ask for is polled. Cycle time for all of it: {cycle_ms:g} ms."
        )
    if group.likeness:
        print(printable(f"    {group.likeness}"))
    shown = group.tags[:most_tags]
    rows = (
        (tag["node_id"], tag["declared"] or tag["type"], *(tag[key] for key in _TAG_COLUMNS))
        for tag in shown
    )
    print_table(rows, indent="    ")
    if len(shown) < len(group.tags):
        print(f"    ... and {len(group.tags) - len(shown):,} more tags, which --all shows")


def _print_requests(line: Record, shows_each: bool) -> None:
    requests = line["requests"]
    if shows_each:
        print("  Requests, if clients subscribe to all that is listed:")
        rows = (
            (request["request"], f"every {request['interval_ms']} ms", f"{request['time_ms']} ms")
            for request in requests
        )
        print_table(rows, indent="    ")
    else:
        print(f"  Requests, if clients subscribe to all that is listed: {len(requests):,}")
    figures = f"Cycle time {line['cycle_ms']:g} ms, load {line['load']:.0%}"
    print(f"  {figures}, plus the time that the devices take to answer")


def _names(stations: list[Record]) -> str:
    """Write Oven1 to Oven20 for those that are named after consecutive numbers."""
    parts: list[str] = []
    for _, grouped in groupby(enumerate(stations), key=_run_of_name):
        run = [station["name"] for _, station in grouped]
        parts += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else run
    others = f" and others, {len(stations)} in all" if len(parts) > MOST_NAMES else ""
    return ", ".join(parts[:MOST_NAMES]) + others


def _run_of_name(placed: tuple[int, Record]) -> tuple[str, int]:
    """Return what stays the same while names count up."""
    place, station = placed
    match = re.fullmatch(r"(.*?)([0-9]{1,9})", station["name"])
    return (match[1], int(match[2]) - place) if match else (station["name"], 0)


def _ranges(numbers: list[int]) -> str:
    """Write 1-3, 7 for 1, 2, 3 and 7."""
    parts = []
    for _, grouped in groupby(enumerate(numbers), key=lambda placed: placed[1] - placed[0]):
        run = [number for _, number in grouped]
        parts.append(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]))
    return ", ".join(parts)
