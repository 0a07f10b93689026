"""Windows' Python under Wine, beside Linux. Wine adds a cost of its own to every system call."""

import asyncio
import contextlib
import random

from benchmarks import rig
from benchmarks.devices import Devices
from benchmarks.rig import THOUSAND, bridge, names, report, subscriber
from tests.kit import wine
from tests.kit.command import started

SECONDS = 30


@contextlib.asynccontextmanager
async def _under_wine(devices):
    with contextlib.ExitStack() as stack:
        for number, port in enumerate(devices.ports, 41):
            wine.com_port(number).symlink_to(port)
            stack.callback(wine.com_port(number).unlink)
        ports = [f"COM{41 + index}" for index in range(len(devices.ports))]
        file = stack.enter_context(rig.config_file(ports))
        async with started("run", wine.path(file), program=wine.BRIDGE) as process:
            await process.says("opc.tcp", 300)
            yield process


async def _pace(server, words):
    """Counted at the client, since the two may plan different blocks. Each read finds a change."""
    with Devices() as devices:
        async with server(devices) as process, subscriber(process, names(words)) as scada:
            before = scada.received
            await asyncio.sleep(SECONDS)
            return (scada.received - before) / SECONDS


async def windows():
    if not wine.TOOL.exists():
        return report("Windows", "skipped, since WINDOWS_PYTHON_TOOL names no tool")
    scattered = sorted(random.Random(1).sample(range(10_000), 200))
    for work, words in (("1,000 words", THOUSAND), ("200 scattered words", scattered)):
        linux = await _pace(bridge, words)
        ratio = await _pace(_under_wine, words) / linux
        # This measures Wine more than the bridge, so it has no target.
        report(f"Wine, {work}", f"{ratio:.1%} of Linux's {linux:.0f} words/s")
    with Devices(2) as devices:
        async with _under_wine(devices) as process:
            await asyncio.sleep(3)
            used = rig.cpu(process)
            await asyncio.sleep(15)
            share = (rig.cpu(process) - used) / 15
    return report("Wine, two idle COM ports", f"{share:.2%} of a core", "2%", share < 0.02)


ALL = (windows,)
