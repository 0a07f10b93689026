import contextlib
import json
import math
import random
import signal
import sqlite3
import time
from datetime import UTC, datetime

import pytest
from asyncua import ua

from opcua_bridge.history import recorder, variant
from opcua_bridge.history.rows import Row
from opcua_bridge.history.store import FILE_NAME, HistoryStore
from opcua_bridge.history.timeline import Batch, Timeline
from opcua_bridge.history.trend import trend
from opcua_bridge.model.events import StationChange
from opcua_bridge.ua import limits
from tests.kit.client import BOTH, node, shown, until
from tests.kit.command import KILL, command

LEVEL = "Press1.Level"
TAGS = [{"name": "Level", "address": 100, "history": True, "poll_ms": 10}]
BASE = int(time.time()) - 3600
NO = "BadBoundNotFound"


def at(second):
    return ua.get_win_epoch() if second is None else datetime.fromtimestamp(BASE + second, UTC)


def prefill(site, seconds, value=lambda second: b"\x05" + (second % 0x10000).to_bytes(2, "little")):
    """Each value is its second. The last row ends the run, an hour after BASE."""
    store = HistoryStore(site.folder / "state" / FILE_NAME)
    store.add(
        [(LEVEL, Row((BASE + s) * 10**6, 0, value(s))) for s in seconds], (BASE + 3000) * 10**6
    )
    store.close()


def stored(site):
    """The second of each row in the file."""
    path = site.folder / "state" / FILE_NAME
    with contextlib.closing(HistoryStore(path, read_only=True)) as store:
        return [row.time // 10**6 for row in store.scan(LEVEL, 0, 1)]


async def page(scada, start=0, end=10**6, count=0, bounds=False, point=None, name=LEVEL, **options):
    details = ua.ReadRawModifiedDetails(False, at(start), at(end), count, bounds)
    wanted = ua.HistoryReadValueId(node(name), ContinuationPoint=point)
    options = {"ReleaseContinuationPoints": False, **options}
    return (
        await scada.ask(
            "HistoryRead",
            HistoryReadDetails=details,
            TimestampsToReturn=BOTH,
            NodesToRead=[wanted],
            **options,
        )
    ).Results[0]


async def history(scada, *arguments, **options):
    values, point = [], None
    while True:
        result = await page(scada, *arguments, point=point, **options)
        result.StatusCode.check()
        values += map(shown, result.HistoryData.DataValues)
        if not (point := result.ContinuationPoint):
            return values


async def ends_with(scada, value):
    async def recorded():
        values = await history(scada)
        return values if values[-1:] == [value] else None

    return await until(recorded)


async def test_raw_reads_follow_the_specifications_rules_for_bounds(site):
    prefill(site, (10, 12, 13, 15, 16))
    await site.start(tags=TAGS)
    scada = await site.connect()
    for start, end, plain, bounded in (
        (10, 15, [10, 12, 13], [10, 12, 13, 15]),
        (11, 14, [12, 13], [10, 12, 13, 15]),
        (15, 10, [15, 13, 12], [15, 13, 12, 10]),
        (14, 11, [13, 12], [15, 13, 12, 10]),
        (9, 15, [10, 12, 13], [NO, 10, 12, 13, 15]),
        (13, 5, [13, 12, 10], [13, 12, 10, NO]),
        (15, 15, [15], [15, 16]),
        (14, 14, [], [13, 15]),
        (1, 5, [], [NO, 10]),
    ):
        for count in (0, 1, 2, 3):
            assert await history(scada, start, end, count) == plain, (start, end, count)
            assert await history(scada, start, end, count, True) == bounded, (start, end, count)
    assert await history(scada, 11, None, 3) == [12, 13, 15]
    assert await history(scada, 11, None, 3, True) == [10, 12, 13]
    assert await history(scada, None, 13, 2) == [13, 12]
    assert await history(scada, None, 12, 9, True) == [12, 10, NO]
    assert (await page(scada, 1, 5)).StatusCode.name == "GoodNoData"
    assert (await history(scada, 13, None))[:4] == [13, 15, 16, "BadShutdown"]
    assert await history(scada, None, 13, 0, True) == [10, 12, 13]
    assert (
        await page(scada, name="Press1.D0100")
    ).StatusCode.name == "BadHistoryOperationUnsupported"
    point = (await page(scada, count=1)).ContinuationPoint
    await page(scada, point=point, ReleaseContinuationPoints=True)
    assert (await page(scada, point=point)).StatusCode.name == "BadContinuationPointInvalid"


@pytest.mark.parametrize("on_failure", ["bad", "hold"])
async def test_changes_and_outages_are_recorded_with_no_subscriber(site, on_failure):
    await site.start(tags=TAGS, on_failure=on_failure, line={"timeout_ms": 200})
    scada = await site.connect()
    await ends_with(scada, 0)
    for silent, site.panel.memory[100], last in (
        (0, 1, 1),
        (1, 1, "BadNoCommunication"),
        (0, 2, 2),
    ):
        site.panel.faults.silent = silent
        values = await ends_with(scada, last)
    assert values == [0, 1, "BadNoCommunication", 2]
    assert [await scada.read(LEVEL, each) for each in ("Historizing", "AccessLevel")] == [True, 5]


async def test_a_reload_that_changes_a_tag_is_a_gap_and_then_its_new_value(site):
    site.panel.memory[100] = 4
    await site.start(tags=TAGS)
    scada = await site.connect()
    await ends_with(scada, 4)
    await site.reload(tags=[{**TAGS[0], "scale": 2, "poll_ms": 1000}])
    assert await ends_with(scada, 8) == [4, "BadConfigurationError", 8]


@pytest.mark.parametrize("ending", [signal.SIGTERM, KILL])
async def test_history_survives_a_stop_or_a_kill_and_shows_the_gap(site, ending):
    await site.configure(tags=TAGS)
    site.panel.memory[100] = 7
    process = await site.run()

    def on_disk():
        with contextlib.suppress(FileNotFoundError):
            return stored(site)

    await until(on_disk)
    await process.end(ending)
    site.panel.memory[100] = 8
    await site.run()
    assert await ends_with(await site.connect(), 8) == [7, "BadShutdown", 8]


async def test_a_full_disk_costs_history_and_a_warning_but_no_live_data(site, caplog):
    await site.start(tags=[{**TAGS[0], "count": 60}])
    scada, ours = await site.connect(), site.bridge.recorder

    def limit(pages):
        query = f"PRAGMA max_page_count = {pages}"
        return ours._file.use(lambda store: store.db.execute(query).fetchall())

    await ends_with(scada, [0] * 60)
    await limit(1)
    noise = random.Random(1)

    async def until_it_is_full():
        site.panel.memory[100] += 1
        site.panel.memory[101:160] = noise.choices(range(0x10000), k=59)
        ours.add("Press1.Bulk", 0, noise.randbytes(900), None)  # The line alone takes too long.
        assert (await scada.read(LEVEL))[0] == site.panel.memory[100]
        return "the disk is full" in caplog.text

    await until(until_it_is_full)
    await limit(100_000)
    site.panel.memory[100:160] = [60_000] + [0] * 59
    assert "BadDataLost" in await ends_with(scada, [60_000] + [0] * 59)
    assert caplog.text.count("history.sqlite cannot be written") == 1


async def test_a_newer_file_is_left_alone(site, caplog):
    path = site.folder / "state" / FILE_NAME
    path.parent.mkdir()
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA user_version = 3")
    before = path.read_bytes()
    await site.start(tags=TAGS)
    scada = await site.connect()
    await until(lambda: "history.sqlite is from a later release" in caplog.text)
    assert (await scada.read(LEVEL), (await page(scada)).StatusCode.name) == (
        0,
        "BadDataUnavailable",
    )
    assert path.read_bytes() == before


async def test_format_1_opens(site):
    (site.folder / "state").mkdir()
    with contextlib.closing(sqlite3.connect(site.folder / "state" / "history.sqlite")) as db:
        db.executescript(f"""
            CREATE TABLE tags (id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE);
            CREATE TABLE samples (tag INTEGER, time INTEGER, status INTEGER NOT NULL,
                value BLOB NOT NULL, PRIMARY KEY (tag, time)) WITHOUT ROWID;
            CREATE TABLE alive (id INTEGER PRIMARY KEY CHECK (id = 1), time INTEGER NOT NULL);
            INSERT INTO tags VALUES (1, 'Press1.Level');
            INSERT INTO samples VALUES (1, {BASE}000000, 0, x'053412');
            PRAGMA user_version = 1;""")
    await site.start(tags=TAGS)
    assert await ends_with(await site.connect(), 0) == [0x1234, "BadShutdown", 0]


async def test_retention_by_age(site):
    prefill(site, (-3 * 86_400, -2 * 86_400, -3600))
    await site.start(tags=TAGS, server={"history_days": 1})
    await until(lambda: stored(site)[0] == BASE - 3600)


async def test_retention_by_size_keeps_the_newest(site):
    prefill(site, range(3000), lambda second: random.Random(second).randbytes(900))
    await site.start(tags=TAGS, server={"history_mb": 1})
    ours = site.bridge.recorder

    async def small_enough():
        return await ours.query(HistoryStore.size) <= 2**20

    await until(small_enough)
    assert BASE + 1500 < stored(site)[0] < BASE + 2500


async def test_a_value_that_never_changes_is_recorded_again_before_it_could_be_pruned(
    site, monkeypatch
):
    monkeypatch.setattr(recorder, "REPEAT_EVERY", 0.1)
    await site.start(tags=TAGS)
    scada = await site.connect()

    async def repeated():
        return (await history(scada))[:2] == [0, 0]

    await until(repeated)


async def computed(scada, details):
    values, point = [], None
    while True:
        wanted = ua.HistoryReadValueId(node(LEVEL), ContinuationPoint=point)
        (result,) = (
            await scada.ask(
                "HistoryRead",
                HistoryReadDetails=details,
                TimestampsToReturn=BOTH,
                NodesToRead=[wanted],
                ReleaseContinuationPoints=False,
            )
        ).Results
        if not result.StatusCode.is_good():
            return result.StatusCode.name
        values += map(shown, result.HistoryData.DataValues)
        if not (point := result.ContinuationPoint):
            return values


async def test_aggregates_know_that_a_value_stood_until_the_next(site, monkeypatch):
    monkeypatch.setattr(limits, "HISTORY_VALUES", 2)
    prefill(site, (10, 12, 19, 40))
    await site.start(tags=TAGS)
    scada, none = await site.connect(), "BadNoData"

    def processed(name, start=0, end=30):
        aggregate = node(getattr(ua.ObjectIds, f"AggregateFunction_{name}"))
        return computed(scada, ua.ReadProcessedDetails(at(start), at(end), 10_000, [aggregate]))

    expected = {
        "Interpolative": [none, 10, 19],
        "Average": [none, 41 / 3, none],
        "TimeAverage": [none, 12.3, 19],
        "Total": [none, 123, 190],
        "Minimum": [none, 10, none],
        "Maximum": [none, 19, none],
        "Minimum2": [none, 10, 19],
        "Maximum2": [none, 19, 19],
        "Count": [none, 3, 0],
    }
    assert {name: await processed(name) for name in expected} == expected
    assert await processed("Count", 40, 10) == [1, 0, 2]
    assert await processed("TimeAverage", 3100, 3110) == ["UncertainDataSubNormal"]  # stopped then
    assert await processed("Total", 10**5, 10**5 + 10) == [none]
    assert await processed("Range") == "BadAggregateNotSupported"
    assert len(await scada.children(11201)) == len(await scada.children(2997)) == 9
    times = [at(second) for second in (5, 12, 15, 3100, 10**5)]
    assert await computed(scada, ua.ReadAtTimeDetails(times, True)) == [
        none,
        12,
        12,
        "BadShutdown",
        none,
    ]


async def test_the_history_command_while_the_bridge_runs(site):
    prefill(site, (10, 12, 19))
    await site.start(tags=TAGS)
    period = "--from", at(10).isoformat(), "--to", at(20).isoformat()
    rows = (await command("history", site.file, "Level", *period)).out.split()
    assert [row.split(",")[1:] for row in rows] == [
        ["name", "value", "quality"],
        *([LEVEL, n, "Good"] for n in ("10", "12", "19")),
    ]
    ended = await command(
        "history",
        site.file,
        LEVEL,
        *period,
        "--every",
        "5s",
        "--aggregate",
        "timeaverage",
        "--json",
    )
    assert [(each["value"], each["quality"]) for each in json.loads(ended.out)] == [
        (11.2, "Good"),
        (13.4, "Good"),
    ]
    ended = await command("history", site.file, "D0000")
    assert (ended.code, "has no history" in ended.err) == (2, True)


def test_a_thinned_trend_keeps_peaks_and_gaps(tmp_path):
    rows = [
        Row(n * 10, 0, variant.encode("Int16", {5005: 99, 5006: -99}.get(n, 1)))
        for n in range(10_000)
    ]
    rows[7000:8000] = [Row(70_005, 0x80310000, variant.NULL)]
    rows[20] = Row(200, 0, variant.encode("Float", math.nan))
    with contextlib.closing(HistoryStore(tmp_path / FILE_NAME)) as store:
        store.add([(LEVEL, row) for row in rows], 0)
        points = trend(store, LEVEL, 0, 100_000)
    assert (points[2], points[499], points[500]) == (
        (1, 1, 1, True),
        (1, 1, 1, False),
        (-99, 99, 1, False),
    )
    assert (points[700], set(points[701:800]), points[800]) == (
        (1, 1, None, True),
        {(None, None, None, True)},
        (1, 1, 1, True),
    )


def test_events_are_pruned_with_the_values_and_follow_a_corrected_clock(tmp_path):
    def change(second):
        return StationChange("00", second, "P", True, "")

    day, now = 86_400 * 10**6, BASE * 10**6
    with contextlib.closing(HistoryStore(tmp_path / FILE_NAME)) as store:
        timeline = Timeline(store, first := Batch([], 10**6, 0, [change(1)]))  # it booted in 1970
        timeline.add(first)
        for days, kept in ((1, 2), (31, 2)):
            timeline.add(Batch([], now + days * day, now, [change(BASE + days * 86_400)]))
            while timeline.drop_older_than(30 * day):
                pass
            times = [event.time for _, event in store.events.read((0, 0), 1, 2**62, 10)]
            assert (len(times), times[0]) == (kept, BASE + (1 if days == 1 else 86_400))
