"""/api/values, /api/memory and /api/words: present values, read from the device on request."""

import asyncio
import re
import time
from typing import Annotated

from aiohttp import web
from pydantic import Field

from opcua_bridge.config.schema import MAX_TAG_WORDS
from opcua_bridge.model.address import Address
from opcua_bridge.model.catalog import Catalog
from opcua_bridge.model.plant import Entry
from opcua_bridge.model.reading import Quality, Reading, Rejected, Sample, Span
from opcua_bridge.model.tag import Tag
from opcua_bridge.web.api.request import (
    LARGEST_START,
    MOST_ROWS,
    Body,
    body_of,
    number_in,
    search_terms,
    station_of,
)
from opcua_bridge.web.api.tags import search, word_names

MOST_WORDS = 400
# The page asks twice a second. With this age allowed, what a client polls anyway is not read again.
FRESH_ENOUGH = 0.4
LONGEST_WAIT = 5.0

_SPAN = re.compile(r"(\d{1,6}):(\d{1,5}):(\d{1,5})", re.ASCII)


async def read_values(request: web.Request) -> web.Response:
    """Answer with one page of the tags that match the search text."""
    entry = station_of(request)
    terms = search_terms(request)
    names = await search(entry.catalog, terms)
    if not (names or terms):
        names = await word_names(entry.catalog)
    start = number_in(request, "start", LARGEST_START)
    count = number_in(request, "count", MOST_ROWS)
    rows = await _value_rows(request, entry, names[start : start + count])
    return web.json_response({"total": len(names), "rows": rows})


class _Names(Body):
    names: Annotated[list[str], Field(max_length=MOST_ROWS)]


async def read_named_values(request: web.Request) -> web.Response:
    """Answer with the values of the named tags. A hundred long names would not fit a URL."""
    body = await body_of(request, _Names)
    rows = await _value_rows(request, station_of(request), body.names)
    return web.json_response({"total": len(rows), "rows": rows})


async def _value_rows(
    request: web.Request, entry: Entry, names: list[str]
) -> list[dict[str, object]]:
    found = [entry.catalog.find(name) for name in names]
    tags = [tag for tag in found if tag]
    readings = await _read_tags(request, entry, tags)
    return [_value_row(entry, tag, reading) for tag, reading in zip(tags, readings, strict=True)]


async def read_memory(request: web.Request) -> web.Response:
    """Answer with the value and quality of each served word in a range, for the memory grid."""
    entry = station_of(request)
    start = number_in(request, "start", LARGEST_START)
    count = number_in(request, "count", MOST_WORDS)
    found = [entry.catalog.at(Address(word)) for word in range(start, start + count)]
    tags = [tag for tag in found if tag]
    readings = await _read_tags(request, entry, tags)
    cells = {
        tag.span.start: [reading.value, reading.quality.name]
        for tag, reading in zip(tags, readings, strict=True)
    }
    return web.json_response(cells)


async def read_words(request: web.Request) -> web.Response:
    """Answer with raw words, for `read` and `watch`. The words of one span were true together."""
    entry = station_of(request)
    spans = _parse_spans(request.query.get("spans", ""))
    for span in spans:
        try:
            entry.station.bounds.check_span(span)
        except Rejected as rejection:
            text = f"The span at {span.start} cannot be read: {rejection}."
            raise web.HTTPBadRequest(text=text) from None
    masks = [_served_bits(entry.catalog, span) for span in spans]
    samples = await _read_spans(request, entry, spans, max_age=0)
    rows = [_words_row(sample, mask) for sample, mask in zip(samples, masks, strict=True)]
    return web.json_response(rows)


def _value_row(entry: Entry, tag: Tag, reading: Reading) -> dict[str, object]:
    return {
        "name": tag.name,
        "node_id": f"ns=2;s={entry.station.settings.name}.{tag.name}",
        "address": entry.catalog.spelt(tag),
        "type": tag.type_name,
        "coding": entry.catalog.coding_of(tag),
        "layout": entry.catalog.layout_of(tag),
        "unit": tag.unit,
        "description": tag.description,
        "writable": tag.writable,
        "value": tag.text(reading.value),  # It is text, since JSON has no 64-bit integers or NaN.
        "state": tag.state(reading.value),
        "states": dict(tag.states),
        "range": tag.range,
        "history": tag.history,
        "quality": reading.quality.name,
        "age": max(0.0, time.time() - reading.time),
    }


def _served_bits(catalog: Catalog, span: Span) -> list[int]:
    """Return a mask for each word. Raises an HTTP error if no bit of some word is served."""
    masks = [catalog.exposed_bits(word) for word in range(span.start, span.end)]
    # Words that are not served may lie between a tag's value and its scale.
    if not all(masks) and not any(tag.span == span for tag in catalog.tags.values()):
        raise web.HTTPForbidden(text="It does not serve that address.")
    return masks


def _words_row(sample: Sample, masks: list[int]) -> dict[str, object]:
    # A Bad sample has no words.
    words = [word & mask for word, mask in zip(sample.words, masks, strict=False)]
    return {"words": words, "masks": masks, "quality": sample.quality.name, "time": sample.time}


async def _read_tags(request: web.Request, entry: Entry, tags: list[Tag]) -> list[Reading]:
    samples = await _read_spans(request, entry, [tag.span for tag in tags], FRESH_ENOUGH)
    return [tag.decode(sample) for tag, sample in zip(tags, samples, strict=True)]


async def _read_spans(
    request: web.Request, entry: Entry, spans: list[Span], max_age: float
) -> list[Sample]:
    asked_at = time.time()
    try:
        async with asyncio.timeout(LONGEST_WAIT):
            samples = await entry.station.read(spans, max_age)
    except TimeoutError:
        samples = [Sample((), Quality.BadTimeout, asked_at) for _ in spans]
    station_of(request)  # The user must still have the right, after the wait.
    return samples


def _parse_spans(text: str) -> list[Span]:
    """Read a list such as 100:2:2,200:10:1."""
    refusal = web.HTTPBadRequest(
        text=f"spans takes up to {MOST_ROWS} of START:LENGTH:UNIT, of {MAX_TAG_WORDS} words."
    )
    spans = []
    for part in text.split(","):
        match = _SPAN.fullmatch(part)
        if not match:
            raise refusal
        start, length, unit = map(int, match.groups())
        if not 0 < unit <= length:
            raise refusal
        spans.append(Span(start, length, unit))
    if len(spans) > MOST_ROWS or sum(span.length for span in spans) > MAX_TAG_WORDS:
        raise refusal
    return spans
