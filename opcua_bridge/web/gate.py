"""Who may see the page: those whom the OPC UA settings would let read."""

import base64
import hmac
import ipaddress
import logging
import secrets
import socket

from aiohttp import web
from aiohttp.typedefs import Handler

from opcua_bridge.access.logins import Logins
from opcua_bridge.access.users import User
from opcua_bridge.config import fields
from opcua_bridge.config.settings import WebSettings

log = logging.getLogger("opcua_bridge.audit")

_ADMITTED = web.RequestKey("admitted", User)
_LOGINS = web.RequestKey("logins", Logins)

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


def user_of(request: web.Request) -> User:
    """As of now: a reload may come while a request waits."""
    return request[_LOGINS].current(request[_ADMITTED])


class Gate:
    def __init__(self, settings: WebSettings, logins: Logins) -> None:
        self._settings = settings
        self._logins = logins
        names = ("localhost", settings.address.host, socket.gethostname(), *settings.hostnames)
        self._names = {name.lower() for name in names}
        # A browser sends the password with every request, and hashing takes 50 ms.
        self._key = secrets.token_bytes(32)
        self._verified: dict[str, tuple[bytes, str]] = {}

    @web.middleware
    async def check(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if not self._is_ours(request.headers.get("Host", "")):
            raise web.HTTPForbidden(text="Unknown host name. Add it to `hostnames` under `web`.\n")
        if request.path != "/healthz":
            request[_ADMITTED], request[_LOGINS] = await self._user(request), self._logins
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    def _is_ours(self, header: str) -> bool:
        """Another site can point a name of its own at this machine, but cannot own an address."""
        host = ""
        try:
            host = fields.host_port(header, 80).host
            return ipaddress.ip_address(host).is_loopback or not self._settings.address.loopback
        except ValueError:
            return host in self._names

    async def _user(self, request: web.Request) -> User:
        users = self._logins.users
        if "" in users and not self._settings.login and "Authorization" not in request.headers:
            return users[""]
        if credentials := _credentials(request.headers.get("Authorization", "")):
            name, password = credentials
            digest = hmac.digest(self._key, password.encode(), "sha256")
            if name in users and self._verified.get(name) == (digest, users[name].password_hash):
                return users[name]
            if user := await self._logins.check(name, password, request.remote or "?"):
                self._verified[name] = digest, user.password_hash
                return user
            # A name that is not a user's may be a password typed into the wrong field.
            who = users.get(name or "?", "an unknown user")
            log.warning("Login to the page from %s refused for %s", request.remote, who)
        raise web.HTTPUnauthorized(
            headers={"WWW-Authenticate": 'Basic realm="opcua-bridge", charset="UTF-8"'},
            text="Log in as one of the bridge's users.\n",
        )


def _credentials(header: str) -> tuple[str, str] | None:
    scheme, _, encoded = header.partition(" ")
    try:
        name, colon, password = base64.b64decode(encoded).decode().partition(":")
    except ValueError:
        return None
    return (name, password) if colon and scheme.lower() == "basic" else None
