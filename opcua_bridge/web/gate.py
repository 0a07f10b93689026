"""Who may see the page: those whom the OPC UA settings would let read."""

import base64
import hmac
import ipaddress
import logging
import secrets
import socket
from dataclasses import dataclass, field
from typing import NamedTuple

from aiohttp import web
from aiohttp.typedefs import Handler

from opcua_bridge.access.logins import Logins
from opcua_bridge.access.users import User
from opcua_bridge.config import fields
from opcua_bridge.config.settings import WebSettings
from opcua_bridge.web.visitor import VISITOR, Visitor

log = logging.getLogger("opcua_bridge.audit")

_NEW_TOKEN = web.RequestKey("new_token", str)

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


class _Credentials(NamedTuple):
    name: str
    password: str


@dataclass
class _Verified:
    """A user's password that was found right. Browsers repeat it, and hashing takes 50 ms."""

    digest: bytes  # of the password, under the gate's key
    password_hash: str  # the user's at that time
    # Those who have logged in get this as a cookie, so that they need not queue behind guessers.
    token: str = field(default_factory=secrets.token_urlsafe)

    def covers(self, user: User, digest: bytes) -> bool:
        return self.password_hash == user.password_hash and hmac.compare_digest(self.digest, digest)


class Gate:
    def __init__(self, settings: WebSettings, logins: Logins) -> None:
        self._settings = settings
        self._logins = logins
        names = ("localhost", settings.address.host, socket.gethostname(), *settings.hostnames)
        self._names = {name.lower() for name in names}
        self._key = secrets.token_bytes(32)
        self._verified: dict[str, _Verified] = {}
        # Browsers share cookies between the ports of one host, which may have several bridges.
        self._cookie = f"opcua-bridge-{settings.address.port}"

    @web.middleware
    async def check(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if not self._is_ours(request.headers.get("Host", "")):
            raise web.HTTPForbidden(text="Unknown host name. Add it to `hostnames` under `web`.\n")
        if request.method == "POST" and _is_from_another_site(request):
            raise web.HTTPForbidden(text="Another site's page may not send this request.\n")
        if request.path != "/healthz":
            user_at_login = await self._user(request)
            request[VISITOR] = Visitor(
                user=lambda: self._logins.current(user_at_login),
                may_act=self._settings.may_write,
                way_in="the page",
            )
        response = await handler(request)
        response.headers.update(_HEADERS)
        if _NEW_TOKEN in request:
            response.set_cookie(
                self._cookie,
                request[_NEW_TOKEN],
                secure=request.secure,
                httponly=True,
                samesite="Strict",
            )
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
        credentials = _credentials(request.headers.get("Authorization", ""))
        if credentials:
            user = self._by_token(request, credentials) or await self._log_in(request, credentials)
            if user:
                return user
        raise web.HTTPUnauthorized(
            headers={"WWW-Authenticate": 'Basic realm="opcua-bridge", charset="UTF-8"'},
            text="Log in as one of the bridge's users.\n",
        )

    def _by_token(self, request: web.Request, credentials: _Credentials) -> User | None:
        """The user, at once, if this client has logged in before and repeats its password."""
        user = self._logins.users.get(credentials.name)
        verified = self._verified.get(credentials.name)
        shown = request.cookies.get(self._cookie, "")
        if not (user and verified and shown.isascii()):
            return None
        if not hmac.compare_digest(shown, verified.token):
            return None
        if verified.covers(user, self._digest(credentials)):
            return user
        # Whoever holds the token is guessing, and must queue like any other from now on.
        verified.token = secrets.token_urlsafe()
        return None

    async def _log_in(self, request: web.Request, credentials: _Credentials) -> User | None:
        name, password = credentials
        digest = self._digest(credentials)

        def remembered(user: User) -> bool:
            return name in self._verified and self._verified[name].covers(user, digest)

        user = await self._logins.check(name, password, request.remote or "?", remembered)
        if not user:
            # A name that is not a user's may be a password typed into the wrong field.
            who = self._logins.users.get(name or "?", "an unknown user")
            log.warning("Login to the page from %s refused for %s", request.remote, who)
            return None
        if not remembered(user):
            self._verified[name] = _Verified(digest, user.password_hash)
        request[_NEW_TOKEN] = self._verified[name].token
        return user

    def _digest(self, credentials: _Credentials) -> bytes:
        return hmac.digest(self._key, credentials.password.encode(), "sha256")


def _is_from_another_site(request: web.Request) -> bool:
    """A browser says where a request comes from, in headers that no page can set.

    It sends Sec-Fetch-Site only over TLS or on loopback. A program sends neither header.
    """
    site = request.headers.get("Sec-Fetch-Site")
    if site:
        return site != "same-origin"
    origin = request.headers.get("Origin")
    if origin is None:
        return False
    _, _, host = origin.partition("://")
    return host != request.headers.get("Host")


def _credentials(header: str) -> _Credentials | None:
    scheme, _, encoded = header.partition(" ")
    try:
        name, colon, password = base64.b64decode(encoded).decode().partition(":")
    except ValueError:
        return None
    return _Credentials(name, password) if colon and scheme.lower() == "basic" else None
