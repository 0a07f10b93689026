"""The port on loopback at which commands such as `write` reach a running bridge.

It serves the page's JSON routes to whoever shows the key from `state_dir`, even with `web: off`.
"""

import asyncio
import contextlib
import logging
import secrets
from collections.abc import AsyncIterator
from pathlib import Path
from typing import TYPE_CHECKING

from opcua_bridge.access.command_keys import HOST, CommandKey, keep_key, remove_key
from opcua_bridge.model.errors import explained
from opcua_bridge.system.loop import Spawn, stop
from opcua_bridge.web.connections import Connections
from opcua_bridge.web.shown import Shown

if TYPE_CHECKING:
    from aiohttp.web import Application

log = logging.getLogger(__name__)

KEEP_KEY_EVERY = 10.0  # The file may be deleted, and a disk that was full may have room again.


@contextlib.asynccontextmanager
async def serve(key_file: Path, shown: Shown, spawn: Spawn) -> AsyncIterator[None]:
    secret = secrets.token_urlsafe()

    def application() -> "Application":
        from opcua_bridge.web.application import for_commands

        return for_commands(shown, secret)

    async with contextlib.AsyncExitStack() as cleanup:
        connections = Connections(application, spawn)
        cleanup.push_async_callback(connections.close)
        listener = await asyncio.get_running_loop().create_server(connections.new, HOST, 0)
        cleanup.callback(listener.close)
        _, port = listener.sockets[0].getsockname()
        key = CommandKey(port, secret)
        cleanup.push_async_callback(asyncio.to_thread, remove_key, key_file, key)
        await _first_try(key_file, key)
        cleanup.push_async_callback(stop, [spawn(_keep_key(key_file, key))])
        yield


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
