"""Taking HTTP connections with no cost until the first one comes.

The HTTP library takes 10 MB and a fifth of the start's time, and many a bridge never has a visitor.
So a listener only holds its port, and the routes are loaded when they are first needed.
"""

import asyncio
import contextlib
import importlib
import logging
from collections.abc import Awaitable, Callable, Coroutine
from typing import TYPE_CHECKING

from opcua_bridge.system.loop import Spawn, stop

if TYPE_CHECKING:
    from aiohttp.web import Application

log = logging.getLogger(__name__)

NewHandler = Callable[[], asyncio.Protocol]


class Connections:
    """Give `new` to a listener as its factory, and call `close` once that is closed."""

    def __init__(self, make_application: Callable[[], "Application"], spawn: Spawn) -> None:
        self._make_application = make_application
        self._spawn = spawn
        self._loading = asyncio.Lock()
        self._waiting: set[asyncio.Task[None]] = set()
        self._cleanup = contextlib.AsyncExitStack()
        self._new_handler: NewHandler | None = None
        self._has_warned = False

    def new(self) -> asyncio.Protocol:
        if self._new_handler:
            return self._new_handler()
        return _EarlyConnection(self._load, self._run_until_closed)

    async def close(self) -> None:
        await stop(list(self._waiting))
        await self._cleanup.aclose()

    def _run_until_closed(self, work: Coroutine[object, None, None]) -> None:
        task = self._spawn(work)
        self._waiting.add(task)
        task.add_done_callback(self._waiting.discard)

    async def _load(self) -> NewHandler | None:
        """Returns None if that fails, as with no descriptor left. The next visitor tries again."""
        async with self._loading:
            if self._new_handler:
                return self._new_handler
            try:
                # A thread does the import, so that the lines run on meanwhile.
                await asyncio.to_thread(importlib.import_module, "opcua_bridge.web.application")
            except (ImportError, OSError) as error:
                if not self._has_warned:
                    log.warning("The page and the commands cannot be served for now: %s", error)
                self._has_warned = True
                return None
            from opcua_bridge.web.application import running

            application = running(self._make_application())
            self._new_handler = await self._cleanup.enter_async_context(application)
            return self._new_handler


class _EarlyConnection(asyncio.Protocol):
    """It holds a connection until the routes are loaded."""

    def __init__(
        self,
        load: Callable[[], Awaitable[NewHandler | None]],
        run: Callable[[Coroutine[object, None, None]], None],
    ) -> None:
        self._load = load
        self._run = run
        self._received = b""
        self._is_lost = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport = transport
        self._run(self._hand_over())

    def data_received(self, data: bytes) -> None:
        self._received += data
        self._transport.pause_reading()

    def connection_lost(self, error: Exception | None) -> None:
        self._is_lost = True

    async def _hand_over(self) -> None:
        new_handler = None
        try:
            new_handler = await self._load()
        finally:
            if not new_handler:
                self._transport.abort()
        if not new_handler or self._is_lost or self._transport.is_closing():
            return
        handler = new_handler()
        self._transport.set_protocol(handler)
        handler.connection_made(self._transport)
        if self._received:
            handler.data_received(self._received)
            self._transport.resume_reading()
