"""The routes that change something: /api/write and /api/acknowledge, with what leads to them."""

import asyncio
import math
from typing import Annotated

from aiohttp import web
from pydantic import Field, JsonValue

from opcua_bridge.actions.desk import Attempt, Person, WriteOrder
from opcua_bridge.actions.writes import MOST_AT_ONCE
from opcua_bridge.config.settings import HostPort
from opcua_bridge.model.events import MOST_COMMENT_CHARACTERS
from opcua_bridge.web.api.request import SHOWN, Body, body_of
from opcua_bridge.web.api.tickets import TICKETS
from opcua_bridge.web.visitor import VISITOR

_WHY_NOT_ACKNOWLEDGED = {
    "BadNodeIdUnknown": "the running bridge has no such alarm",
    "BadUserAccessDenied": "this user may not write to its station",
    "BadEventIdUnknown": "it has occurred again since it was listed",
    "BadConditionBranchAlreadyAcked": "it does not wait to be acknowledged",
    "BadConditionDisabled": "it is disabled",
}


class _Write(Body):
    name: str
    value: JsonValue
    layout: str | None = None


class _Writes(Body):
    station: str
    writes: Annotated[list[_Write], Field(min_length=1, max_length=MOST_AT_ONCE)]
    ticket: str = ""
    # The sender has waited this many seconds for its ticket, which count against the write.
    waited: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 0.0

    @property
    def orders(self) -> list[WriteOrder]:
        return [WriteOrder(each.name, each.value, each.layout) for each in self.writes]


class _Alarm(Body):
    name: str
    event: Annotated[str, Field(pattern="^[0-9a-f]{32}$")]


class _Acknowledgements(Body):
    alarms: Annotated[list[_Alarm], Field(min_length=1, max_length=MOST_AT_ONCE)]
    comment: Annotated[str, Field(max_length=MOST_COMMENT_CHARACTERS)] = ""


async def check_writes(request: web.Request) -> web.Response:
    """Say whether each write would be accepted. If all would, give the ticket that sends them."""
    person = _person(request)
    body = await body_of(request, _Writes)
    attempts = request.app[SHOWN].desk.check(person, body.station, body.orders)
    all_pass = all(attempt.checked for attempt in attempts)
    ticket = request.app[TICKETS].issue() if all_pass else None
    return web.json_response({"ticket": ticket, "results": list(map(_result, attempts))})


async def write(request: web.Request) -> web.Response:
    person = _person(request)
    body = await body_of(request, _Writes)
    issued_at = request.app[TICKETS].use(body.ticket)
    if issued_at is None:
        raise web.HTTPConflict(text="The ticket is unknown or used. Get one from /api/check-write.")
    began = issued_at - body.waited
    # The sender may have hung up behind this request. One turn of the loop shows that.
    await asyncio.sleep(0)
    if not request.transport or request.transport.is_closing():
        began = -math.inf  # So the attempt is recorded, as one that came too late.
    attempts = await request.app[SHOWN].desk.write(person, body.station, body.orders, began)
    return web.json_response({"results": list(map(_result, attempts))})


async def acknowledge(request: web.Request) -> web.Response:
    person = _person(request)
    body = await body_of(request, _Acknowledgements)
    desk = request.app[SHOWN].desk
    work = (
        desk.acknowledge(person, alarm.name, bytes.fromhex(alarm.event), body.comment)
        for alarm in body.alarms
    )
    # They must reach the audit trail even if the sender hangs up.
    statuses = await asyncio.shield(asyncio.gather(*work))
    results = [
        {"name": alarm.name, "quality": status, "reason": _WHY_NOT_ACKNOWLEDGED.get(status, "")}
        for alarm, status in zip(body.alarms, statuses, strict=True)
    ]
    return web.json_response({"results": results})


def _person(request: web.Request) -> Person:
    """Return who asks. Raises an HTTP error if nobody may act by this way in."""
    visitor = request[VISITOR]
    if not visitor.may_act:
        raise web.HTTPForbidden(text="The page is read-only, since `web` has no `access: write`.")
    host, port, *_ = request.get_extra_info("peername") or ("?", 0)
    return Person(visitor.user, peer=f"{HostPort(host, port)} on {visitor.way_in}")


def _result(attempt: Attempt) -> dict[str, object]:
    return {
        "name": attempt.order.name,
        "value": attempt.checked.shown if attempt.checked else None,
        "quality": attempt.outcome.quality.name,
        "written": attempt.outcome.written,
        "reason": attempt.outcome.reason,
    }
