"""The real process against faulty lines, unruly clients, a lost broker, a full disk and kills.

Usage: python -m benchmarks.soak MINUTES. One process runs for that long; the kills follow.
"""

import asyncio
import contextlib
import itertools
import logging
import random
import signal
import statistics
import sys
import tempfile
import time
from collections import Counter, defaultdict
from pathlib import Path
from types import SimpleNamespace

import psutil
import yaml
from asyncua import ua

from benchmarks.soak import records
from benchmarks.soak.witness import (
    CLOCK_STEP,
    COMMAND,
    FAULT,
    LEVEL,
    WORDS,
    MeterWitness,
    PanelWitness,
    UnitWitness,
    true_time,
)
from opcua_bridge.simulator.bus import Bus
from opcua_bridge.simulator.devices import Faults, Panel
from opcua_bridge.simulator.master import MasterPanel
from opcua_bridge.simulator.ports import on_pty, on_tcp
from tests.kit.alarms import Operator
from tests.kit.client import Scada, until
from tests.kit.command import started
from tests.kit.disk import SmallDisk, may_mount
from tests.kit.mqtt import Link, Mosquitto
from tests.kit.sparkplug import Host

KILLS = 25
MOST_SHOWN = 200  # violations; one cause can make dozens, which must not hide another
MANY_TAGS = 5200  # In a plant as large as this, the garbage collector comes rarely.
DISK_MB = 64
ADD_COMMENT = 9029
GONE = ConnectionError, TimeoutError, ua.UaError
# The real command, with a way to ask how many tasks it has, and a clock that a file sets wrong.
PROGRAM = """
import asyncio, pathlib, signal, sys, time
true, file = time.time, pathlib.Path(sys.argv[2]).with_name("offset")
def step(*_):
    global offset
    offset = float(file.read_text())
step()
time.time = lambda: true() + offset
signal.signal(signal.SIGUSR2, step)
blocks = sys.getallocatedblocks
signal.signal(signal.SIGUSR1, lambda *_: print("tasks", len(asyncio.all_tasks()), blocks()))
import opcua_bridge.cli
opcua_bridge.cli.main()"""


class Soak:
    def __init__(self, folder):
        self.folder, self.counts, self.lies = folder, Counter(), []
        self.applied, self.outcomes, self.values = {}, {}, itertools.count(1)
        self.devices = {f"P{n}": PanelWitness(n, self.applied) for n in range(1, 5)}
        self.devices |= {f"U{n}": UnitWitness(n, self.applied) for n in (5, 6)}
        self.tagged = list(self.devices)
        self.devices["M7"] = MeterWitness(7, self.applied)
        devices = list(self.devices.values())
        self.buses = Bus(devices[:2]), Bus(devices[2:4]), Bus(devices[4:], 38400)
        self.master = MasterPanel()
        self.words = {
            f"{name}.{device.address(word)}": (device, word)
            for name, device in self.devices.items()
            for word in range(device.words)
        }
        self.addresses = list(self.words)
        for name in self.tagged:
            self.words[f"{name}.Level"] = self.devices[name], LEVEL
            self.words[f"{name}.Fault"] = self.devices[name], FAULT
        self.activations = defaultdict(set)
        self.gaps = []  # In each of these periods, history may rightly lack what others were told.
        self.has_pruned = False  # The bridge has said that it drops old history for want of room.
        self.frozen_until = 0.0
        self.disk = None
        self.set_clock(0)
        rows = (f"Area{n % 50}.Tag{n},D{n},false\n" for n in range(MANY_TAGS))
        self.replace("many.csv", "name,address,publish\n" + "".join(rows))

    def station(self, name):
        device = self.devices[name]
        keys = {"name": name, "station": device.number, "offline_alarm": True, **device.keys()}
        if name not in self.tagged:
            return keys
        at = device.address
        tags = [
            {"name": "Command", "address": at(COMMAND), "type": "uint32", "access": "rw"},
            {"name": "Level", "address": at(LEVEL), "history": True},
            {"name": "Fault", "address": at(FAULT), "history": True, "alarm": {"high": 0.5}},
            {"name": "Hole", "address": at(WORDS + 5)},
        ]
        spare = [{"name": f"Spare{n}", "address": at(n)} for n in range(random.randrange(20))]
        return {**keys, "tags": tags + [{**tag, "publish": False} for tag in spare]}

    def configure(self):
        def line(name, port, *stations, **keys):
            stations = list(map(self.station, stations))
            return {"name": name, "port": str(port), "stations": stations, **keys}

        command = {"name": "Command", "address": COMMAND, "type": "uint32", "access": "rw"}
        tags = [{**command, "alarm": {"high": 0.5}}]
        slave = {"name": "S1", "station": 1, "retain": True, "tags": tags}
        large = {"name": "Large", "station": 1, "tag_files": ["many.csv"]}
        lines = [
            line("Serial", self.folder / "serial", "P1", "P2", timeout_ms=300),
            line("Tcp", self.tcp, "P3", "P4", timeout_ms=random.choice((300, 301))),
            line("Rtu", self.folder / "rtu", "U5", "U6", "M7", timeout_ms=300, baudrate=38400),
            line("Slave", self.folder / "slave", role="slave") | {"stations": [slave]},
            line("Large", self.folder / "large") | {"stations": [large]},
        ]
        if random.random() < 0.2:
            self.format = {"json": "sparkplug", "sparkplug": "json"}[self.format]
        file = {
            "server": {"endpoint": "opc.tcp://127.0.0.1:0"},
            "web": "off",
            "mqtt": {"brokers": [self.link.url], "format": self.format},
            "lines": lines,
        }
        self.replace("soak.yaml", yaml.safe_dump(file))

    def replace(self, name, text):
        (self.folder / "new").write_text(text)
        (self.folder / "new").replace(self.folder / name)

    def set_clock(self, steps):
        self.replace("offset", str(steps * CLOCK_STEP))

    def check(self, name, value):
        self.counts[f"values {value.StatusCode.name}"] += 1
        if not value.StatusCode.value:
            self.check_held("OPC UA", name, value.Value.Value, value.SourceTimestamp.timestamp())

    def check_published(self, format, name, value, when):
        if name in self.words:
            self.counts[f"published as {format}"] += 1
            self.check_held(format, name, value, when)

    def check_held(self, through, name, value, when):
        device, word = self.words[name]
        if not device.held(word, value, when):
            self.lies.append(f"{name} did not hold {value} at {when}, as {through} said")

    def names(self, count):
        return random.choices(self.addresses, k=count)

    async def plant(self):
        kinds = ("silent", "drop", "late", "cut", "corrupt", "refuse", "noise", "pieces", "gaps")
        while True:
            await asyncio.sleep(0.1)
            for device in self.devices.values():
                device.change()
                if random.random() < 0.01:
                    shares = {
                        kind: random.choice((0, 0, 0, 0.02, 0.1, random.random() < 0.1))
                        for kind in kinds
                    }
                    device.faults = Faults(**shares, late_by=random.choice((0.31, 0.4, 1, 3)))
                    random.choice(self.buses).echo = random.random() < 0.3

    async def plug(self, connect):
        while True:
            async with connect():
                await asyncio.sleep(random.uniform(10, 80))
            self.counts["ports unplugged"] += 1
            for _ in range(random.randrange(4)):  # The contact is loose.
                async with connect():
                    await asyncio.sleep(random.uniform(0.2, 1))
                self.counts["ports unplugged"] += 1
            await asyncio.sleep(random.uniform(0, 4))

    async def client(self, url):
        while True:
            began = time.time()
            try:
                await self.sessions(url)
            except GONE:
                if self.frozen_until < max(began, time.time() - 30):  # Only a freeze excuses this.
                    raise
                self.counts["clients timed out in a freeze"] += 1

    async def sessions(self, url):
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
                    await self.write(scada, f"{random.choice(self.tagged)}.Command")
                    await asyncio.sleep(random.uniform(0, 0.2))
                if ending == "stalled":
                    scada.socket.transport.pause_reading()
                    await asyncio.sleep(random.uniform(1, 15))
                if ending != "closed":
                    scada.vanish()
            self.counts[f"clients {ending}"] += 1

    async def write(self, scada, name):
        value = next(self.values)
        status = await scada.write(
            name, 0xFFFF0000 + value, "UInt32", timeout=random.choice((0.2, 5))
        )
        self.outcomes[frozenset((value, 0xFFFF))] = status, time.time()
        self.counts[f"writes {status}"] += 1

    def check_writes(self):
        for words, (status, reported) in self.outcomes.items():
            applied = self.applied.get(words, [])
            allowed = {"Good": [1], "BadNoCommunication": [0]}.get(status, [0, 1])
            if len(applied) not in allowed or any(when > reported for when in applied):
                self.lies.append(f"{words} was {status} at {reported}, and applied at {applied}")

    async def operator(self, url):
        """An alarm view that stays connected, and acknowledges some of what it sees."""
        async with Scada(url) as scada:
            view = await Operator(scada).watch()
            self.watched_from = time.time()
            while True:
                with contextlib.suppress(TimeoutError):
                    event = await view.next()
                    name, active = event[""].Identifier, event["ActiveState/Id"]
                    if active and not any(event["EventId"][-4:]):  # the first of an occurrence
                        self.activations[name].add(event["Time"].timestamp())
                    if not event["AckedState/Id"] and random.random() < 0.3:
                        self.counts[f"acknowledgements {await view.acknowledge(event)}"] += 1

    async def upset(self, process):
        while True:
            await asyncio.sleep(random.uniform(5, 40))
            if random.random() < 0.7:
                self.configure()
                process.process.send_signal(signal.SIGHUP)
                self.counts["reloads"] += 1
            else:
                self.set_clock(random.randint(-400, 400) * random.randrange(2))
                process.process.send_signal(signal.SIGUSR2)
                self.counts["clock steps"] += 1

    async def lose_broker(self):
        while True:
            await asyncio.sleep(random.uniform(10, 60))
            if random.random() < 0.5:
                self.link.cut()
            else:
                self.link.state = "frozen"
            self.counts[f"broker {self.link.state}"] += 1
            try:
                await asyncio.sleep(random.uniform(0.1, 40))
            finally:
                self.link.cut()
                self.link.state = "up"
            for _ in range(random.randrange(8)):  # It then comes and goes for a while.
                await asyncio.sleep(random.uniform(1, 3))
                self.link.cut()
                self.link.state = "up"
                self.counts["broker cut briefly"] += 1

    async def freeze(self, process):
        while True:
            await asyncio.sleep(random.uniform(30, 120))
            seconds = random.uniform(4, 8)
            self.frozen_until = time.time() + seconds
            self.gaps.append((time.time() - 1, self.frozen_until + 1))
            process.process.send_signal(signal.SIGSTOP)
            try:
                await asyncio.sleep(seconds)
            finally:
                process.process.send_signal(signal.SIGCONT)
            self.counts["freezes"] += 1

    async def fill_disk(self, url):
        """Another program takes all the room. The fault must show, and end with its cause."""
        while self.disk:
            await asyncio.sleep(random.uniform(30, 120))
            began = time.time()
            self.disk.fill()
            try:
                await self.storage_becomes(url, ok=False)
                await asyncio.sleep(random.uniform(0, 15))
            finally:
                self.disk.free_up()
                self.gaps.append((began - 2, time.time() + 2))
            await self.storage_becomes(url, ok=True)
            self.gaps.append((began - 2, time.time()))  # A busy bridge may notice the room later.
            self.counts["full disks"] += 1

    async def storage_becomes(self, url, ok):
        async def has_become():
            await asyncio.sleep(0.5)
            with contextlib.suppress(*GONE):
                async with Scada(url) as scada:
                    return await scada.read("Storage.Ok") is ok

        await until(has_become, 60)

    def is_in_gap(self, when):
        return any(start < when < end for start, end in self.gaps)

    async def endure(self, process, minutes):
        """Memory, descriptors, threads and tasks: the last third against the second."""
        samples, bridge = [], psutil.Process(process.process.pid)
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(self.client(await process.url())) for _ in range(4)]
            work = self.upset(process), self.lose_broker(), self.operator(await process.url())
            work += self.freeze(process), self.fill_disk(await process.url())
            tasks += map(group.create_task, work)
            for _ in range(90):
                await asyncio.sleep(minutes * 60 / 90)
                process.out = process.out.partition("\n")[0] + "\n"
                process.process.send_signal(signal.SIGUSR1)
                count, blocks = map(int, (await process.says(r"tasks (\d+) (\d+)\n")).groups())
                megabytes = bridge.memory_info().rss / 2**20
                samples.append((megabytes, bridge.num_fds(), bridge.num_threads(), count, blocks))
                if "Traceback" in process.err:
                    self.lies.append(process.err[process.err.index("Traceback") :][:3000])
                self.has_pruned = self.has_pruned or "is nearly full" in process.err
                process.err = ""
            self.watched_until = time.time() - 2
            for task in tasks:
                task.cancel()
        slacks = {"MB": 2, "descriptors": 3, "threads": 3, "tasks": 5, "Python objects": 20_000}
        for (name, slack), figures in zip(slacks.items(), zip(*samples, strict=True), strict=True):
            earlier, later = statistics.median(figures[30:60]), statistics.median(figures[60:])
            print(f"{name}: {earlier:.1f} in the second third, {later:.1f} in the last")
            if later > earlier + slack:
                self.lies.append(f"{name} grew")

    async def check_records(self, url, subscriber):
        """What history has, MQTT told; and the alarm view saw each rise, and no other."""
        end = self.watched_until
        async with Scada(url) as scada:
            await asyncio.sleep(15)

            async def drained():
                return await scada.read("Mqtt.Connected") and not await scada.read("Mqtt.Backlog")

            await until(drained, 120)
        path = self.folder / "state" / "history.sqlite"
        for name in self.tagged:
            kept = {v for when, v in records.recorded(path, f"{name}.Level") if when < end}
            told = subscriber.told[f"{name}.Level"]
            self.counts["values in history"] += len(kept)
            if lost := kept - {value for _, value in told}:
                self.lies.append(f"MQTT lost {len(lost)} values of {name}")
            kept = {value for _, value in records.recorded(path, f"{name}.Level")}
            start = self.kept_from(path, f"{name}.Level")
            owed = {v for when, v in told if start <= when < end and not self.is_in_gap(when)}
            if lost := owed - kept:
                self.lies.append(f"history lost {len(lost)} values of {name}")
            rises = records.rises(records.recorded(path, f"{name}.Fault"))
            seen = sorted(map(true_time, self.activations[f"{name}.Fault.Alarm"]))
            self.counts["alarms"] += len(seen)
            start = max(self.watched_from + 1, self.kept_from(path, f"{name}.Fault"))
            for what, these, those in ("lost", rises, seen), ("invented", seen, rises):
                for when in itertools.filterfalse(self.is_in_gap, these):
                    if start < when < end and not any(abs(when - other) < 0.05 for other in those):
                        self.lies.append(f"an alarm of {name} at {when} was {what}")

    def kept_from(self, path, name):
        """Only the oldest rows may be missing, and only if the bridge has said so."""
        if not self.has_pruned:
            return 0.0
        first, _ = records.recorded(path, name)[0]
        self.counts["seconds until the oldest row, at most"] = max(
            self.counts["seconds until the oldest row, at most"], round(first - self.watched_from)
        )
        return first

    async def kill(self, start):
        """The files stay whole, and nothing reported Good, or a second old, is lost."""
        good = tried = 0
        comment = None
        for round_ in range(KILLS):
            began = time.time()
            self.set_clock(random.randint(-400, 400) * random.randrange(2))
            self.link.state = random.choice(("up", "down"))
            async with start() as process, Scada(await process.url()) as scada:
                kept = (await scada.read_all(["S1.Command"]))[0].Value.Value or 0
                if not good <= kept <= tried:
                    self.lies.append(f"{good} was Good and {tried} tried, but {kept} was retained")
                comment = await self.comment(scada, comment, f"Round {round_}") if good else None
                changes = []
                await scada.watch("P1.Level", interval=250)
                scada.on_value = lambda _, value, changes=changes: changes.append(value)
                asyncio.get_running_loop().call_later(random.uniform(0, 3), process.process.kill)
                with contextlib.suppress(*GONE):
                    while True:
                        self.devices["P1"].faults = Faults()
                        if await scada.write("S1.Command", tried := tried + 1, "UInt32") == "Good":
                            good = tried
                killed_at = time.time()
            self.counts["kills"] += 1
            good_values = [v for v in changes if v.StatusCode.is_good()]
            old = [
                v for v in good_values if true_time(v.SourceTimestamp.timestamp()) < killed_at - 1.2
            ]
            self.check_files({v.Value.Value for v in old}, began)

    async def comment(self, scada, before, text):
        """The unacknowledged alarm of S1 still has the comment that it took before the kill."""
        view = await Operator(scada).watch()
        listed = await view.refresh(among_other_events=True)
        found = [event for event in listed if event[""].Identifier == "S1.Command.Alarm"]
        if before and not any(
            e["Comment"].Text == before and not e["AckedState/Id"] for e in found
        ):
            self.lies.append(f"the alarm lost {before!r}: {found}")
        for event in found:
            arguments = event["EventId"], ua.LocalizedText(text)
            if await view.call(event[""], ADD_COMMENT, *arguments) == "Good":
                self.counts["alarms kept through a kill"] += 1
                return text
        return None

    def check_files(self, seen, since):
        state = self.folder / "state"
        for name in ("retained", "history", "alarms", "mqtt"):
            if not records.is_whole(state / f"{name}.sqlite"):
                self.lies.append(f"{name} is damaged")
        kept = records.recorded(state / "history.sqlite", "P1.Level")
        self.counts["values kept through a kill"] += len(seen)
        if seen - {value for when, value in kept if when > since}:
            self.lies.append("history lost more than a second")

    async def run(self, minutes, stack):
        def start():
            return started(
                "run", self.folder / "soak.yaml", program=(sys.executable, "-c", PROGRAM)
            )

        if may_mount():
            self.disk = stack.enter_context(SmallDisk(self.folder / "state", DISK_MB))
        else:
            print("The disk is never full in this run. For that, use `unshare -rm make soak`.")
        broker = await Mosquitto(SimpleNamespace(folder=self.folder, stack=stack)).start()
        subscriber = records.Subscriber(await Host().start(stack), self.check_published)
        await broker.subscribe(subscriber)
        self.link = await Link(broker).start(stack)
        self.format = random.choice(("json", "sparkplug"))
        async with on_tcp(self.buses[1]) as self.tcp:
            self.configure()
        connections = (
            lambda: on_pty(self.buses[0], self.folder / "serial"),
            lambda: on_tcp(self.buses[1], port=int(self.tcp.rpartition(":")[2])),
            lambda: on_pty(self.buses[2], self.folder / "rtu"),
            lambda: on_pty(Bus([Panel(1)]), self.folder / "large"),
            lambda: on_pty(self.master, self.folder / "slave"),
        )
        async with asyncio.TaskGroup() as group:
            work = self.plant(), self.master.play([1]), *map(self.plug, connections)
            tasks = [group.create_task(each) for each in work]
            async with start() as process:
                await self.endure(process, minutes)
                await self.check_records(await process.url(), subscriber)
                if (code := (await process.end(signal.SIGTERM)).code) != 0:
                    self.lies.append(f"the bridge ended with {code}")
            print(f"The bridge is now killed {KILLS} times.", flush=True)
            await self.kill(start)
            for task in tasks:
                task.cancel()
        self.check_writes()
        print(*(f"{name}: {count}" for name, count in sorted(self.counts.items())), sep="\n")
        print(*self.lies[:MOST_SHOWN], f"{len(self.lies)} violations", sep="\n")
        proofs = "values Good", "writes Good", "alarms", "values in history"
        return not self.lies and all(self.counts[name] for name in proofs)


async def main(minutes):
    with tempfile.TemporaryDirectory() as folder:
        async with contextlib.AsyncExitStack() as stack:
            return await Soak(Path(folder)).run(minutes, stack)


if __name__ == "__main__":
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    logging.getLogger("asyncio").setLevel(logging.ERROR)  # It warns of each process that is killed.
    sys.exit(not asyncio.run(main(float(sys.argv[1]))))
