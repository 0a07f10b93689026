"""What a name means, as it is typed on the command line."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from opcua_bridge.config import Config
from opcua_bridge.config.problems import suggest
from opcua_bridge.model.address import BITS_A_WORD, Address
from opcua_bridge.model.catalog import Catalog
from opcua_bridge.model.codecs import HIGH_WORD_FIRST, NUMBER_TYPES, Numbers, Texts
from opcua_bridge.model.errors import InputError
from opcua_bridge.model.reading import Span
from opcua_bridge.model.tag import Tag

MOST_IN_RANGE = 10_000

_RANGE = re.compile(r"[A-Za-z:]*[0-9][\w.]*(-|~|\.\.)[A-Za-z:]*[0-9][\w.]*")
_TEXT_WORDS = 4  # `--as string` shows this many words.
_NEIGHBOUR_TYPES = ["uint16", "int32", "float32"]
_TOO_MANY_TO_SUGGEST = 1000


class StationTag(NamedTuple):
    """A tag, a word or a bit, with the name of its station."""

    station: str
    tag: Tag

    def __str__(self) -> str:
        return f"{self.station}.{self.tag.name}"


def find(config: Config, typed: str) -> StationTag:
    """Look up a name such as Press1.Heat or Press1.D100. Raises InputError.

    It is spelt as in the NodeId, but an address may have any spelling, and the name of a sole
    station may be left out.
    """
    station, rest = _split(config, typed)
    catalog = config.catalogs[station]
    if rest in catalog.tags:
        return StationTag(station, catalog.tags[rest])
    try:
        address = catalog.addresses.parse(rest)
    except ValueError:
        hint = _hint(rest, catalog)
        raise InputError(f"{typed}: {station} has no such tag or address; {hint}") from None
    tag = catalog.at(address)
    if not tag:
        raise InputError(
            f"{typed}: {catalog.addresses.name(address)} is past the end of {station}, or "
            "hidden by `expose: listed`"
        )
    return StationTag(station, tag)


def find_all(config: Config, names: Iterable[str]) -> list[StationTag]:
    """Look up names as `find` does, and ranges such as Press1.D0200-D0219. Raises InputError."""
    found = []
    for typed in names:
        station, rest = _split(config, typed)
        catalog = config.catalogs[station]
        if rest in catalog.tags or not _RANGE.fullmatch(rest):
            found.append(find(config, typed))
            continue
        try:
            found += [StationTag(station, tag) for tag in _tags_in_range(catalog, rest)]
        except ValueError as error:
            raise InputError(f"{typed}: {error}") from None
    return found


def plain_name(typed: str) -> str:
    """Even out a typed name's accents, and drop what a pasted NodeId has in front."""
    return unicodedata.normalize("NFC", typed).removeprefix("ns=2;s=")


def _split(config: Config, typed: str) -> tuple[str, str]:
    """Return the station's name, and what follows it."""
    name = plain_name(typed)
    station, _, rest = name.partition(".")
    if station in config.catalogs:
        return station, rest
    if len(config.catalogs) > 1:
        advice = suggest(station, config.catalogs)
        raise InputError(f"{typed}: there is no station {station}; {advice}")
    return next(iter(config.catalogs)), name


def _tags_in_range(catalog: Catalog, text: str) -> list[Tag]:
    """What is hidden or write-only is left out. Raises ValueError."""
    addresses = catalog.addresses
    first, last = addresses.parse_range(text)
    area = addresses.area(first.word)
    if not area or last.word >= area.end:
        end = area.end if area else addresses.size
        raise ValueError(f"it reaches past {addresses.name(Address(end - 1))}")
    words = range(first.word, last.word + 1)
    each_word: Sequence[int | None] = [None] if first.bit is None else range(BITS_A_WORD)
    if len(words) * len(each_word) > MOST_IN_RANGE:
        raise ValueError(f"a range has at most {MOST_IN_RANGE:,} words or bits")
    wanted = [Address(word, bit) for word in words for bit in each_word]
    if first.bit is not None:
        wanted = [address for address in wanted if first <= address <= last]
    tags = [tag for tag in map(catalog.at, wanted) if tag and tag.readable]
    if not tags:
        raise ValueError("all of it is write-only, or hidden by `expose: listed`")
    return tags


def _hint(typed: str, catalog: Catalog) -> str:
    options = list(catalog.tags)
    if catalog.addresses.example:
        options.append(catalog.addresses.example)
    if len(options) >= _TOO_MANY_TO_SUGGEST:
        return "see `opcua-bridge check`"
    return suggest(typed, options)


def retyped(config: Config, target: StationTag, type_: str) -> Iterator[StationTag]:
    """Yield a tag for each byte order of this type. With `all`, do so for every type.

    A Modbus address is often off by one, so `all` also shows its neighbours in the usual types.
    """
    start = target.tag.value_span.start
    addresses = config.catalogs[target.station].addresses
    area = addresses.area(start)
    if not area or area.holds_bits:
        raise InputError(f"{target}: --as is for words that have an address")
    types_at = {start: [*NUMBER_TYPES, "string"] if type_ == "all" else [type_]}
    is_modbus = bool(addresses.orders)
    if type_ == "all" and is_modbus:
        types_at[start - 1] = _NEIGHBOUR_TYPES
        types_at[start + 1] = _NEIGHBOUR_TYPES
    for word, types in sorted(types_at.items()):
        for each_type in types:
            for span, codec in _layouts(word, each_type, addresses.orders):
                if area.start <= span.start and span.end <= area.end:
                    tag = Tag(addresses.name(Address(word)), span, codec)
                    yield StationTag(target.station, tag)


def _layouts(word: int, type_: str, orders: Sequence[str]) -> list[tuple[Span, Numbers | Texts]]:
    """List each way in which a value of this type could begin at this word."""
    if type_ == "string":
        span = Span(word, _TEXT_WORDS)
        return [(span, Texts(2 * _TEXT_WORDS, high_first=high)) for high in (False, True)]
    number = NUMBER_TYPES[type_]
    if orders:
        codecs = [
            Numbers(number, high_first=order in HIGH_WORD_FIRST, order=order) for order in orders
        ]
    else:
        codecs = [Numbers(number, high_first=high) for high in (False, True)]
    if number.words == 1:
        # The orders are listed in pairs that differ only in the order of words. With a single
        # word both mean the same, so the first of each pair is enough.
        codecs = codecs[::2]
    return [(Span(word, number.words, unit=number.words), codec) for codec in codecs]
