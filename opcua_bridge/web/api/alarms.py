"""/api/alarms: the alarms as they are now."""

from collections.abc import Callable

from aiohttp import web

from opcua_bridge.access.users import User, scope_of
from opcua_bridge.model.events import AlarmState
from opcua_bridge.model.pacing import paced, paced_list
from opcua_bridge.model.plant import Plant
from opcua_bridge.web.api.alarm_rows import event_row, is_found, present_value
from opcua_bridge.web.api.request import LARGEST_START, MOST_ROWS, SHOWN, number_in, search_terms
from opcua_bridge.web.visitor import may_act_on, user_of

MOST_ALARMS = 1000

# Which alarms each value of `show` selects.
_SELECTIONS: dict[str, Callable[[AlarmState], bool]] = {
    "listed": lambda state: state.retained,
    "active": lambda state: state.retained and bool(state.level),
    "unacknowledged": lambda state: state.retained and not state.acknowledged,
    "disabled": lambda state: not state.enabled,
    "all": lambda state: True,
}


async def list_alarms(request: web.Request) -> web.Response:
    """Answer with one page of the list. Active alarms come first, and the newest of them first."""
    plant = request.app[SHOWN].plant
    start = number_in(request, "start", LARGEST_START)
    count = number_in(request, "count", MOST_ALARMS) or MOST_ROWS
    page = slice(start, start + count)

    selected = await _selected(request)
    selected.sort(key=lambda state: (not state.level, not state.retained, -state.active_at))

    def row_of(state: AlarmState) -> dict[str, object]:
        may_acknowledge = may_act_on(request, state.station)
        value = present_value(plant, state)
        return {**event_row(plant, state), "value": value, "may_acknowledge": may_acknowledge}

    rows = await paced_list(row_of, selected[page])
    # A reload may have taken a right away meanwhile.
    user = user_of(request)
    rows = [row for row in rows if user.sees(scope_of(str(row["station"])))]
    disabled = [state for state in _seen_by(plant, user) if not state.enabled]
    return web.json_response(
        {
            "total": len(selected),
            "rows": rows,
            "disabled": [_disabled_row(state) for state in disabled[page]],
        }
    )


async def _selected(request: web.Request) -> list[AlarmState]:
    is_selected = _SELECTIONS.get(request.query.get("show", "listed"))
    if not is_selected:
        raise web.HTTPBadRequest(text=f"show must be one of {', '.join(_SELECTIONS)}.")
    station = request.query.get("station", "")
    terms = search_terms(request)
    states = _seen_by(request.app[SHOWN].plant, user_of(request))
    selected = paced(filter(is_selected, states))
    return [state async for state in selected if is_found(state, station, terms)]


def count_alarms(plant: Plant, user: User) -> dict[str, int]:
    """Return the counts for /api/status."""
    states = _seen_by(plant, user)
    return {
        name: len(list(filter(_SELECTIONS[name], states)))
        for name in ("listed", "active", "unacknowledged", "disabled")
    }


def _seen_by(plant: Plant, user: User) -> list[AlarmState]:
    stations = {name for name in plant.stations if user.sees(scope_of(name))}
    return [state for state in plant.alarms.values() if state.station in stations]


def _disabled_row(state: AlarmState) -> dict[str, object]:
    return {"name": state.name, "station": state.station, "since": state.time}
