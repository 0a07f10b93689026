"""Whom a gate has let in."""

from collections.abc import Callable
from typing import NamedTuple

from aiohttp import web

from opcua_bridge.access.users import User


class Visitor(NamedTuple):
    user: Callable[[], User]  # It gives the rights of this moment, which a reload may change.
    may_act: bool  # This way in is open for writes and acknowledgements, within those rights.
    way_in: str  # The audit trail names it.


VISITOR = web.RequestKey("visitor", Visitor)


def user_of(request: web.Request) -> User:
    return request[VISITOR].user()


def may_act_on(request: web.Request, station: str) -> bool:
    """Whether the visitor may write to a station, and acknowledge its alarms."""
    visitor = request[VISITOR]
    return visitor.may_act and visitor.user().may_write(station)
