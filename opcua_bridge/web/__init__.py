"""The read-only status page, and metrics."""

import asyncio
import contextlib
import logging
import ssl
from collections.abc import AsyncIterator
from importlib import resources

from aiohttp import web

from opcua_bridge.access.logins import Logins
from opcua_bridge.config.settings import HostPort, KeyPair, WebSettings
from opcua_bridge.model.errors import Failure, cannot_listen
from opcua_bridge.system.loop import Spawn, watch_listener
from opcua_bridge.web.api import Api, Shown
from opcua_bridge.web.gate import Gate, user_of

log = logging.getLogger(__name__)

_FILES = {"/": ("index.html", "text/html"), "/style.css": ("style.css", "text/css")}
_FILES |= {
    f"/{n}.js": (f"{n}.js", "text/javascript")
    for n in ("alarms", "app", "dom", "overview", "station", "trace", "trend")
}
MOST_CONNECTIONS = 100
_IDLE = 30.0  # seconds that a connection may stay open with no request


@contextlib.asynccontextmanager
async def serve(
    settings: WebSettings,
    shown: Shown,
    logins: Logins,
    spawn: Spawn,
) -> AsyncIterator[str | None]:
    """Yields the page's URL, or None if its default port is taken."""

    async def metrics(request: web.Request) -> web.Response:
        from opcua_bridge.web.metrics import render

        text = render(shown.plant, user_of(request), len(shown.clients()))
        return web.Response(
            body=text, headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        )

    api = Api(shown)
    app = web.Application(middlewares=[Gate(settings, logins).check], client_max_size=1024)
    app.add_routes(web.get(path, _file) for path in _FILES)
    routes = api.status, api.values, api.memory, api.words, api.trace, api.alarms, api.trend
    app.add_routes(web.get(f"/api/{each.__name__}", each) for each in routes)
    app.add_routes([web.get("/metrics", metrics), web.get("/healthz", _alive)])
    tls = _tls(settings.keys) if settings.keys else None
    runner = web.AppRunner(
        app,
        access_log=None,
        handler_cancellation=True,
        shutdown_timeout=0.5,
        keepalive_timeout=_IDLE,
    )
    await runner.setup()
    url = listener = watching = None
    try:
        try:
            loop = asyncio.get_running_loop()
            listener = await loop.create_server(lambda: _accept(runner), *settings.address, ssl=tls)
            address = HostPort(settings.address.host, listener.sockets[0].getsockname()[1])
            url = f"{'https' if tls else 'http'}://{address}/"
            watching = spawn(watch_listener(listener))
        except OSError as error:
            failure = cannot_listen(str(settings.address), error, "`listen` under `web`")
            if settings.chosen:
                raise failure from None
            log.warning("There is no status page: %s", failure)
        yield url
    finally:
        if listener and watching:
            watching.cancel()
            listener.close()
        await runner.cleanup()


def _accept(runner: web.AppRunner) -> asyncio.BaseProtocol:
    """Connections are capped, since the serial ports need descriptors too. The oldest gives way."""
    assert runner.server
    for connection in runner.server.connections[:-MOST_CONNECTIONS]:
        connection.force_close()
    return runner.server()


async def _file(request: web.Request) -> web.Response:
    name, kind = _FILES[request.path]
    return web.Response(
        text=(resources.files(__name__) / "static" / name).read_text("utf-8"), content_type=kind
    )


async def _alive(request: web.Request) -> web.Response:
    """Only that the bridge is running: restarting it would not bring a panel back."""
    return web.Response(text="ok\n")


def _tls(keys: KeyPair) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(*keys, password="")
    except OSError:
        raise Failure(
            f"{keys.certificate} and {keys.private_key} must be readable PEM files: a certificate, "
            "and its private key with no password."
        ) from None
    return context
