"""Modbus RTU, beside a bare loop that keeps the same silence and pymodbus's client.

With arguments, this is one of those two: modbus.py bare|pymodbus PORT BAUDRATE ADDRESS:COUNT...
"""

import asyncio
import contextlib
import functools
import itertools
import random
import sys
import time

import serial

from benchmarks import rig
from benchmarks.devices import Devices
from benchmarks.rig import THOUSAND, report, subscriber
from opcua_bridge.protocols.messages import Read
from opcua_bridge.protocols.modbus_rtu import encode
from tests.kit.command import started

BAUDRATES = 19200, 115200
BLOCKS = [(start, 125) for start in range(0, 1000, 125)]


def silence(baudrate):
    return 3.5 * 11 / baudrate if baudrate <= 19200 else 0.00175


def names(words, unit=1):
    return [f"L0S{unit}.{400_001 + word}" for word in words]


def bridge(devices, baudrate):
    return rig.bridge(devices, line={"baudrate": baudrate}, model="modbus", words="40001-41000")


@contextlib.asynccontextmanager
async def loop(kind, devices, baudrate, blocks):
    arguments = kind, devices.ports[0], baudrate, *(f"{start}:{count}" for start, count in blocks)
    async with started(*arguments, program=(sys.executable, "-m", __name__)) as process:
        await process.says("ready")
        await asyncio.sleep(0.5)
        yield


async def modbus_throughput():
    for baudrate in BAUDRATES:
        paces = {}
        with Devices(modbus=baudrate) as devices:
            for kind in ("bare", "pymodbus"):
                async with loop(kind, devices, baudrate, BLOCKS):
                    paces[kind] = (await devices.over(6))[0].pace
            async with bridge(devices, baudrate) as process, subscriber(process, names(THOUSAND)):
                ours = (await devices.over(10))[0].pace / paces["bare"]
        theirs = paces["pymodbus"] / paces["bare"]
        report(
            f"Modbus at {baudrate}, 1,000 changing registers",
            f"{ours:.1%} of the bare loop's {paces['bare']:.0f} a second",
            "98%, and ahead of pymodbus",
            ours >= 0.98 and ours > theirs,
            pymodbus=f"{theirs:.1%}",
        )


async def modbus_holes():
    chosen = random.Random(1).sample(range(2, 1000), 220)
    words, holes = sorted(chosen[:200]), chosen[200:]
    for baudrate in BAUDRATES:

        def wire_time(count, baudrate=baudrate):
            return (13 + 2 * count) * 10 / baudrate + silence(baudrate)

        @functools.cache
        def least(first):
            """Every way of ending the next request, so that it owes nothing to our planner."""
            options = []
            for last in range(first, len(words)):
                block = range(words[first], words[last] + 1)
                if len(block) <= 125 and not any(hole in block for hole in holes):
                    options.append(wire_time(len(block)) + least(last + 1))
            return min(options, default=0)

        with Devices(modbus=baudrate, holes=holes) as devices:
            async with bridge(devices, baudrate) as process:
                await asyncio.sleep(1)
                devices.count()
                began = time.monotonic()
                async with subscriber(process, names(words)):
                    await asyncio.sleep(15 * least(0))
                    refused_at = devices.count()[0].refused_at
                    count = (await devices.over(3 * least(0) + 1))[0]
        cycles = (refused_at - began) / least(0)
        ratio = sum(wire_time(length) for _, length in count.blocks) / least(0)
        report(
            f"Modbus at {baudrate}, 200 tags among 20 holes",
            f"settled in {cycles:.1f} cycles, then {ratio:.3f} times the least wire time",
            "10 cycles; 1.1",
            0 < cycles <= 10 and ratio <= 1.1 and not count.refused_at,
        )


async def modbus_dead_unit():
    """The minute begins as the unit dies."""
    for baudrate in BAUDRATES:
        with Devices(stations=2, modbus=baudrate) as devices:
            async with loop("bare", devices, baudrate, BLOCKS):
                alone = (await devices.over(5))[0].pace
            wanted = names(THOUSAND) + names(THOUSAND, 2)
            async with bridge(devices, baudrate) as process, subscriber(process, wanted):
                devices.set(1, silent=1)
                kept = (await devices.over(60))[0].words / 60 / alone
        report(
            f"Modbus at {baudrate}, one of two units dead",
            f"the other keeps {kept:.1%}",
            "94%",
            kept >= 0.94,
        )


def main(kind, port, baudrate, *texts):
    baudrate, blocks = int(baudrate), itertools.cycle(tuple(map(int, t.split(":"))) for t in texts)
    if kind == "pymodbus":
        from pymodbus.client import ModbusSerialClient

        with ModbusSerialClient(port, baudrate=baudrate) as client:
            print("ready", flush=True)
            for start, count in blocks:
                client.read_holding_registers(start, count=count)
    with serial.Serial(port, baudrate, timeout=1) as line:
        print("ready", flush=True)
        for start, count in blocks:
            line.write(encode(Read(1, start, count, 3)))
            line.read(5 + 2 * count)
            time.sleep(silence(baudrate))


ALL = modbus_throughput, modbus_holes, modbus_dead_unit

if __name__ == "__main__":
    main(*sys.argv[1:])
