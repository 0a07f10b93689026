"""A whole plant."""

import asyncio
import compileall
import contextlib
import json
import os
import statistics
import sys
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path

import serial
from asyncua import ua

from benchmarks import rig
from benchmarks.bare import frame
from benchmarks.devices import Devices
from benchmarks.rig import MB, THOUSAND, bridge, names, p95, plain, report, subscriber
from opcua_bridge.history.rows import Row
from opcua_bridge.history.store import FILE_NAME, HistoryStore
from tests.kit.client import BOTH, Scada, node, until
from tests.kit.command import started
from tests.kit.releases import PROGRAM, RELEASES, extract


@contextlib.asynccontextmanager
async def _client(*arguments):
    async with started(*arguments, program=(sys.executable, "-m", "benchmarks.client")) as process:
        await process.says("ready", timeout=300)
        yield process


async def _start(starting):
    began = time.perf_counter()
    async with starting as process:
        await process.url()
        seconds = time.perf_counter() - began
        await asyncio.sleep(1)
        return seconds, rig.rss(process)


async def start_up():
    plain_server = (sys.executable, "-m", "benchmarks.plain")
    with Devices(stations=31) as many, Devices() as one:
        rounds = [
            (
                await _start(bridge(many, bits=["0-9999"])),
                await _start(bridge(one, web=False)),
                await _start(started(1, 0, program=plain_server)),
            )
            for _ in range(5)
        ]
    plant, small, (their_seconds, their_size) = (
        list(map(statistics.median, zip(*runs, strict=True))) for runs in zip(*rounds, strict=True)
    )
    for work, (seconds, size), longest, largest in (
        ("31 panels", plant, 1.6, 1.4),
        ("One panel, web: off", small, None, 1.0),  # Its start lies within the noise of any target.
    ):
        ratio = seconds / their_seconds
        figure = f"{seconds:.2f} s, {ratio:.2f} times a one-variable server's"
        report(f"{work}: start", figure, longest, longest is None or ratio <= longest)
        ratio = size / their_size
        figure = f"{size / MB:.0f} MB, {ratio:.2f} times"
        report(f"{work}: memory", figure, largest, ratio <= largest)


@contextlib.asynccontextmanager
async def _run(file):
    async with started("run", file) as process:
        await process.says("opc.tcp", timeout=300)
        yield process


async def smallest_file():
    """Both make a new certificate, and run from compiled files."""
    release = RELEASES[-1]
    runs = {"now": [], release: []}
    with Devices() as devices, tempfile.TemporaryDirectory() as old_code:
        if not extract(release, old_code):
            return report("The five-line file", f"skipped, since this clone lacks {release}")
        folders = {"now": Path(__file__).parents[1], release: old_code}
        for folder in folders.values():
            compileall.compile_dir(Path(folder) / "opcua_bridge", quiet=1)
        for _ in range(15):
            for name, folder in folders.items():
                with rig.config_file(devices.ports, writable=[]) as file:
                    starting = started("run", file, program=PROGRAM, cwd=folder)
                    runs[name].append(await _start(starting))
    seconds, size = map(statistics.median, zip(*runs["now"], strict=True))
    old_seconds, old_size = map(statistics.median, zip(*runs[release], strict=True))
    figure = f"{seconds:.2f} s, {seconds / old_seconds:.2f} times that of {release}"
    report("The five-line file: start", figure, 1, seconds <= old_seconds)
    figure = f"{size / MB:.1f} MB, {size / old_size:.3f} times"
    return report("The five-line file: memory", figure, 1, size <= old_size)


async def templates():
    """The ports do not exist, since nothing is polled at a start anyway."""
    tags = [{"name": f"Zone{n // 50}.Tag{n}", "address": n} for n in range(500)]
    forms = {
        "written out": lambda line: [
            {"name": f"L{line}S{n}", "station": n, "tags": tags} for n in range(1, 51)
        ],
        "ranges": lambda line: [{"name": f"L{line}S", "station": "1-50", "template": "Oven"}],
        "each station changes a tag": lambda line: [
            {
                "name": f"L{line}S{n}",
                "station": n,
                "template": "Oven",
                "tags": [tags[n] | {"unit": "V"}],
            }
            for n in range(1, 51)
        ],
    }
    results = {form: [] for form in forms}
    with tempfile.TemporaryDirectory() as folder:
        for form, stations in [*forms.items()] * 3:
            file = {"server": {"endpoint": "opc.tcp://127.0.0.1:0"}, "web": "off"}
            file["lines"] = [{"port": f"{folder}/{n}", "stations": stations(n)} for n in range(4)]
            if form != "written out":
                file["templates"] = {"Oven": {"tags": tags}}
            path = Path(folder, "plant.yaml")
            path.write_text(json.dumps(file, indent=1))
            results[form].append(await _start(_run(path)))
    medians = {
        form: list(map(statistics.median, zip(*runs, strict=True)))
        for form, runs in results.items()
    }
    their_seconds, their_size = medians.pop("written out")
    for form, (seconds, size) in medians.items():
        report(
            f"200 stations on a template of 500 tags, {form}",
            f"{seconds / their_seconds:.2f} of the start and {size / their_size:.2f} of the memory",
            "1 of each",
            seconds <= their_seconds and size <= their_size,
            written_out=f"{their_seconds:.1f} s and {their_size / MB:.0f} MB",
        )


async def many_lines():
    results = {}
    for server, lines in ((bridge, 1), (bridge, 32), (plain, 32)):
        with Devices(lines, changing=0.05) as devices:
            async with (
                server(devices, THOUSAND) as process,
                _client("watch", await process.url(), lines),
            ):
                await asyncio.sleep(5)
                used = rig.cpu(process)
                slowest = min(count.pace for count in await devices.over(15))
                results[server, lines] = slowest, (rig.cpu(process) - used) / 15
    alone = results[bridge, 1][0]
    (ours, cores), (theirs, their_cores) = results[bridge, 32], results[plain, 32]
    report(
        "32 full lines",
        f"the slowest at {ours / alone:.1%} of one alone, on {cores:.2f} of a core",
        "95%, one core",
        ours / alone >= 0.95 and cores <= 1,
        plain=f"{theirs / alone:.1%} on {their_cores:.2f}",
    )


STALL_TARGET = 0.1  # It applies up to 20,000 items. Beyond that, the figure is only reported.
BLOCK_TIME = 276 * rig.BYTE_TIME  # A request and a reply of 64 words take this long anyway.


def _report_stall(work, items, stall):
    figure = f"longest stall {stall * 1000:.0f} ms"
    if items <= 20_000:
        report(work, figure, "100 ms", stall < STALL_TARGET)
    else:
        report(work, figure, "none", True)


async def _create_and_delete(items):
    """Return the CPU time for each station's items, the bytes for an item, and the longest stall.

    Ten stations on one line get the items. Another line is full, and timed.
    """
    with Devices(2, stations=10, changing=0.05) as devices:
        async with bridge(devices) as process, _client("watch", await process.url(), 1):
            async with Scada(await process.url(), session_timeout=600) as scada:
                subscription = await scada.subscribe(1000)
                await asyncio.sleep(1)
                size = rig.rss(process)
                devices.count()
                costs = []
                for station in range(1, 11):
                    used = rig.cpu(process)
                    wanted = names(range(items // 10), 1, station)
                    results = await scada.monitor(subscription, wanted, interval=1000, queue=1)
                    assert all(result.StatusCode.is_good() for result in results)
                    costs.append(rig.cpu(process) - used)
                scada.on_value = lambda name, value: None
                scada.pump()
                await asyncio.sleep(45 * items / 100_000)  # Each item gets its first value.
                bytes_each = (rig.rss(process) - size) / items
            await asyncio.sleep(3)  # The items are deleted.
            stall = devices.count()[0].longest_pause - BLOCK_TIME
    return costs, bytes_each, stall


async def many_items():
    _, _, stall = await _create_and_delete(20_000)
    _report_stall("20,000 items are created and deleted", 20_000, stall)
    costs, bytes_each, stall = await _create_and_delete(100_000)
    _report_stall("100,000 items are created and deleted", 100_000, stall)
    growth = sum(costs[5:]) / sum(costs[:5])
    report(
        "100,000 items",
        f"{sum(costs):.1f} s of CPU, the second half {growth:.2f} times the first; "
        f"{bytes_each:.0f} bytes each",
        "linear, 3 KB",
        growth < 1.25 and bytes_each < 3000,
    )


async def _stall_in_outage(items):
    """Ten stations that share the items fall silent, return, and then lose their port."""
    good = set()

    def note(name, value):
        if value.StatusCode.value:
            good.discard(name)
        else:
            good.add(name)

    with Devices(stations=10, changing=0.05) as devices, Devices(1, 10, 0.05) as crowded:
        devices.ports += crowded.ports
        async with (
            bridge(devices) as process,
            _client("watch", await process.url(), 1),
            Scada(await process.url(), session_timeout=600) as scada,
        ):
            subscription = await scada.subscribe(1000)
            for station in range(1, 11):
                wanted = names(range(items // 10), 1, station)
                await scada.monitor(subscription, wanted, interval=1000, queue=1)
            scada.on_value = note
            scada.pump()
            await until(lambda: len(good) == items, 120)
            devices.count()
            for index in range(10):
                crowded.set(index, silent=1)
            await until(lambda: not good, 120)
            for index in range(10):
                crowded.set(index, silent=0)
            await until(lambda: len(good) == items, 120)
            crowded.unplug()
            await until(lambda: not good, 120)
            return devices.count()[0].longest_pause - BLOCK_TIME


async def outage():
    for items in (20_000, 100_000):
        _report_stall(f"{items:,} items go Bad and return", items, await _stall_in_outage(items))


async def crawl():
    with Devices() as devices:
        async with (
            bridge(devices) as process,
            _client("watch", await process.url(), 1),
            Scada(await process.url()) as scada,
        ):
            await rig.write_times(scada, lambda times: len(times) < 40)
            before = rig.rss(process)
            async with _client("crawl", await process.url()) as crawler:
                times = await rig.write_times(scada, lambda _: crawler.process.returncode is None)
                nodes = int((await crawler.says(r"nodes (\d+)"))[1])
            grown = (rig.rss(process) - before) / MB
    ratio = p95(times) / rig.WRITE_FLOOR
    figure = (
        f"{nodes} nodes; writes meanwhile at p95 {ratio:.2f}; memory afterwards {grown:+.1f} MB"
    )
    report("A crawl of one panel", figure, "1.15, under 5 MB", ratio <= 1.15 and grown < 5)


async def _tags(devices, count):
    with rig.config_file(devices.ports, tag_files=["tags.csv"]) as path:
        rows = (f"Area{n % 100}.Tag{n},D{n % 9000},int32,0.1,°C\n" for n in range(count))
        (path.parent / "tags.csv").write_text("name,address,type,scale,unit\n" + "".join(rows))
        return await _start(started("run", path))


async def _clients(devices, count):
    async with bridge(devices) as process, contextlib.AsyncExitStack() as stack:
        joining = (subscriber(process, names(range(200)), 200) for _ in range(count))
        await asyncio.gather(*map(stack.enter_async_context, joining))
        used = rig.cpu(process)
        await asyncio.sleep(8)
        return rig.cpu(process) - used, rig.rss(process)


async def _history_rows(devices, count):
    tags = [{"name": "Level", "address": 0, "history": True}]
    with rig.config_file(devices.ports, tags=tags) as path:
        store, now = HistoryStore(path.parent / "state" / FILE_NAME), int(time.time() * 1e6)
        store.add(
            (("L0S1.Level", Row(now - 1000 * n, 0, b"\x05\x01\x00")) for n in range(count)), now
        )
        store.close()
        async with started("run", path) as process, Scada(await process.url()) as scada:
            details = ua.ReadRawModifiedDetails(
                False, datetime(2000, 1, 1, tzinfo=UTC), datetime.now(UTC), 0, False
            )
            wanted, used, rows = ua.HistoryReadValueId(node("L0S1.Level")), rig.cpu(process), 0
            while not rows or wanted.ContinuationPoint:
                response = await scada.ask(
                    "HistoryRead",
                    HistoryReadDetails=details,
                    TimestampsToReturn=BOTH,
                    NodesToRead=[wanted],
                    ReleaseContinuationPoints=False,
                )
                wanted.ContinuationPoint = response.Results[0].ContinuationPoint
                rows += len(response.Results[0].HistoryData.DataValues)
            assert rows >= count
            return rig.cpu(process) - used, rig.rss(process)


async def ten_times():
    with Devices(changing=0.05) as devices:
        for measure, usual, what in (
            (_tags, 5000, "tags (start)"),
            (_clients, 5, "clients (CPU)"),
            (_history_rows, 100_000, "history rows (CPU to read all)"),
        ):
            (seconds, size), (more_seconds, more_size) = [
                await measure(devices, n) for n in (usual, 10 * usual)
            ]
            slower, larger = more_seconds / seconds, more_size / size
            figure = (
                f"{slower:.1f} times the time ({more_seconds:.1f} s), {larger:.2f} times the memory"
            )
            report(
                f"{10 * usual:,} against {usual:,} {what}", figure, "10", max(slower, larger) <= 10
            )


async def _bare_heartbeats(devices):
    """The share of a core that an empty event loop takes for a heartbeat a station a second."""
    loop, replies = asyncio.get_running_loop(), asyncio.Queue()
    with serial.Serial(devices.ports[0], 115200, timeout=0) as port:
        loop.add_reader(port.fileno(), lambda: replies.put_nowait(os.read(port.fileno(), 4096)))
        used = time.process_time()
        for second in range(int(loop.time()) + 1, int(loop.time()) + 11):
            await asyncio.sleep(second - loop.time())
            for station in range(1, devices.stations + 1):
                os.write(port.fileno(), frame(station, "R000001"))
                await replies.get()
        loop.remove_reader(port.fileno())
    return (time.process_time() - used) / 10


async def idle():
    for stations in (1, 31):
        with Devices(stations=stations) as devices:
            floor = await _bare_heartbeats(devices)
            async with bridge(devices) as process:
                await asyncio.sleep(3)
                used = rig.cpu(process)
                await asyncio.sleep(20)
                share = (rig.cpu(process) - used) / 20
        figure = f"{share:.2%} of a core"
        report(f"Idle, stations: {stations}", figure, "1%", share < 0.01, bare=f"{floor:.2%}")


ALL = start_up, smallest_file, templates, many_lines, many_items, outage, crawl, ten_times, idle
