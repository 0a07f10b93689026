"""/api/alarm-history: the events of alarms, from the newest backwards."""

import re

from aiohttp import web

from opcua_bridge.access.users import scope_of
from opcua_bridge.history.events import Mark
from opcua_bridge.history.rows import BACKWARDS, FAR
from opcua_bridge.history.store import HistoryStore
from opcua_bridge.model.events import AlarmState, EventsLost
from opcua_bridge.web.api.alarm_rows import event_row, is_found
from opcua_bridge.web.api.request import MOST_ROWS, SHOWN, from_history, search_terms
from opcua_bridge.web.visitor import user_of

MOST_SEARCHED = 5000  # events for one answer, however few of them pass the filter

_MARK = re.compile(r"(-?\d{1,18})(?::(\d{1,18}))?", re.ASCII)

Found = list[AlarmState | EventsLost]


async def list_events(request: web.Request) -> web.Response:
    """Answer with some events, and with `next`, which is the `before` for older ones."""
    shown = request.app[SHOWN]
    before = _mark_in(request)
    station = request.query.get("station", "")
    terms = search_terms(request)
    if not shown.plant.keeps_events:
        return web.json_response({"rows": [], "next": None})
    found, last = await from_history(request, lambda store: _search(store, before, station, terms))
    user = user_of(request)
    rows = []
    for event in found:
        if isinstance(event, EventsLost):
            rows.append({"lost": event.number, "time": event.time, "message": event.message})
        elif user.sees(scope_of(event.station)):
            rows.append(event_row(shown.plant, event))
    return web.json_response({"rows": rows, "next": _spelt(last) if last else None})


def _spelt(mark: Mark) -> str:
    time, number = mark
    return f"{time}:{number}"


def _mark_in(request: web.Request) -> Mark:
    text = request.query.get("before", "")
    if not text:
        return FAR, 0
    match = _MARK.fullmatch(text)
    if not match:
        raise web.HTTPBadRequest(text="before takes the `next` of an answer, or microseconds.")
    return int(match[1]), int(match[2] or 0)


def _search(
    store: HistoryStore, before: Mark, station: str, terms: list[str]
) -> tuple[Found, Mark | None]:
    """Return the events that pass the filter, and where to go on unless there are no more."""
    found: Found = []
    for _ in range(MOST_SEARCHED // MOST_ROWS):
        events = store.events.read(before, BACKWARDS, -FAR, MOST_ROWS)
        for mark, event in events:
            before = mark
            match event:
                case EventsLost():
                    found.append(event)
                case AlarmState() if is_found(event, station, terms):
                    found.append(event)
            if len(found) == MOST_ROWS:
                return found, before
        if len(events) < MOST_ROWS:
            return found, None
    return found, before
