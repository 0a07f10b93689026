"""/api/trace: the latest frames on a line."""

from aiohttp import web

from opcua_bridge.access.users import User, scope_of
from opcua_bridge.model.pacing import paced
from opcua_bridge.model.plant import Plant
from opcua_bridge.model.station import Frame, Line
from opcua_bridge.web.api.request import SHOWN, number_in
from opcua_bridge.web.visitor import user_of


async def list_frames(request: web.Request) -> web.Response:
    """Answer with the frames whose number is greater than `after`."""
    plant = request.app[SHOWN].plant
    line = plant.lines.get(request.query.get("line", ""))
    if not line:
        raise web.HTTPNotFound(text="There is no such line.")
    after = number_in(request, "after", 2**62)
    frames = list(line.trace)
    if frames and after > frames[-1].number:
        after = 0  # A reload has restarted the line, which counts from the beginning again.
    new_frames = [frame for frame in frames if frame.number > after]
    rows = [_row(frame) async for frame in paced(new_frames)]
    # The right is checked last, since a reload may have changed it while the rows were made.
    if not may_trace(plant, line, user_of(request)):
        raise web.HTTPForbidden(text="Its frames hold words that this user may not read.")
    return web.json_response(rows)


def may_trace(plant: Plant, line: Line, user: User) -> bool:
    """Frames can hold any word of any station on the line, so the user must see them all."""
    for station in line.settings.stations:
        if not user.sees(scope_of(station.name)):
            return False
        if plant.stations[station.name].catalog.listed_only:
            return False
    return True


def _row(frame: Frame) -> list[object]:
    hex_bytes = frame.data.hex(" ").upper()
    return [frame.number, frame.time, frame.sent, hex_bytes, str(frame.meaning)]
