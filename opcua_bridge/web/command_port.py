"""The port on loopback at which commands such as `write` reach a running bridge.

It serves the page's JSON routes to whoever shows the key from `state_dir`, even with `web: off`.
Such a bridge should not pay for the HTTP library, so that is loaded with the first connection.
"""

import asyncio
import contextlib
import importlib
import logging
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path

from opcua_bridge.access.command_keys import HOST, CommandKey, keep_key, remove_key
from opcua_bridge.model.errors import explained
from opcua_bridge.system.loop import Spawn, stop
from opcua_bridge.web.shown import Shown

log = logging.getLogger(__name__)

KEEP_KEY_EVERY = 10.0  # The file may be deleted, and a disk that was full may have room again.


@contextlib.asynccontextmanager
async def serve(key_file: Path, shown: Shown, spawn: Spawn) -> AsyncIterator[None]:
    async with contextlib.AsyncExitStack() as cleanup:
        routes = _Routes(shown, cleanup)
        loop = asyncio.get_running_loop()
        listener = await loop.create_server(lambda: _NewConnection(routes.handler, spawn), HOST, 0)
        try:
            _, port = listener.sockets[0].getsockname()
            key = CommandKey(port, routes.secret)
            cleanup.push_async_callback(asyncio.to_thread, remove_key, key_file, key)
            await _first_try(key_file, key)
            cleanup.push_async_callback(stop, [spawn(_keep_key(key_file, key))])
            yield
        finally:
            listener.close()


async def _first_try(key_file: Path, key: CommandKey) -> None:
    try:
        await asyncio.to_thread(keep_key, key_file, key)
    except OSError as error:
        log.info(
            "Commands such as `write` cannot reach this bridge until it can write in %s (%s)",
            key_file.parent,
            explained(error),
        )


async def _keep_key(key_file: Path, key: CommandKey) -> None:
    while True:
        await asyncio.sleep(KEEP_KEY_EVERY)
        with contextlib.suppress(OSError):
            await asyncio.to_thread(keep_key, key_file, key)


class _Routes:
    """The HTTP application, which is made when it is first needed."""

    def __init__(self, shown: Shown, cleanup: contextlib.AsyncExitStack) -> None:
        self.secret = secrets.token_urlsafe()
        self._shown = shown
        self._cleanup = cleanup
        self._making = asyncio.Lock()
        self._new_handler: Callable[[], asyncio.Protocol] | None = None

    async def handler(self) -> asyncio.Protocol:
        """Return what serves one new connection."""
        async with self._making:
            if not self._new_handler:
                # A thread does the import, so that the lines run on meanwhile.
                await asyncio.to_thread(importlib.import_module, "opcua_bridge.web.application")
                from opcua_bridge.web.application import for_commands, running

                application = running(for_commands(self._shown, self.secret))
                self._new_handler = await self._cleanup.enter_async_context(application)
        return self._new_handler()


class _NewConnection(asyncio.Protocol):
    """It holds a connection until its handler is ready."""

    def __init__(
        self, get_handler: Callable[[], Awaitable[asyncio.Protocol]], spawn: Spawn
    ) -> None:
        self._get_handler = get_handler
        self._spawn = spawn
        self._received = b""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport = transport
        self._handing_over = self._spawn(self._hand_over())

    def data_received(self, data: bytes) -> None:
        self._received += data
        self._transport.pause_reading()

    async def _hand_over(self) -> None:
        handler = await self._get_handler()
        if self._transport.is_closing():
            return
        self._transport.set_protocol(handler)
        handler.connection_made(self._transport)
        self._transport.resume_reading()
        if self._received:
            handler.data_received(self._received)
