"""The listener of the status page."""

import asyncio
import contextlib
import logging
import ssl
from collections.abc import AsyncIterator, Callable
from typing import TYPE_CHECKING

from opcua_bridge.access.logins import Logins
from opcua_bridge.config.settings import HostPort, KeyPair, WebSettings
from opcua_bridge.model.errors import Failure, cannot_listen
from opcua_bridge.system.loop import Spawn, watch_listener
from opcua_bridge.web.connections import Connections
from opcua_bridge.web.shown import Shown

if TYPE_CHECKING:
    from aiohttp.web import Application

log = logging.getLogger(__name__)


@contextlib.asynccontextmanager
async def serve(
    settings: WebSettings,
    shown: Shown,
    logins: Logins,
    spawn: Spawn,
) -> AsyncIterator[str | None]:
    """Serve the page. Yields its URL, or None if its default port is taken."""
    tls = _tls(settings.keys) if settings.keys else None

    def application() -> "Application":
        from opcua_bridge.web.application import for_page

        return for_page(shown, settings, logins)

    async with contextlib.AsyncExitStack() as cleanup:
        connections = Connections(application, spawn)
        cleanup.push_async_callback(connections.close)
        listener = await _listen(settings, connections.new, tls)
        if not listener:
            yield None
            return
        cleanup.callback(listener.close)
        watching = spawn(watch_listener(listener))
        cleanup.callback(watching.cancel)
        scheme = "https" if tls else "http"
        port = listener.sockets[0].getsockname()[1]
        yield f"{scheme}://{HostPort(settings.address.host, port)}/"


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
