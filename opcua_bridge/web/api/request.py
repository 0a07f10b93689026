"""What every route takes from its request: the bridge, its history, a station, numbers and JSON."""

import unicodedata
from collections.abc import Callable
from typing import TypeVar

from aiohttp import web
from pydantic import BaseModel, ConfigDict, ValidationError

from opcua_bridge.access.users import scope_of
from opcua_bridge.history.recorder import Unavailable
from opcua_bridge.history.store import HistoryStore
from opcua_bridge.model.plant import Entry
from opcua_bridge.web.shown import Shown
from opcua_bridge.web.visitor import user_of

T = TypeVar("T")

MOST_ROWS = 100
LARGEST_START = 10**6
LATEST_TIME = 10**11  # seconds since 1970
MOST_SEARCH_TERMS = 20


SHOWN = web.AppKey("shown", Shown)


def station_of(request: web.Request) -> Entry:
    """Return the station that the query names. Raises an HTTP error if the user may not see it.

    A route that has waited calls this again, since a reload may have removed the station, or the
    user's right to it.
    """
    stations = request.app[SHOWN].plant.stations
    name = request.query.get("station", "")
    if name not in stations:
        raise web.HTTPNotFound(text="There is no such station.")
    if not user_of(request).sees(scope_of(name)):
        raise web.HTTPForbidden(text="This user may not read this station.")
    return stations[name]


def number_in(request: web.Request, key: str, most: int) -> int:
    """Return a whole number from the query, or 0 if the key is absent."""
    text = request.query.get(key, "0")
    is_number = text.isascii() and text.isdecimal() and len(text) < 20
    if not is_number or int(text) > most:
        raise web.HTTPBadRequest(text=f"{key} must be a whole number up to {most}.")
    return int(text)


async def from_history(request: web.Request, read: Callable[[HistoryStore], T]) -> T:
    """Run `read` on the history file. Raises an HTTP error if that cannot be read."""
    try:
        return await request.app[SHOWN].recorder.query(read)
    except Unavailable:
        raise web.HTTPServiceUnavailable(text="The history file cannot be read.") from None


def search_terms(request: web.Request) -> list[str]:
    """Return the terms of the query's `q`, ready for `has_all`."""
    text = unicodedata.normalize("NFC", request.query.get("q", ""))
    terms = text.casefold().split()
    if len(terms) > MOST_SEARCH_TERMS:
        raise web.HTTPBadRequest(text=f"A search takes up to {MOST_SEARCH_TERMS} words.")
    return terms


def has_all(terms: list[str], *texts: str) -> bool:
    """Whether each term of a search is somewhere in these texts, in any order and any case."""
    if not terms:
        return True
    joined = " ".join(texts).casefold()
    return all(term in joined for term in terms)


class Body(BaseModel):
    """The JSON of a request."""

    model_config = ConfigDict(strict=True, extra="forbid", defer_build=True)


B = TypeVar("B", bound=Body)


async def body_of(request: web.Request, kind: type[B]) -> B:
    """Read and check a request's JSON. Raises an HTTP error that names the first mistake."""
    # A form on another site cannot send this type, whatever the browser says of its origin.
    if request.content_type != "application/json":
        raise web.HTTPUnsupportedMediaType(text="The Content-Type must be application/json.")
    try:
        return kind.model_validate_json(await request.read())
    except ValidationError as error:
        mistake = error.errors()[0]
        place = ".".join(map(str, mistake["loc"])) or "The body"
        raise web.HTTPBadRequest(text=f"{place}: {mistake['msg']}.") from None
