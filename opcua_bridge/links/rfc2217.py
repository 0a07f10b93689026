"""Converters that take their serial settings over Telnet, through blocking pyserial in threads."""

import asyncio
import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import serial.rfc2217

from opcua_bridge.links import tcp
from opcua_bridge.links.link import Receiver, open_off_loop, serial_options
from opcua_bridge.model.settings import PortSettings

_READ_TIMEOUT = 0.2  # how soon the reading thread notices that the link was closed


class _Port(serial.rfc2217.Serial):
    """Some servers never confirm these two commands, and nothing depends on either."""

    _rfc2217_options: dict[str, Any]

    def rfc2217_send_purge(self, value: bytes) -> None:
        self._rfc2217_options["purge"].set(value)

    def rfc2217_set_control(self, value: bytes) -> None:
        self._rfc2217_options["control"].set(value)


class Rfc2217Link:
    def __init__(self, port: Any, receiver: Receiver, claim: contextlib.ExitStack) -> None:
        self._port = port
        self._socket = port._socket
        self._receiver = receiver
        self._claim = claim
        self._loop = asyncio.get_running_loop()
        self._writer = ThreadPoolExecutor(1, "rfc2217-write")
        self._reader = threading.Thread(target=self._read, name="rfc2217-read", daemon=True)
        tcp.tune(self._socket)
        self._reader.start()

    def write(self, data: bytes) -> None:
        self._writer.submit(self._port.write, data)  # a failure shows up in the reader too

    def retract(self) -> None:
        if tcp.may_hold_unsent(self._socket):
            self._receiver.connection_lost(ConnectionError("the converter takes no data"))

    def restore(self) -> None:
        """Reconnecting does that."""

    async def close(self) -> None:
        self._writer.shutdown(wait=False, cancel_futures=True)
        with self._claim:
            await asyncio.to_thread(self._close)

    def _close(self) -> None:
        self._port.close()
        self._reader.join()

    def _read(self) -> None:
        try:
            while True:
                if data := self._port.read(max(1, self._port.in_waiting)):
                    self._loop.call_soon_threadsafe(self._receiver.data_received, data)
        except (OSError, AttributeError) as error:  # closing takes the port apart under us
            self._loop.call_soon_threadsafe(self._receiver.connection_lost, error)


async def open_rfc2217(settings: PortSettings, receiver: Receiver) -> Rfc2217Link:
    def connect() -> Any:
        try:
            return _Port(settings.url, timeout=_READ_TIMEOUT, **serial_options(settings))
        except (OSError, ValueError) as error:
            raise tcp.unreachable(settings, str(error).rpartition(": ")[2]) from error

    with tcp.claim(settings) as claimed:
        await tcp.resolve(settings)  # for its error, which pyserial would blame on the converter
        port = await open_off_loop(connect, lambda opened: opened.close())
        return Rfc2217Link(port, receiver, claimed.pop_all())
