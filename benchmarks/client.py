"""A client in a process of its own, so that its work does not count against the one that times.

Usage: client.py watch URL LINES   or   client.py crawl URL
"""

import asyncio
import os
import sys

from benchmarks.rig import THOUSAND, names
from tests.kit.client import Scada


async def watch(scada, lines):
    scada.on_value = lambda name, value: None
    wanted = [name for line in range(int(lines)) for name in names(THOUSAND, line)]
    await scada.watch(*wanted, publish=100, queue=1)
    print("ready", flush=True)
    await asyncio.Event().wait()


async def crawl(scada):
    print("ready", flush=True)
    waiting, seen = ["L0S1"], 0
    while waiting:
        batch, waiting[-100:] = waiting[-100:], []
        seen += len(batch)
        await scada.read_all(batch, "DataType")
        for result in await scada.browse_all(batch):
            assert not result.ContinuationPoint
            waiting += (reference.NodeId for reference in result.References)
    print("nodes", seen, flush=True)


async def main(work, url, *arguments):
    os.nice(10)  # in a plant it has a machine of its own
    async with Scada(url, session_timeout=600) as scada:
        await {"watch": watch, "crawl": crawl}[work](scada, *arguments)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
