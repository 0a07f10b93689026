"""One line, at 115200 baud."""

import asyncio
import contextlib
import functools
import os
import random
import sys
import time

import serial

from benchmarks import rig
from benchmarks.bare import frame
from benchmarks.devices import Devices
from benchmarks.rig import THOUSAND, bare, bridge, in_blocks, names, p95, plain, report, subscriber
from tests.kit.client import Scada, shown, until
from tests.kit.command import started


async def throughput():
    """The bare loop runs meanwhile on a line of its own, so that a busy host slows both alike."""
    with Devices(2) as devices:
        paces, costs = {}, {}
        async with bare(devices, in_blocks()):
            del devices.ports[0]
            for server in (plain, bridge):
                async with (
                    server(devices, THOUSAND) as process,
                    subscriber(process, names(THOUSAND)) as scada,
                ):
                    used, received = rig.cpu(process), scada.received
                    beside, count = await devices.over(15)
                    received, limit = scada.received - received, beside.pace
                    assert received > 0.97 * count.words, "the words did not reach the client"
                    paces[server], costs[server] = (
                        count.pace / limit,
                        (rig.cpu(process) - used) / received,
                    )
    report(
        "1,000 changing words",
        f"{paces[bridge]:.1%} of the bare loop's {limit:.0f} words/s",
        "99%",
        paces[bridge] >= 0.99,
        plain=f"{paces[plain]:.1%}",
    )
    ratio = costs[bridge] / costs[plain]
    report(
        "CPU a notification",
        f"{costs[bridge] * 1e6:.1f} us, {ratio:.2f} of the plain script's",
        "a third",
        ratio <= 1 / 3,
        plain=f"{costs[plain] * 1e6:.1f} us",
    )


async def scattered():
    words = sorted(random.Random(1).sample(THOUSAND, 200))

    @functools.cache
    def cheapest(first):
        """Every way of ending the next request, so that it owes nothing to our planner."""
        options = []
        for last in range(first, len(words)):
            if (count := words[last] - words[first] + 1) <= 64:
                size, rest = cheapest(last + 1)
                options.append((size + 20 + 4 * count, ((1, words[first], count), *rest)))
        return min(options, default=(0, ()))

    async def bytes_a_cycle():
        return sum(20 + 4 * count for _, count in (await devices.over(3))[0].blocks)

    with Devices() as devices:
        async with bare(devices, cheapest(0)[1]):
            fewest = await bytes_a_cycle()
        ratios = {}
        for server in (bridge, plain):
            async with server(devices, words) as process, subscriber(process, names(words)):
                ratios[server] = await bytes_a_cycle() / fewest
    figure = f"{ratios[bridge]:.3f} times the fewest bytes ({fewest})"
    report(
        "200 scattered words", figure, "1.05", ratios[bridge] <= 1.05, plain=f"{ratios[plain]:.3f}"
    )


async def write_latency():
    with Devices() as devices:
        with serial.Serial(devices.ports[0], 115200, timeout=1) as port:
            both = []
            for _ in range(50):
                began = time.perf_counter()
                for request, size in ((frame(1, "R000040"), 263), (frame(1, "W0999010001"), 7)):
                    port.write(request)
                    port.read(size)
                both.append(time.perf_counter() - began)
        ratios = {}
        for server in (bridge, plain):
            async with (
                server(devices, THOUSAND) as process,
                subscriber(process, names(THOUSAND)),
                Scada(await process.url()) as scada,
            ):
                times = await rig.write_times(scada, lambda times: len(times) < 300)
                ratios[server] = p95(times) / rig.WRITE_FLOOR
    report(
        "A write on a full line",
        f"p95 {ratios[bridge]:.2f} times a block and the write ({rig.WRITE_FLOOR * 1000:.1f} ms)",
        "1.15",
        ratios[bridge] <= 1.15,
        bare=f"{p95(both) / rig.WRITE_FLOOR:.2f} for a whole block and a write",
        plain=f"{ratios[plain]:.2f}",
    )


async def dead_station():
    """The minute begins as the station dies."""
    kept, back = {}, {}
    wanted = names(THOUSAND) + names(THOUSAND, station=2)

    async def pace_over(seconds):
        """By the clock: `pace` runs from the request before, when the line was still shared."""
        return (await devices.over(seconds))[0].words / seconds

    with Devices(stations=2) as devices:
        async with bare(devices, in_blocks()):
            alone = (await devices.over(5))[0].pace
        devices.set(1, silent=1)
        async with bare(devices, [*in_blocks(), (2, 0, 64)]):
            kept[bare] = await pace_over(60) / alone
        for server in (bridge, plain):
            devices.set(1)
            async with server(devices, THOUSAND) as process, subscriber(process, wanted) as scada:

                def is_good(scada=scada):
                    return isinstance(shown(scada.latest["L0S2.D0000"]), int)

                devices.set(1, silent=1)
                kept[server] = await pace_over(60) / alone
                for turnaround in (0.0, 0.6):
                    devices.set(1, silent=1)
                    await until(lambda: not is_good(), 30)
                    await asyncio.sleep(12)  # to the longest pause
                    devices.set(1, turnaround=turnaround)
                    began = time.perf_counter()
                    await until(is_good, 120)
                    back[server, turnaround] = time.perf_counter() - began
    report(
        "One of two stations dead",
        f"the other keeps {kept[bridge]:.1%} of the pace that the bare loop has with it alone",
        "95%",
        kept[bridge] >= 0.95,
        bare=f"{kept[bare]:.1%}",
        plain=f"{kept[plain]:.1%}",
    )
    for turnaround, most, work in ((0.0, 6, "It returns"), (0.6, 40, "It returns, 600 ms slow")):
        seconds = back[bridge, turnaround]
        report(
            work,
            f"Good after {seconds:.1f} s",
            f"{most} s",
            seconds <= most,
            plain=f"{back[plain, turnaround]:.1f} s",
        )


async def ten_clients():
    ratios = {}
    with Devices(changing=0.05) as devices:
        for server in (bridge, plain):
            async with server(devices, range(200)) as process, contextlib.AsyncExitStack() as stack:
                counts = []
                for more in (1, 9):
                    joining = (subscriber(process, names(range(200)), 200) for _ in range(more))
                    await asyncio.gather(*map(stack.enter_async_context, joining))
                    counts += await devices.over(10)
                one, ten = (count.requests / count.seconds for count in counts)
                ratios[server] = ten / one, counts[0].blocks == counts[1].blocks
    ratio, same = ratios[bridge]
    figure = f"{ratio:.2f} times the requests of one, {'the same' if same else 'other'} blocks"
    report(
        "Ten clients", figure, "the same", same and ratio < 1.02, plain=f"{ratios[plain][0]:.2f}"
    )


async def slave_reply():
    """This process plays the master panel, so the subscriber runs in another."""
    ours, theirs = os.openpty()
    with rig.config_file([os.ttyname(theirs)], line={"role": "slave"}) as path:
        async with started("run", path) as process:
            watcher = (sys.executable, "-m", "benchmarks.client")
            async with started("watch", await process.url(), 1, program=watcher) as client:
                await client.says("ready")
                times = await asyncio.to_thread(_play_master, ours)
    os.close(ours)
    os.close(theirs)
    late = p95(times) * 1000
    report("A slave's reply, 1,000 words subscribed", f"p95 {late:.2f} ms", "2 ms", late <= 2)


def _play_master(port):
    times = []
    for turn in range(600):
        _, start, count = in_blocks()[turn // 2 % 16]
        writing = turn % 2
        data = f"{turn:04X}" * count * writing
        request, size = (
            frame(1, f"{'RW'[writing]}{start:04}{count:02X}{data}"),
            7 + 4 * count * (not writing),
        )
        time.sleep(len(request) * rig.BYTE_TIME)
        began = time.perf_counter()
        os.write(port, request)
        reply = os.read(port, 4096)
        times.append(time.perf_counter() - began)
        assert len(reply) == size
        time.sleep(size * rig.BYTE_TIME)
    return times


ALL = throughput, scattered, write_latency, dead_station, ten_clients, slave_reply
