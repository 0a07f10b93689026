"""Who may use the command port: whoever has read its key in `state_dir`."""

import hmac
from urllib.parse import unquote

from aiohttp import web
from aiohttp.typedefs import Handler

from opcua_bridge.access.command_keys import PERSON_HEADER, command_user
from opcua_bridge.access.users import Access, User
from opcua_bridge.model.plant import Plant
from opcua_bridge.web.visitor import VISITOR, Visitor

_LONGEST_NAME = 100


class KeyGate:
    def __init__(self, secret: str, plant: Plant) -> None:
        self._expected = f"Bearer {secret}"
        self._plant = plant

    @web.middleware
    async def check(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        shown = request.headers.get("Authorization", "")
        if not (shown.isascii() and hmac.compare_digest(shown, self._expected)):
            raise web.HTTPForbidden(text="This port is only for the opcua-bridge command.\n")
        account = unquote(request.headers.get(PERSON_HEADER, "somebody"))[:_LONGEST_NAME]
        name = command_user(account)
        user = User(name, dict.fromkeys(self._plant.stations, Access.write))
        request[VISITOR] = Visitor(user=lambda: user, may_act=True, way_in="the command port")
        return await handler(request)
