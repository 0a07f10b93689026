"""The OPC UA server alone, beside node-opcua's, by each server's own CPU time."""

import asyncio
import contextlib
import statistics
import tempfile
from pathlib import Path

from benchmarks import rig
from benchmarks.devices import Devices
from benchmarks.rig import THOUSAND, bridge, names, report
from tests.kit.client import Scada, until
from tests.kit.command import started

CACHED = 2**31 - 1  # as MaxAge
ROUNDS = 5  # the first warms the caches, and node's compiler


@contextlib.asynccontextmanager
async def _node_opcua():
    script = Path(__file__).with_name("node_server.js")
    with tempfile.TemporaryDirectory() as folder:
        async with started(folder, program=("node", str(script))) as process:
            await process.says("opc.tcp", timeout=120)
            yield process


async def _read(scada, wanted, times):
    for _ in range(times):
        values = await scada.read_all(wanted, MaxAge=CACHED)
        assert all(each.StatusCode.is_good() for each in values)
    return times * len(wanted)


async def _thousand(scada):
    return await _read(scada, names(THOUSAND), 50)


async def _one(scada):
    return await _read(scada, names([7]), 2000)


async def _items(scada):
    reported = set()
    scada.on_value = lambda name, value: reported.add(name)
    subscription = await scada.watch(*names(range(5000)), publish=100, interval=60_000, queue=1)
    await until(lambda: len(reported) == 5000, 60)
    scada.stop_pumping()
    await scada.ask("DeleteSubscriptions", SubscriptionIds=[subscription])
    await asyncio.sleep(0.3)  # the bridge deletes items after it has answered
    return 5000


async def _cost(process, work):
    async with Scada(await process.url(), session_timeout=600) as scada:
        used = rig.cpu(process)
        count = await work(scada)
        return (rig.cpu(process) - used) / count


async def services():
    with Devices(changing=0) as devices:
        async with bridge(devices) as ours, _node_opcua() as theirs:
            async with Scada(await ours.url()) as scada:
                await scada.read_all(names(range(5000)))
            for name, work in (
                ("A Read of 1,000 cached values, for each", _thousand),
                ("A Read of one", _one),
                ("An item made, reported and deleted", _items),
            ):
                rounds = [[await _cost(p, work) for p in (ours, theirs)] for _ in range(ROUNDS)]
                cost, other = map(statistics.median, zip(*rounds[1:], strict=True))
                figure = f"{cost * 1e6:.1f} us, {cost / other:.2f} of node-opcua's"
                report(name, figure, "1", cost <= other, node_opcua=f"{other * 1e6:.1f} us")


ALL = (services,)
