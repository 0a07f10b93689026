"""The listener of the status page, with its files and its metrics."""

import asyncio
import contextlib
import logging
import ssl
from collections.abc import AsyncIterator, Callable
from importlib import resources

from aiohttp import web

from opcua_bridge.access.logins import Logins
from opcua_bridge.config.settings import HostPort, KeyPair, WebSettings
from opcua_bridge.model.errors import Failure, cannot_listen
from opcua_bridge.system.loop import Spawn, watch_listener
from opcua_bridge.web import application
from opcua_bridge.web.api.request import SHOWN
from opcua_bridge.web.gate import Gate
from opcua_bridge.web.shown import Shown
from opcua_bridge.web.visitor import user_of

log = logging.getLogger(__name__)

_CONTENT_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
_STATIC = resources.files("opcua_bridge.web") / "static"


@contextlib.asynccontextmanager
async def serve(
    settings: WebSettings,
    shown: Shown,
    logins: Logins,
    spawn: Spawn,
) -> AsyncIterator[str | None]:
    """Serve the page. Yields its URL, or None if its default port is taken."""
    tls = _tls(settings.keys) if settings.keys else None
    async with contextlib.AsyncExitStack() as cleanup:
        app = _application(settings, shown, logins)
        new_handler = await cleanup.enter_async_context(application.running(app))
        listener = await _listen(settings, new_handler, tls)
        if not listener:
            yield None
            return
        cleanup.callback(listener.close)
        watching = spawn(watch_listener(listener))
        cleanup.callback(watching.cancel)
        scheme = "https" if tls else "http"
        port = listener.sockets[0].getsockname()[1]
        yield f"{scheme}://{HostPort(settings.address.host, port)}/"


def _application(settings: WebSettings, shown: Shown, logins: Logins) -> web.Application:
    app = application.with_routes(shown, Gate(settings, logins).check)
    for file in _STATIC.iterdir():
        if file.name.endswith((".css", ".js")):
            app.router.add_get(f"/{file.name}", _static_file)
    app.router.add_get("/", _static_file)
    app.router.add_get("/metrics", _metrics)
    app.router.add_get("/healthz", _alive)
    return app


async def _listen(
    settings: WebSettings, new_handler: Callable[[], asyncio.Protocol], tls: ssl.SSLContext | None
) -> asyncio.Server | None:
    """Open the port. If that fails, it is an error only where the file asks for the page."""
    loop = asyncio.get_running_loop()
    host, port = settings.address
    try:
        return await loop.create_server(new_handler, host, port, ssl=tls)
    except OSError as error:
        failure = cannot_listen(str(settings.address), error, "`listen` under `web`")
        if settings.chosen:
            raise failure from None
        log.warning("There is no status page: %s", failure)
        return None


async def _static_file(request: web.Request) -> web.Response:
    name = request.path.removeprefix("/") or "index.html"
    extension = name.rpartition(".")[2]
    text = (_STATIC / name).read_text("utf-8")
    return web.Response(text=text, content_type=_CONTENT_TYPES[extension])


async def _metrics(request: web.Request) -> web.Response:
    # Prometheus' library takes time and memory, so it is loaded only when someone asks.
    from opcua_bridge.web.metrics import render

    shown = request.app[SHOWN]
    body = render(shown.plant, user_of(request), len(shown.clients()))
    content_type = "text/plain; version=0.0.4; charset=utf-8"
    return web.Response(body=body, headers={"Content-Type": content_type})


async def _alive(request: web.Request) -> web.Response:
    """Say only that the bridge is running, since restarting it would not bring a panel back."""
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
