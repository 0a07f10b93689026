"""A station's tags: what each set of keys means, and whether the names go together."""

from fractions import Fraction

from opcua_bridge.config.problems import Place, Problems
from opcua_bridge.config.schema import StationKeys, TagKeys, validate
from opcua_bridge.config.tree import Node, Section
from opcua_bridge.devices.device import Device
from opcua_bridge.model.address import Address
from opcua_bridge.model.codecs import NUMBER_TYPES, Bits, Codec, Numbers, Scaling, Texts
from opcua_bridge.model.reading import Span
from opcua_bridge.model.tag import Tag

_RESERVED = ("Diagnostics", "Words")
_ONLY_FOR_NUMBERS = ("scale", "offset", "range", "unit")


class TagCollector:
    def __init__(
        self, station: StationKeys, device: Device, listening: bool, problems: Problems
    ) -> None:
        self.tags: dict[str, Tag] = {}
        self._station = station
        self._device = device
        self._addresses = device.addresses
        self._listening = listening
        self._problems = problems
        self._places: dict[str, Place] = {}
        self._folders: dict[str, Place] = {}

    def add(self, node: Node) -> None:
        keys = validate(TagKeys, node, self._problems)
        if not keys or not isinstance(node, Section):
            return
        self._claim(keys.name, node.at("name"))
        try:
            address = self._addresses.parse(keys.address)
        except ValueError as error:
            self._problems.add(node.at("address"), f"address: {error}")
            return
        if "type" in node and not keys.type:
            return  # reported already, and guessing the type would add mistakes that are not there
        for key, message in self._mistakes(keys, address, node):
            self._problems.add(node.at(key), f"{keys.name}: {message}")
        span, codec = self._layout(keys, address)
        name, area = self._addresses.name, self._addresses.area(span.start)
        if not area or span.end > area.end:
            self._problems.add(
                node.at("address"),
                f"{keys.name} ends at {name(Address(span.end - 1))}, past the last word of model "
                f"{self._station.model}, which is "
                f"{name(Address((area.end if area else self._addresses.size) - 1))}",
            )
        elif span.unit > self._station.max_words:
            self._problems.add(
                node.at("type"), f"{keys.name} takes {span.unit} words; raise max_words to that"
            )
        poll = keys.poll_ms / 1000 if keys.poll_ms else None
        writable = keys.access == "rw"
        self.tags[keys.name] = Tag(
            name=keys.name,
            span=span,
            codec=codec,
            writable=writable,
            unit=keys.unit,
            range=keys.range,
            description=keys.description,
            history=keys.history,
            poll=poll,
        )

    def _mistakes(self, keys: TagKeys, address: Address, node: Section) -> list[tuple[str, str]]:
        type_, bit, name = _type(keys, address), address.bit, self._addresses.name(address)
        found = []
        if type_ == "bool" and bit is None:
            found.append(("address", f"a bool needs a bit, such as {name}.00"))
        if type_ != "bool" and bit is not None:
            found.append(("address", f"{name} is a bit, so its type can only be bool"))
        if type_ == "string" and "length" not in node:
            found.append(("type", "a string needs `length`, in bytes"))
        if type_ != "string":
            for key in ("length", "encoding", "byte_order"):
                if key in node:
                    hint = "; `count` makes an array" if key == "length" else ""
                    found.append((key, f"`{key}` is only for a string{hint}"))
        if type_ not in NUMBER_TYPES:
            found += [(k, f"`{k}` is only for numbers") for k in _ONLY_FOR_NUMBERS if k in node]
        if keys.access == "rw" and self._listening:
            found.append(("access", "a line with `role: listen` never writes; remove `access`"))
        return found

    def _layout(self, keys: TagKeys, address: Address) -> tuple[Span, Codec]:
        type_, count, station = _type(keys, address), keys.count or 1, self._station
        word, bit = address.word, address.bit or 0
        if type_ == "bool":
            return Span(word, (bit + count + 15) // 16), Bits(bit, keys.count)
        if type_ == "string":
            high_first = (keys.byte_order or station.byte_order) == "high_first"
            text = Texts(
                keys.length or 1, keys.count, keys.encoding or station.encoding, high_first
            )
            unit = text.words if text.words <= station.max_words else 1
            return Span(word, text.words * count, unit if keys.count else 1), text
        number, scaling = NUMBER_TYPES[type_], None
        if keys.scale is not None or keys.offset is not None:
            scaling = Scaling.of(keys.scale or Fraction(1), keys.offset or Fraction(0))
        high_first = (keys.word_order or station.word_order) == "high_first"
        span = Span(word, number.words * count, number.words)
        return span, Numbers(number, keys.count, high_first, scaling)

    def _claim(self, name: str, place: Place) -> None:
        parts = name.split(".")
        folders = [".".join(parts[:depth]) for depth in range(1, len(parts))]
        if parts[0] in _RESERVED:
            self._problems.add(place, f"every station has its own {parts[0]}; rename this tag")
        elif self._addresses.named(parts[0]):
            self._problems.add(
                place,
                f"the name {name} reads like an address, and the word {parts[0]} has that "
                "NodeId; rename this tag",
            )
        elif name in self._places:
            self._problems.add(
                place, f"{name} is already a tag at {self._places[name]}; rename one"
            )
        elif name in self._folders:
            self._problems.add(
                place, f"{name} is a folder at {self._folders[name]}, so it cannot be a tag too"
            )
        for folder in folders:
            self._folders.setdefault(folder, place)
            if folder in self._places:
                self._problems.add(
                    place,
                    f"{folder} is a tag at {self._places[folder]}, so it cannot be a folder too",
                )
        self._places.setdefault(name, place)


def _type(keys: TagKeys, address: Address) -> str:
    return keys.type or ("uint16" if address.bit is None else "bool")
