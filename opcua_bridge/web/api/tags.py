"""/api/tags: which tags there are. It asks nothing of any device."""

from aiohttp import web

from opcua_bridge.access.users import scope_of
from opcua_bridge.model.address import BITS_A_WORD, Address
from opcua_bridge.model.catalog import Catalog
from opcua_bridge.model.pacing import paced, paced_list
from opcua_bridge.model.tag import Tag
from opcua_bridge.web.api.request import (
    LARGEST_START,
    SHOWN,
    has_all,
    number_in,
    search_terms,
    station_of,
)
from opcua_bridge.web.visitor import user_of

MOST_TAGS = 2000


async def list_tags(request: web.Request) -> web.Response:
    """Answer with one page of the tags of a station, or of all stations if the query names none.

    With no search, a station's browsable words follow its tags.
    """
    start = number_in(request, "start", LARGEST_START)
    count = number_in(request, "count", MOST_TAGS) or MOST_TAGS
    terms = search_terms(request)
    if "station" in request.query:
        entries = [station_of(request)]
    else:
        stations = request.app[SHOWN].plant.stations
        user = user_of(request)
        entries = [entry for name, entry in stations.items() if user.sees(scope_of(name))]

    total = 0
    rows: list[dict[str, object]] = []
    for entry in entries:
        station = entry.station.settings.name
        catalog = entry.catalog
        if "station" not in request.query:
            names = await search(catalog, _terms_left_for_tags(station, terms))
        elif terms:
            names = await search(catalog, terms)
        else:
            names = [*catalog.tags, *await word_names(catalog)]
        first = max(0, start - total)
        page = names[first : first + count - len(rows)]
        rows += [_row(station, catalog, name) async for name in paced(page)]
        total += len(names)
    return web.json_response({"total": total, "rows": rows})


def _terms_left_for_tags(station: str, terms: list[str]) -> list[str]:
    """A term that is in the station's name fits all its tags. One may also be Station.Tag."""
    prefix = f"{station.casefold()}."
    return [term.removeprefix(prefix) for term in terms if term not in prefix]


def _row(station: str, catalog: Catalog, name: str) -> dict[str, object]:
    tag = catalog.find(name)
    assert tag
    if name in catalog.tags:
        folder, _, _ = name.rpartition(".")
    else:
        folder = catalog.word_folder(tag.span.start).name
    return {
        "station": station,
        "name": name,
        "folder": folder,
        "address": catalog.spelt(tag),
        "type": tag.type_name,
        "coding": catalog.coding_of(tag),
        "layout": catalog.layout_of(tag),
        "description": tag.description,
        "history": tag.history,
    }


async def word_names(catalog: Catalog) -> list[str]:
    addresses = catalog.addresses
    return await paced_list(lambda word: addresses.name(Address(word)), catalog.browsable_words())


async def search(catalog: Catalog, terms: list[str]) -> list[str]:
    """Return the names of the tags whose name, description or address has all of the terms.

    If the search is one address, the result also has the tags on that word, the address itself,
    and its bits.
    """
    if not terms:
        return list(catalog.tags)
    address = _address_in(catalog, terms)
    names = []
    async for tag in paced(catalog.tags.values()):
        texts = tag.name, tag.description, catalog.spelt(tag)
        if has_all(terms, *texts) or (address and _lies_on(tag, address)):
            names.append(tag.name)
    if address:
        names += _names_at(catalog, address)
    return names


def _address_in(catalog: Catalog, terms: list[str]) -> Address | None:
    try:
        return catalog.addresses.parse(" ".join(terms))
    except ValueError:
        return None


def _lies_on(tag: Tag, address: Address) -> bool:
    return tag.value_span.start <= address.word < tag.value_span.end


def _names_at(catalog: Catalog, address: Address) -> list[str]:
    """Return the names of an address and of its bits, as far as they are served."""
    area = catalog.addresses.area(address.word)
    addresses = [address]
    if address.bit is None and area and not area.holds_bits:
        addresses += [Address(address.word, bit) for bit in range(BITS_A_WORD)]
    return [catalog.addresses.name(each) for each in addresses if catalog.at(each)]
