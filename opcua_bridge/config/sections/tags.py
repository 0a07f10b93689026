"""A station's tags: what each set of keys means, and whether the names go together."""

from dataclasses import replace
from fractions import Fraction

from opcua_bridge.config.problems import Place, Problems
from opcua_bridge.config.schema import AlarmKeys, StationKeys, TagKeys, validate
from opcua_bridge.config.sections import meanings
from opcua_bridge.config.tables.kepware import KepwareRow
from opcua_bridge.config.tree import Node, Section
from opcua_bridge.devices.device import Device
from opcua_bridge.model.address import Address
from opcua_bridge.model.codecs import (
    HIGH_WORD_FIRST,
    NUMBER_TYPES,
    SWAPPED,
    BitField,
    Bits,
    Codec,
    Coils,
    Numbers,
    Scaling,
    Texts,
)
from opcua_bridge.model.reading import Span
from opcua_bridge.model.tag import Tag

_RESERVED = ("Diagnostics", "Words")
_ONLY_FOR_NUMBERS = ("scale", "offset", "range", "unit", "invalid")


def with_alarm(tag: Tag, node: Section, problems: Problems) -> Tag:
    if "alarm" not in node or not (keys := validate(AlarmKeys, node["alarm"], problems)):
        return tag
    try:
        if keys.model_fields_set == node["alarm"].keys():  # else a mistake is reported already
            return replace(tag, alarm=meanings.alarm(keys, tag))
    except ValueError as error:
        problems.add(node.at("alarm"), f"{tag.name}: `alarm` {error}")
    return tag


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

    def add(self, node: Node, order_stated: bool = True) -> None:
        keys = validate(TagKeys, node, self._problems, nested=("alarm",))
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
        area = self._addresses.area(address.word)
        is_bit = (address.bit is not None and "width" not in node) or (area and area.holds_bits)
        keys.type = keys.type or ("bool" if is_bit else "uint16")
        wide = keys.type in NUMBER_TYPES and NUMBER_TYPES[keys.type].words > 1
        unsaid = isinstance(node, KepwareRow) and not (order_stated or keys.order)
        if wide and unsaid and self._addresses.orders:
            self._problems.add(
                node.at("type"),
                f"{keys.name}: Kepware's export does not say in which order the words of a number "
                "come. Give the station `order`: CDAB if First Word Low was on, as it is by "
                "default, and else ABCD",
            )
        for key, message in self._mistakes(keys, address, node):
            self._problems.add(node.at(key), f"{keys.name}: {message}")
        span, codec = self._layout(keys, address)
        if keys.invalid and isinstance(codec, Numbers | BitField):
            codec = self._with_invalid(codec, keys, node)
        name = self._addresses.name
        if not area or span.end > area.end:
            self._problems.add(
                node.at("address"),
                f"{keys.name} ends at {name(Address(span.end - 1))}, past the last word of model "
                f"{self._station.model}, which is "
                f"{name(Address((area.end if area else self._addresses.size) - 1))}",
            )
        elif span.unit > self._device.max_words:
            self._problems.add(
                node.at("type"), f"{keys.name} takes {span.unit} words; raise max_words to that"
            )
        poll = keys.poll_ms / 1000 if keys.poll_ms else None
        writable = keys.access == "rw"
        tag = Tag(
            name=keys.name,
            span=span,
            codec=codec,
            writable=writable,
            unit=keys.unit,
            range=keys.range,
            description=keys.description,
            history=keys.history,
            poll=poll,
            states=keys.states,
            clamp=keys.clamp or "",
            publish=keys.publish,
        )
        try:
            if tag.states:
                meanings.check_states(tag)
        except ValueError as error:
            self._problems.add(node.at("states"), f"{tag.name}: `states` {error}")
        self.tags[tag.name] = with_alarm(tag, node, self._problems)

    def _with_invalid(self, codec: Numbers | BitField, keys: TagKeys, node: Section) -> Codec:
        number = codec if isinstance(codec, Numbers) else codec.number

        def having(number: Numbers) -> Numbers | BitField:
            return replace(codec, number=number) if isinstance(codec, BitField) else number

        try:
            values = meanings.invalid(keys.invalid, having(replace(number, scaling=None)))
        except ValueError as error:
            self._problems.add(node.at("invalid"), f"{keys.name}: invalid: {error}")
            return codec
        return having(replace(number, invalid=values))

    def _mistakes(self, keys: TagKeys, address: Address, node: Section) -> list[tuple[str, str]]:
        type_, name, found = keys.type, self._addresses.name(address), []
        area = self._addresses.area(address.word)
        bit = 0 if area and area.holds_bits else address.bit
        if area and area.read_only and keys.access == "rw":
            found.append(("access", f"{name} is in a table that can only be read"))
        for key in node.keys() & {"order", "word_order"} - self._device.keys:
            other = "order" if key == "word_order" else "word_order"
            found.append((key, f"`{key}` is not for model {self._station.model}; use `{other}`"))
        if type_ == "bool" and bit is None:
            found.append(("address", f"a bool needs a bit, such as {name}.00"))
        if keys.width:
            if type_ not in ("uint16", "int16") or keys.count or (area and area.holds_bits):
                found.append(("width", "`width` is for a single uint16 or int16 in a word"))
            elif (bit or 0) + keys.width > 16:
                found.append(("width", f"{keys.width} bits from {name} reach past the word's end"))
        elif type_ != "bool" and bit is not None and "width" not in node:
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
        scaled = keys.scale is not None or keys.offset is not None
        if keys.clamp and (keys.count or not (keys.range and scaled)):
            found.append(("clamp", "`clamp` is for a single scaled value that has a `range`"))
        if keys.access == "rw" and self._listening:
            found.append(("access", "a line with `role: listen` never writes; remove `access`"))
        return found

    def _layout(self, keys: TagKeys, address: Address) -> tuple[Span, Codec]:
        type_, count, station = keys.type or "", keys.count or 1, self._station
        order = (keys.order or station.order) if self._addresses.orders else ""
        word, bit = address.word, address.bit or 0
        if (area := self._addresses.area(word)) and area.holds_bits:
            return Span(word, count), Coils(keys.count)
        if type_ == "bool":
            return Span(word, (bit + count + 15) // 16), Bits(bit, keys.count)
        if type_ == "string":
            high_first = (keys.byte_order or station.byte_order) == "high_first"
            if order and not keys.byte_order:
                high_first = order not in SWAPPED
            encoding = keys.encoding or station.encoding
            text = Texts(keys.length or 1, keys.count, encoding, high_first, padded=bool(order))
            unit = text.words if text.words <= self._device.max_words else 1
            return Span(word, text.words * count, unit if keys.count else 1), text
        number, scaling = NUMBER_TYPES[type_], None
        if keys.scale is not None or keys.offset is not None:
            scaling = Scaling.of(keys.scale or Fraction(1), keys.offset or Fraction(0))
        if keys.width and number.words == 1:
            return Span(word), BitField(bit, keys.width, Numbers(number, scaling=scaling))
        high_first = (keys.word_order or station.word_order) == "high_first"
        high_first |= order in HIGH_WORD_FIRST
        span = Span(word, number.words * count, number.words)
        return span, Numbers(number, keys.count, high_first, scaling, order)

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
