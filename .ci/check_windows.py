"""Under Wine: a COM port, and the service. Usage: python -m pytest .ci/check_windows.py

WINDOWS_PYTHON_TOOL names a command that runs Windows' Python with the project importable.
"""

import asyncio
import contextlib
import signal

import yaml

from opcua_bridge.simulator.bus import Bus
from opcua_bridge.simulator.devices import Panel
from opcua_bridge.simulator.ports import on_pty
from tests.kit import wine
from tests.kit.client import Scada, until
from tests.kit.command import command, started
from tests.kit.site import free_port


def plant(folder):
    url, file = f"opc.tcp://127.0.0.1:{free_port()}", folder / "my plant.yaml"
    line = {"port": "COM33", "stations": [{"name": "P", "station": 1, "writable": "all"}]}
    file.write_text(yaml.safe_dump({"server": {"endpoint": url}, "web": "off", "lines": [line]}))
    return url, wine.path(file)


async def test_a_com_port_is_read_written_unplugged_and_plugged(tmp_path):
    (url, file), panel = plant(tmp_path), Panel(1)
    async with started("run", file, program=wine.BRIDGE) as bridge:
        await bridge.says("opc.tcp", 300)
        async with Scada(url) as scada:
            await scada.watch("P.D0100")
            for value in (1, 2):
                await scada.sees("P.D0100", "BadNoCommunication")
                async with on_pty(Bus([panel]), wine.com_port(33)):
                    await scada.sees("P.D0100", value - 1)
                    assert await scada.write("P.D0100", value) == "Good"
                    assert panel.memory[100] == value
        assert (await bridge.end(signal.SIGINT)).code == 0


async def test_the_service_is_installed_serves_logs_and_is_removed(tmp_path):
    (url, file), log = plant(tmp_path), tmp_path / "state" / "opcua-bridge.log"
    async with contextlib.AsyncExitStack() as stack:
        # Wine stops its services when its last ordinary program ends.
        idle = "print('up', flush=True); import time; time.sleep(300)"
        await (await stack.enter_async_context(started("-c", idle, program=wine.PYTHON))).says("up")
        await stack.enter_async_context(on_pty(Bus([Panel(1)]), wine.com_port(33)))
        stack.push_async_callback(command, "service", "remove", program=wine.BRIDGE)
        installed = await command("service", "install", file, program=wine.BRIDGE)
        assert (installed.code, "starts at boot" in installed.out) == (0, True), installed
        await until(lambda: log.exists() and "P is connected" in log.read_text(), 60)
        again = await command("service", "install", file, program=wine.BRIDGE)
        assert (again.code, "service remove" in again.err) == (1, True)
        scada = await stack.enter_async_context(Scada(url))
        await asyncio.sleep(1)  # a silent port is not a lost one
        assert await scada.write("P.D0100", 7) == "Good"
        removed = await command("service", "remove", program=wine.BRIDGE)
        assert removed.code == 0, removed
        assert "wrote 7" in log.read_text()
        assert "WARNING" not in log.read_text()
        await until(lambda: scada.socket is None or scada.socket.transport is None)
