"""A bridge and its simulated devices, on real pseudo-terminals and sockets."""

import asyncio
import contextlib
import copy
import socket

import yaml

from opcua_bridge.bridge import Bridge
from opcua_bridge.config import load_config
from opcua_bridge.protocols.messages import Read, Write
from opcua_bridge.simulator.bus import Bus
from opcua_bridge.simulator.devices import Panel
from opcua_bridge.simulator.ports import on_pty, on_tcp
from tests.kit.client import Scada, until
from tests.kit.command import started
from tests.kit.garbage import collect_recent_garbage
from tests.kit.needs import WINDOWS

TAGS = [
    {
        "name": "Temperature",
        "address": "D0010",
        "type": "int16",
        "scale": 0.1,
        "unit": "°C",
        "range": [0, 400],
    },
    {"name": "Oven.Setpoint", "address": "D0200", "type": "float32", "access": "rw"},
    {"name": "Recipe", "address": "D0300", "type": "string", "length": 16, "access": "rw"},
    {"name": "Profile", "address": "D0400", "type": "uint16", "count": 8, "access": "rw"},
]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as sock:
        return sock.getsockname()[1]


def writes(device):
    return [(each.address, each.words) for each in device.requests if isinstance(each, Write)]


def reads(device):
    """All but the probes and heartbeats, which are at address 0."""
    return [(r.address, r.count) for r in device.requests if isinstance(r, Read) and r.address]


class Site:
    def __init__(self, folder, stack):
        self.folder = folder
        self.stack = stack
        self.file = folder / "plant.yaml"
        self.panel = Panel(1)
        self.bridge = self.port = None

    async def plug(self, cable, name="port"):
        """Over TCP on Windows, which has no pseudo-terminals."""
        end = on_tcp(cable) if WINDOWS else on_pty(cable, self.folder / name)
        return await self.stack.enter_async_context(end)

    async def configure(
        self, server=None, line=None, web="off", lines=None, mqtt=None, templates=None, **station
    ):
        """Write the file. Without `lines`, it has the one panel."""
        if lines is None:
            if not self.port:
                self.bus = Bus([self.panel])
                self.port = await self.plug(self.bus)
            station = {
                "name": "Press1",
                "station": 1,
                "writable": "all",
                "bits": "all",
                "tags": TAGS,
                **station,
            }
            station = {
                key: copy.deepcopy(value) for key, value in station.items() if value is not None
            }
            lines = [{"port": self.port, "stations": [station], **(line or {})}]
        server = {"endpoint": "opc.tcp://127.0.0.1:0", **(server or {})}
        file = {"server": server, "web": web, "lines": lines} | ({"mqtt": mqtt} if mqtt else {})
        if templates:
            file["templates"] = templates
        self.file.write_text(yaml.safe_dump(file, allow_unicode=True), "utf-8")
        return self.file

    async def start(self, connected=True, **settings):
        """In this process, which is quicker and lets a test lower a limit."""
        bridge = Bridge(load_config(await self.configure(**settings)))
        asyncio.get_running_loop().set_exception_handler(
            lambda _, context: bridge.fail(
                context.get("exception") or RuntimeError(context["message"])
            )
        )
        self._running = await self.stack.enter_async_context(contextlib.AsyncExitStack())
        self.bridge = await self._running.enter_async_context(bridge.running())
        self.url = bridge.server.url
        stations = bridge.plant.stations.values()
        await until(
            lambda: not connected or all(each.station.health.connected for each in stations)
        )

    async def stop(self):
        await self._running.aclose()
        assert not self.bridge.failed.done(), self.bridge.failed.result()

    async def restart(self, **settings):
        await self.stop()
        await self.start(**settings)

    async def reload(self, **settings):
        await self.bridge.reload(load_config(await self.configure(**settings)))

    async def run(self, *arguments, **options):
        """As the real command, on the file as it is."""
        process = await self.stack.enter_async_context(
            started("run", self.file, *arguments, **options)
        )
        self.url = await process.url()
        return process

    async def connect(self, *arguments, **options):
        return await self.stack.enter_async_context(Scada(self.url, *arguments, **options))

    async def polled(self, device=None):
        """The blocks that are being polled: those asked for between now and a few requests on."""
        device = device or self.panel
        for more in (2, 6):  # the first may have been on their way
            device.requests.clear()
            await until(lambda more=more: len(device.requests) >= more or _only_heartbeats(device))
        return set(reads(device))


def _only_heartbeats(device):
    return any(isinstance(each, Read) and not each.address for each in device.requests)


@contextlib.asynccontextmanager
async def opened_site(folder):
    """Yield a site. Its bridge must not have failed by the end."""
    async with contextlib.AsyncExitStack() as stack:
        site = Site(folder, stack)
        yield site
        collect_recent_garbage()
        assert not (site.bridge and site.bridge.failed.done()), site.bridge.failed.result()
