"""/api/trend: the history of one tag, reduced to what a chart can show."""

import math
import time

from aiohttp import web

from opcua_bridge.history.rows import SECOND
from opcua_bridge.history.trend import POINTS, TrendPoint, trend
from opcua_bridge.web.api.request import LATEST_TIME, from_history, number_in, station_of

USUAL_SECONDS = 900
MOST_SECONDS = 31 * 86_400

_UNKNOWN = TrendPoint(low=None, high=None, last=None, gap=True)


async def read_trend(request: web.Request) -> web.Response:
    entry = station_of(request)
    seconds = number_in(request, "seconds", MOST_SECONDS) or USUAL_SECONDS
    tag = entry.catalog.tags.get(request.query.get("name", ""))
    if not (tag and tag.history):
        raise web.HTTPNotFound(text="There is no such tag with history.")
    name = f"{entry.station.settings.name}.{tag.name}"

    # The end is a whole number of steps, so that the periods stay in place as time goes on.
    step = seconds * SECOND // POINTS
    now = time.time()
    asked_end = number_in(request, "end", LATEST_TIME) or now
    end = math.ceil(asked_end * SECOND / step) * step
    start = end - POINTS * step
    points = await from_history(request, lambda store: trend(store, name, start, end))
    station_of(request)  # The user must still have the right, after the wait.
    # In the file, the last value stands for ever. But nothing is known of the future.
    past_periods = max(0, math.ceil((now * SECOND - start) / step))
    points = points[:past_periods] + [_UNKNOWN] * (POINTS - past_periods)
    return web.json_response({"start": start / SECOND, "step": step / SECOND, "points": points})
