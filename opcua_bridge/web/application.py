"""The JSON routes behind a gate, as the page and the command port both serve them."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable

from aiohttp import web
from aiohttp.typedefs import Middleware

from opcua_bridge.access.logins import Logins
from opcua_bridge.config.settings import WebSettings
from opcua_bridge.web import api, page_routes
from opcua_bridge.web.api.request import SHOWN
from opcua_bridge.web.api.tickets import TICKETS, Tickets
from opcua_bridge.web.gate import Gate
from opcua_bridge.web.key_gate import KeyGate
from opcua_bridge.web.shown import Shown

MOST_CONNECTIONS = 100
LARGEST_REQUEST = 512 * 1024  # bytes
_IDLE = 30.0  # A connection may stay open this many seconds with no request.


def _with_routes(shown: Shown, gate: Middleware) -> web.Application:
    app = web.Application(middlewares=[gate], client_max_size=LARGEST_REQUEST)
    app[SHOWN] = shown
    app[TICKETS] = Tickets()
    app.add_routes(api.ROUTES)
    return app


def for_page(shown: Shown, settings: WebSettings, logins: Logins) -> web.Application:
    app = _with_routes(shown, Gate(settings, logins).check)
    app.add_routes(page_routes.ROUTES)
    return app


def for_commands(shown: Shown, secret: str) -> web.Application:
    return _with_routes(shown, KeyGate(secret, shown.plant).check)


@contextlib.asynccontextmanager
async def running(app: web.Application) -> AsyncIterator[Callable[[], asyncio.Protocol]]:
    """Yield the function that makes the handler for a new connection."""
    runner = web.AppRunner(
        app,
        access_log=None,
        handler_cancellation=True,  # A write is withdrawn if its sender hangs up.
        shutdown_timeout=0.5,
        keepalive_timeout=_IDLE,
    )
    await runner.setup()
    try:
        yield lambda: _accept(runner)
    finally:
        await runner.cleanup()


def _accept(runner: web.AppRunner) -> asyncio.Protocol:
    """Take a new connection, and close the oldest if there are too many.

    The number is limited because the serial ports need descriptors too.
    """
    assert runner.server
    for connection in runner.server.connections[:-MOST_CONNECTIONS]:
        connection.force_close()
    return runner.server()
