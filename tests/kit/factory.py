"""A whole bridge on a `Machine`, with its cables, its clients, its broker and its disk.

Only the ports and paho are replaced. The file is loaded, OPC UA is spoken by asyncua's client, and
SQLite writes real files.
"""

import asyncio
import contextlib
import contextvars
import json
import logging
import shutil
import time
from datetime import UTC, datetime
from unittest import mock

import yaml
from asyncua import ua

from opcua_bridge.bridge import Bridge
from opcua_bridge.config import load_config
from opcua_bridge.history import variant
from opcua_bridge.history.rows import FAR, SECOND
from opcua_bridge.links.link import PortError
from opcua_bridge.model.reading import Quality
from opcua_bridge.ua.security.certificate import load_identity
from tests.kit.broker import Broker, Told
from tests.kit.client import Scada
from tests.kit.disk import copy_folder
from tests.kit.machine import Process, connect

URL = "opc.tcp://127.0.0.1:4840"
MQTT = {"brokers": ["mqtt://127.0.0.1:1883"], "node": "Gateway"}

_identities = []


def told(data_value):
    """Turn what an OPC UA client got into a `Told`."""
    code = data_value.StatusCode
    known = code.value & ~0x4080  # without the bits SemanticsChanged and Overflow
    quality = Quality(known).name if known in set(Quality) else code.name
    when = data_value.SourceTimestamp
    return Told(data_value.Value.Value, quality, when.timestamp() if when else 0.0)


def complaints(caplog):
    """Return the bridge's warnings and errors."""
    ours = [record for record in caplog.records if record.name.startswith("opcua_bridge")]
    return [record.getMessage() for record in ours if record.levelno > logging.INFO]


class Client(Scada):
    """Its requests carry the fake clock's time."""

    async def ask(self, service, timeout=20, header=None, **parameters):
        header = {"Timestamp": datetime.fromtimestamp(time.time(), UTC), **(header or {})}
        return await super().ask(service, timeout, header, **parameters)

    async def publish(self, *acknowledged):
        """A Publish request times out in a long freeze. A real client then sends another."""
        while True:
            with contextlib.suppress(ua.uaerrors.BadTimeout):
                return await super().publish(*acknowledged)


class _Plug(asyncio.Protocol):
    """The cable's side of a port. To the bridge it is the `Link`."""

    def __init__(self, cable):
        self.cable = cable

    def connection_made(self, transport):
        self.transport = transport
        self.cable.output = transport.write

    def data_received(self, data):
        self.cable.receive(data)

    def write(self, data):
        self.transport.other.write(data)

    def retract(self):
        return False

    def restore(self):
        pass

    async def close(self):
        self.transport.other.close()


class Factory(contextlib.AsyncExitStack):
    def __init__(self, folder, cables):
        super().__init__()
        self.folder = folder
        self.cables = cables  # by the `port` that reaches each
        self.unplugged = set()
        self.broker = Broker()
        self.published = self.broker.published
        self.bridge = None
        self.process = None
        self._outside = contextvars.copy_context()
        self._plugs = {}
        self._running = None
        self._killed = False
        self._nowhere = Broker()  # What a killed bridge still sends goes here.

    async def __aenter__(self):
        for name, replacement in {
            "links.open_serial": self._open,
            "links.open_tcp": self._open,
            "mqtt.connector.Connection": self._connect_to_broker,
            "ua.server.load_identity": _one_identity,
        }.items():
            self.enter_context(mock.patch(f"opcua_bridge.{name}", replacement))
        self.push_async_callback(self.stop)
        return self

    async def start(self, *lines, **sections):
        self.process = Process()
        self._killed = False
        ready = asyncio.get_running_loop().create_future()
        self._stop = asyncio.Event()
        self._running = self.process.spawn(self._run(self._load(lines, sections), ready))
        await asyncio.wait([ready, self._running], return_when=asyncio.FIRST_COMPLETED)
        if self._running.done():
            self._running.result()

    async def _run(self, config, ready):
        self.bridge = Bridge(config)
        async with self.bridge.running():
            ready.set_result(None)
            await self._stop.wait()
        assert not self.bridge.failed.done(), repr(self.bridge.failed.result())

    async def reload(self, *lines, **sections):
        await self.process.spawn(self.bridge.reload(self._load(lines, sections)))

    def _load(self, lines, sections):
        file = self.folder / "plant.yaml"
        keys = {"server": {"endpoint": URL}, "web": "off", "lines": list(lines), **sections}
        file.write_text(yaml.safe_dump(json.loads(json.dumps(keys))), "utf-8")
        return load_config(file)

    async def stop(self):
        if self._running:
            running = self._running
            self._running = None
            self.process.thaw()
            self._stop.set()
            await running

    async def kill(self):
        """What is on disk at this moment stays, and nothing more leaves the bridge."""
        state = self.folder / "state"
        copy = self.folder / "killed"
        state.mkdir(exist_ok=True)
        copy_folder(state, copy, ignore=shutil.ignore_patterns("*-shm"))
        self._killed = True
        self.broker.cut()
        for plug in self._plugs.values():
            plug.transport.other.close()
        for channel in list(self.bridge.server.channels):
            channel.close()
        await self.stop()
        shutil.rmtree(state)
        copy.rename(state)

    async def freeze(self, seconds, after_turns=0, timers_first=False):
        await self.process.freeze(after_turns)
        await asyncio.sleep(seconds)
        self.process.thaw(timers_first)

    async def connect(self, *arguments):
        return await self.enter_async_context(Client(URL, *arguments))

    def unplug(self, port):
        self.unplugged.add(port)
        if port in self._plugs:
            self._plugs[port].transport.close()

    async def history(self, name):
        rows = await self._query(lambda store: store.rows(name, -FAR, 1, -1))
        return [
            Told(variant.decode(row.value)[1], Quality(row.status).name, row.time / SECOND)
            for row in rows
        ]

    async def events(self):
        found = await self._query(lambda store: store.events.read((-FAR, 0), 1, FAR, -1))
        return [event for _, event in found]

    def _query(self, read):
        return self.process.spawn(self.bridge.recorder.query(read))

    async def _open(self, port, receiver):
        if port.url in self.unplugged or self._killed:
            raise PortError("no port", f"{port.url} is unplugged.")
        plug = self._plugs[port.url] = _Plug(self.cables[port.url])
        connect(receiver, plug, self._outside)
        return plug

    def _connect_to_broker(self, settings, address, patience):
        return (self._nowhere if self._killed else self.broker).connect(settings, address, patience)


def _one_identity(settings):
    """Making a key takes longer than most of these tests."""
    if not _identities:
        _identities.append(load_identity(settings))
    return _identities[0]
