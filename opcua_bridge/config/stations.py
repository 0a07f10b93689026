"""One station's settings and catalog."""

from dataclasses import replace
from pathlib import Path

from opcua_bridge.config.fields import listed
from opcua_bridge.config.problems import Problems, Unreadable
from opcua_bridge.config.schema import StationKeys, TagFileKeys, validate
from opcua_bridge.config.settings import Table
from opcua_bridge.config.tables import read_table
from opcua_bridge.config.tags import TagCollector
from opcua_bridge.config.tree import Node, Section, Text
from opcua_bridge.devices import device_for
from opcua_bridge.devices.device import Device
from opcua_bridge.model.address import Address, AddressSet
from opcua_bridge.model.catalog import Catalog
from opcua_bridge.model.settings import StationSettings
from opcua_bridge.model.tag import Tag

_BROWSED = ("words", "bits", "tags", "tag_files")
_ONLY_FOR_PANELS = (
    *_BROWSED,
    *("writable", "expose", "max_words", "retry_writes", "retain"),
    *("word_order", "byte_order", "encoding"),
)
_ONLY_FOR_METERS = ("firmware", "unit", "range", "history")


class StationReader:
    def __init__(self, folder: Path, problems: Problems) -> None:
        self.tables: list[Table] = []
        self._folder = folder
        self._problems = problems

    def read(self, node: Node, role: str) -> tuple[StationSettings, Catalog] | None:
        """None if the station lacks its name or number. Its tags are checked all the same."""
        given = validate(StationKeys, node, self._problems, nested=("tags", "tag_files"))
        if not isinstance(node, Section):
            return None
        keys = given or StationKeys.model_construct(name="", station=1)
        settings = StationSettings(
            keys.name,
            keys.station,
            keys.model,
            keys.firmware,
            keys.max_words,
            hold=keys.on_failure == "hold",
            retry_writes=keys.retry_writes,
            retain=keys.retain,
            range=keys.range,
        )
        device = device_for(settings)
        if given and ("model" in node) == ("model" in keys.model_fields_set):
            self._check_fit(node, keys, device, role)
        size = device.size if device.addressable else 0
        everything = not any(key in node for key in _BROWSED)
        words, bits = AddressSet(size, full=everything), AddressSet(size, full=everything)
        writable = AddressSet(size)
        if device.addressable:
            tags = self._panel_tags(node, keys, size, role)
            for key, addresses in (("words", words), ("bits", bits), ("writable", writable)):
                self._fill(addresses, node, keys, key, size)
        else:
            tags = {tag.name: _described(tag, keys) for tag in device.tags}
        only = keys.expose == "listed"
        catalog = Catalog(
            size, tags, words, bits, writable, not everything, only, keys.poll_ms / 1000
        )
        return (settings, catalog) if given else None

    def _check_fit(self, node: Section, keys: StationKeys, device: Device, role: str) -> None:
        def refuse(key: str, message: str) -> None:
            self._problems.add(node.at(key), message)

        for key in _ONLY_FOR_METERS if device.addressable else _ONLY_FOR_PANELS:
            if key in node:
                hint = "; put it on a tag" if key in _ONLY_FOR_METERS[1:] else "; remove it"
                refuse(key, f"`{key}` is not for a station of model {keys.model}{hint}")
        if keys.station not in device.numbers:
            first, last = device.numbers[0], device.numbers[-1]
            refuse("station", f"model {keys.model} has station numbers {first} to {last}")
        if keys.name.lower() == "lines":
            refuse("name", "Lines is the folder of the lines' diagnostics; rename this station")
        if role != "master" and not device.addressable:
            refuse("model", f"model {keys.model} needs a line with `role: master`")
        if keys.retain and role != "slave":
            refuse("retain", "`retain` is only for a line with `role: slave`")
        if keys.writable and role == "listen":
            refuse("writable", "a line with `role: listen` never writes; remove `writable`")
        if keys.expose == "listed" and not any(key in node for key in _BROWSED):
            refuse("expose", "nothing is listed; add `words`, `bits` or `tags`")

    def _fill(
        self, addresses: AddressSet, node: Section, keys: StationKeys, key: str, size: int
    ) -> None:
        for ends, item in zip(getattr(keys, key), listed(node.get(key)), strict=False):
            first, last = ends or (Address(0), Address(size - 1))
            if last.word >= size:
                self._problems.add(
                    item.place,
                    f"{key}: {last} is past the last word of model {keys.model}, "
                    f"which is {Address(size - 1)}",
                )
            elif key == "words" and first.bit is not None:
                self._problems.add(item.place, f"words: {first} is a bit; list it under `bits`")
            else:
                addresses.add(first, last)

    def _panel_tags(self, node: Section, keys: StationKeys, size: int, role: str) -> dict[str, Tag]:
        collector = TagCollector(keys, size, role == "listen", self._problems)
        for tag in listed(node.get("tags")):
            collector.add(tag)
        for entry in listed(node.get("tag_files")):
            if isinstance(entry, Text):
                entry, path = Section(entry.place), entry
                entry["path"] = path
            if table := validate(TagFileKeys, entry, self._problems):
                self._add_table(table, entry, collector)
        return collector.tags

    def _add_table(self, table: TagFileKeys, entry: Section, collector: TagCollector) -> None:
        path = self._folder / table.path.replace("\\", "/")
        before = len(collector.tags)
        try:
            for row in read_table(path, table, self._problems):
                if table.access == "ro":
                    row.pop("access", None)
                collector.add(row)
        except Unreadable as error:
            if error.place.line:
                self._problems.add(error.place, str(error))
            else:
                self._problems.add(entry.place, f"{error.place} {error}")
        tags = list(collector.tags.values())[before:]
        self.tables.append(Table(path, len(tags), sum(tag.writable for tag in tags)))


def _described(tag: Tag, keys: StationKeys) -> Tag:
    """A meter's `unit`, `range` and `history` are those of its readings."""
    if tag.codec.kind != "Double":
        return tag
    return replace(tag, unit=keys.unit, range=keys.range, history=keys.history)
