"""The real process against faulty lines, unruly clients, unplugged ports, reloads and kills.

Usage: python -m benchmarks.soak MINUTES. One process runs for that long; the kills follow.
"""

import asyncio
import contextlib
import itertools
import logging
import random
import signal
import sqlite3
import statistics
import sys
import tempfile
import time
from collections import Counter, deque
from pathlib import Path

import psutil
import yaml
from asyncua import ua

from opcua_bridge.protocols.messages import Write
from opcua_bridge.simulator.bus import Bus
from opcua_bridge.simulator.devices import Faults, Panel
from opcua_bridge.simulator.master import MasterPanel
from opcua_bridge.simulator.ports import on_pty, on_tcp
from tests.kit.client import Scada
from tests.kit.command import started

WORDS = 100  # these change by themselves; writes go above them
FRESH = 1.0  # a Good value was the device's no longer than this before its timestamp
KILLS = 25
GONE = ConnectionError, TimeoutError, ua.UaError
# The real command, with a way to ask how many tasks it has.
COUNTING = """
import asyncio, signal, opcua_bridge.cli
signal.signal(signal.SIGUSR1, lambda *_: print("tasks", len(asyncio.all_tasks())))
opcua_bridge.cli.main()"""


class Witness(Panel):
    def __init__(self, number, applied):
        super().__init__(number)
        self.applied = applied
        self.past = [deque([(0.0, 0)], maxlen=300) for _ in range(WORDS)]

    def change(self):
        for word in random.sample(range(WORDS), 5):
            self.memory[word] = random.randrange(0x10000)
            self.past[word].append((time.time(), self.memory[word]))

    def held(self, word, value, when):
        until = time.time()
        for since, held in reversed(self.past[word]):
            if held == value and since <= when and until >= when - FRESH:
                return True
            until = since
        return False

    def answer(self, request):
        if isinstance(request, Write):
            self.applied.setdefault(request.words, []).append(time.time())
        return super().answer(request)


class Soak:
    def __init__(self, folder):
        self.folder, self.counts, self.lies = folder, Counter(), []
        self.applied, self.outcomes, self.values = {}, {}, itertools.count(1)
        self.panels = {f"P{n}": Witness(n, self.applied) for n in range(1, 5)}
        panels = list(self.panels.values())
        self.buses, self.master = (Bus(panels[:2]), Bus(panels[2:])), MasterPanel()

    def configure(self, tcp):
        def stations(*names):
            tags = [
                {"name": "Command", "address": 200, "type": "uint32", "access": "rw"},
                {"name": "Level", "address": 0, "history": True},
            ]
            tags += [{"name": f"Spare{n}", "address": n} for n in range(random.randrange(20))]
            return [{"name": name, "station": int(name[1]), "tags": tags} for name in names]

        lines = [
            {
                "name": "Serial",
                "port": str(self.folder / "serial"),
                "timeout_ms": 300,
                "stations": stations("P1", "P2"),
            },
            {
                "name": "Tcp",
                "port": tcp,
                "timeout_ms": random.choice((300, 301)),
                "stations": stations("P3", "P4"),
            },
            {
                "name": "Slave",
                "port": str(self.folder / "slave"),
                "role": "slave",
                "stations": [{**stations("S1")[0], "retain": True}],
            },
        ]
        servers = {"server": {"endpoint": "opc.tcp://127.0.0.1:0"}, "web": "off"}
        (self.folder / "new.yaml").write_text(yaml.safe_dump({**servers, "lines": lines}))
        (self.folder / "new.yaml").replace(self.folder / "soak.yaml")

    def check(self, name, value):
        self.counts[f"values {value.StatusCode.name}"] += 1
        station, word = name.split(".D")
        if not value.StatusCode.value and not self.panels[station].held(
            int(word), value.Value.Value, value.SourceTimestamp.timestamp()
        ):
            self.lies.append(f"{name} did not hold {value}")

    def names(self, count):
        return [
            f"{random.choice(list(self.panels))}.D{random.randrange(WORDS):04}"
            for _ in range(count)
        ]

    async def plant(self):
        kinds = ("silent", "drop", "late", "cut", "corrupt", "refuse", "noise", "pieces")
        while True:
            await asyncio.sleep(0.1)
            for panel in self.panels.values():
                panel.change()
                if random.random() < 0.01:
                    shares = {
                        kind: random.choice((0, 0, 0, 0.02, 0.1, random.random() < 0.1))
                        for kind in kinds
                    }
                    panel.faults = Faults(**shares, late_by=random.choice((0.31, 0.4, 1, 3)))
                    random.choice(self.buses).echo = random.random() < 0.3

    async def plug(self, connect):
        while True:
            async with connect():
                await asyncio.sleep(random.uniform(10, 80))
            self.counts["ports unplugged"] += 1
            await asyncio.sleep(random.uniform(0, 4))

    async def client(self, url):
        while True:
            ending = random.choice(("closed", "vanished", "stalled"))
            async with Scada(url, session_timeout=random.choice((12, 20))) as scada:
                scada.on_value = self.check
                await scada.watch(
                    *self.names(60), interval=random.choice((10, 100, 1000)), publish=100
                )
                for _ in range(random.randrange(40)):
                    for name, value in zip(
                        names := self.names(3), await scada.read_all(names), strict=True
                    ):
                        self.check(name, value)
                    await self.write(scada, f"{random.choice(list(self.panels))}.Command")
                    await asyncio.sleep(random.uniform(0, 0.2))
                if ending == "stalled":
                    scada.socket.transport.pause_reading()
                    await asyncio.sleep(random.uniform(1, 15))
                if ending != "closed":
                    scada.vanish()
            self.counts[f"clients {ending}"] += 1

    async def write(self, scada, name):
        value = next(self.values)
        status = await scada.write(name, value, "UInt32", timeout=random.choice((0.2, 5)))
        self.outcomes[value & 0xFFFF, value >> 16] = status, time.time()
        self.counts[f"writes {status}"] += 1

    def check_writes(self):
        for words, (status, reported) in self.outcomes.items():
            applied = self.applied.get(words, [])
            allowed = {"Good": [1], "BadNoCommunication": [0]}.get(status, [0, 1])
            if len(applied) not in allowed or any(when > reported for when in applied):
                self.lies.append(f"{words} was {status} at {reported}, and applied at {applied}")

    async def reload(self, process, tcp):
        while True:
            await asyncio.sleep(random.uniform(5, 40))
            self.configure(tcp)
            process.process.send_signal(signal.SIGHUP)
            self.counts["reloads"] += 1

    async def endure(self, process, tcp, minutes):
        """Memory, descriptors and tasks: the last third against the second."""
        samples, bridge = [], psutil.Process(process.process.pid)
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(self.client(await process.url())) for _ in range(4)]
            tasks.append(group.create_task(self.reload(process, tcp)))
            for _ in range(90):
                await asyncio.sleep(minutes * 60 / 90)
                process.out = process.out.partition("\n")[0] + "\n"
                process.process.send_signal(signal.SIGUSR1)
                count = int((await process.says(r"tasks (\d+)\n"))[1])
                samples.append((bridge.memory_info().rss / 2**20, bridge.num_fds(), count))
                if "Traceback" in process.err:
                    self.lies.append(process.err[process.err.index("Traceback") :][:3000])
                process.err = ""
            for task in tasks:
                task.cancel()
        for name, figures, slack in zip(
            ("MB", "descriptors", "tasks"), zip(*samples, strict=True), (2, 3, 5), strict=True
        ):
            earlier, later = statistics.median(figures[30:60]), statistics.median(figures[60:])
            print(f"{name}: {earlier:.1f} in the second third, {later:.1f} in the last")
            if later > earlier + slack:
                self.lies.append(f"{name} grew")

    async def kill(self, start):
        """Both files stay whole, and nothing reported Good, or a second old, is lost."""
        good = tried = killed_at = 0
        for _ in range(KILLS):
            async with start() as process, Scada(await process.url()) as scada:
                kept = (await scada.read_all(["S1.Command"]))[0].Value.Value or 0
                if not good <= kept <= tried:
                    self.lies.append(f"{good} was Good and {tried} tried, but {kept} was retained")
                changes = []
                await scada.watch("P1.D0000")
                scada.on_value = lambda _, value, changes=changes: changes.append(value)
                asyncio.get_running_loop().call_later(random.uniform(0, 3), process.process.kill)
                with contextlib.suppress(*GONE):
                    while True:
                        self.panels["P1"].faults = Faults()
                        if await scada.write("S1.Command", tried := tried + 1, "UInt32") == "Good":
                            good = tried
                killed_at = time.time()
            self.counts["kills"] += 1
            self.check_files(
                [
                    v
                    for v in changes
                    if not v.StatusCode.value and v.SourceTimestamp.timestamp() < killed_at - 1.2
                ]
            )

    def check_files(self, changes):
        for name in ("retained", "history"):
            with contextlib.closing(
                sqlite3.connect(self.folder / "state" / f"{name}.sqlite")
            ) as db:
                if db.execute("PRAGMA integrity_check").fetchone() != ("ok",):
                    self.lies.append(f"{name} is damaged")
                if name == "history" and changes:
                    query = (
                        "SELECT max(time) / 1e6 FROM samples JOIN tags ON id = tag "
                        "WHERE name = 'P1.Level'"
                    )
                    if (
                        db.execute(query).fetchone()[0]
                        < changes[-1].SourceTimestamp.timestamp() - 0.2
                    ):
                        self.lies.append("history lost more than a second")

    async def run(self, minutes):
        def start():
            return started(
                "run", self.folder / "soak.yaml", program=(sys.executable, "-c", COUNTING)
            )

        async with on_tcp(self.buses[1]) as tcp:
            self.configure(tcp)
        connections = (
            lambda: on_pty(self.buses[0], self.folder / "serial"),
            lambda: on_tcp(self.buses[1], port=int(tcp.rpartition(":")[2])),
            lambda: on_pty(self.master, self.folder / "slave"),
        )
        async with asyncio.TaskGroup() as group:
            work = self.plant(), self.master.play([1]), *map(self.plug, connections)
            tasks = [group.create_task(each) for each in work]
            async with start() as process:
                await self.endure(process, tcp, minutes)
                if (code := (await process.end(signal.SIGTERM)).code) != 0:
                    self.lies.append(f"the bridge ended with {code}")
            await self.kill(start)
            for task in tasks:
                task.cancel()
        self.check_writes()
        print(*(f"{name}: {count}" for name, count in sorted(self.counts.items())), sep="\n")
        print(*self.lies[:20], f"{len(self.lies)} violations", sep="\n")
        return not self.lies and self.counts["values Good"] and self.counts["writes Good"]


async def main(minutes):
    with tempfile.TemporaryDirectory() as folder:
        return await Soak(Path(folder)).run(minutes)


if __name__ == "__main__":
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    sys.exit(not asyncio.run(main(float(sys.argv[1]))))
