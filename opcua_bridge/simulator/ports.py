"""Putting a simulated cable's end on a TCP port or a pseudo-terminal."""

import asyncio
import contextlib
import os
import sys
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Protocol

from opcua_bridge.model.errors import Failure, cannot_listen


class Cable(Protocol):
    baudrate: int
    output: Callable[[bytes], None]

    def receive(self, data: bytes) -> None: ...


class _Connection(asyncio.Protocol):
    """Like most converters, it serves only its newest client."""

    def __init__(self, cable: Cable, clients: list[asyncio.Transport]) -> None:
        self._cable = cable
        self._clients = clients

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        while self._clients:
            self._clients.pop().abort()
        self._clients.append(transport)
        self._cable.output = lambda data: None if transport.is_closing() else transport.write(data)

    def data_received(self, data: bytes) -> None:
        self._cable.receive(data)


@contextlib.asynccontextmanager
async def on_tcp(cable: Cable, host: str = "127.0.0.1", port: int = 0) -> AsyncIterator[str]:
    """Yields the `port` to put in a configuration."""
    clients: list[asyncio.Transport] = []
    try:
        loop = asyncio.get_running_loop()
        server = await loop.create_server(lambda: _Connection(cable, clients), host, port)
    except OSError as error:
        raise cannot_listen(f"{host}:{port}", error, "--tcp") from None
    try:
        yield f"tcp://{f'[{host}]' if ':' in host else host}:{server.sockets[0].getsockname()[1]}"
    finally:
        server.close()
        for client in clients:
            client.abort()


@contextlib.asynccontextmanager
async def on_pty(cable: Cable, link: Path | None = None) -> AsyncIterator[str]:
    """Yields the device's path, or `link`, a stable name for it like those in /dev/serial/by-id."""
    with contextlib.ExitStack() as cleanup:
        name = _open_pty(cable, cleanup)
        if link:
            _point(link, name)
            cleanup.callback(link.unlink, missing_ok=True)
        yield str(link or name)


if sys.platform == "win32":

    def _open_pty(cable: Cable, cleanup: contextlib.ExitStack) -> str:
        raise Failure("Windows has no pseudo-terminals. Add --tcp 127.0.0.1:4001.")

else:

    def _open_pty(cable: Cable, cleanup: contextlib.ExitStack) -> str:
        import termios
        import tty

        ours, theirs = os.openpty()  # we keep both open, so that users may come and go
        cleanup.callback(os.close, ours)
        cleanup.callback(os.close, theirs)
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        speed = getattr(termios, f"B{cable.baudrate}", None)

        def carried(data: bytes) -> bytes:
            return data if speed in (None, termios.tcgetattr(theirs)[4]) else _misread(data)

        def write(data: bytes) -> None:
            with contextlib.suppress(BlockingIOError):  # nobody is reading
                os.write(ours, carried(data))

        loop = asyncio.get_running_loop()
        loop.add_reader(ours, lambda: cable.receive(carried(os.read(ours, 4096))))
        cleanup.callback(loop.remove_reader, ours)
        cable.output = write
        cleanup.callback(setattr, cable, "output", lambda data: None)
        return os.ttyname(theirs)


def _misread(data: bytes) -> bytes:
    """What arrives when the two ends differ in baud rate."""
    return bytes(byte | 0xF8 for byte in data)


def _point(link: Path, target: str) -> None:
    try:
        if link.is_symlink():
            link.unlink()
        link.symlink_to(target)
    except OSError as error:
        raise Failure(f"Cannot make the link {link} ({error.strerror}). Choose another.") from None
