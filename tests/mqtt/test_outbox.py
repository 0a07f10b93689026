"""The queue on disk: what it loses is counted, with the cause."""

import asyncio
import contextlib
import random
import sqlite3

from opcua_bridge.mqtt.outbox import Outbox
from opcua_bridge.mqtt.report import Report
from opcua_bridge.mqtt.store import QueuedValue, QueueStore
from opcua_bridge.storage.state_dir import StateDir
from tests.kit.disk import copy_folder
from tests.kit.machine import on_machine


@contextlib.asynccontextmanager
async def opened(folder, times=(), megabytes=1):
    """Yield an outbox with a value for each of these times, and its health."""
    state_dir = StateDir(folder, folder / "plant.yaml", asyncio.create_task)
    report = Report()
    outbox = Outbox(state_dir, megabytes, report)
    noise = random.Random(1)
    await outbox.open()
    for each in times:
        outbox.add(QueuedValue("Press1", "Level", "Double", noise.random(), 0, each))
    yield outbox, report.health
    await outbox.close()
    await state_dir.close()


async def drained(outbox):
    """Confirm all that waits. Returns the values' times."""
    found = []
    after = 0
    while batches := await outbox.between(after, outbox.last):
        found += [value.time for batch in batches for value in batch.values]
        outbox.confirm(batches)
        after = batches[-1].id
    return found


def causes(health):
    return [problem.cause for problem in health.problems]


async def test_a_full_queue_drops_the_oldest_and_counts_them(tmp_path, caplog):
    async with opened(tmp_path, range(120_000)) as (_, health):
        pass
    assert causes(health) == ["queue full"]
    assert f"for this reason: {health.dropped:,}." in health.last_error
    async with opened(tmp_path) as (outbox, health):
        assert 0 < health.dropped == 120_000 - health.backlog < 90_000
        assert await drained(outbox) == list(range(health.dropped, 120_000))
    assert caplog.text.count("queue is full") == 1


async def test_a_damaged_batch_is_counted_and_holds_up_no_other(tmp_path):
    async with opened(tmp_path, range(750)):
        pass
    with contextlib.closing(sqlite3.connect(tmp_path / "mqtt.sqlite")) as db, db:
        db.execute("UPDATE batches SET body = x'00' WHERE id = 2")
    async with opened(tmp_path) as (outbox, health):
        assert await drained(outbox) == [*range(250), *range(500, 750)]
    assert (health.backlog, health.dropped, causes(health)) == (0, 250, ["queue damaged"])


async def test_a_queue_from_a_later_release_is_left_alone(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("opcua_bridge.mqtt.outbox.MOST_UNSAVED", 500)
    sqlite3.connect(tmp_path / "mqtt.sqlite").execute("PRAGMA user_version = 2").close()
    before = (tmp_path / "mqtt.sqlite").read_bytes()
    async with opened(tmp_path, range(750)) as (outbox, health):
        assert await drained(outbox) == list(range(250, 750))
    assert (health.dropped, causes(health)) == (250, ["queue not on disk"])
    assert "from a later release" in caplog.text
    assert (tmp_path / "mqtt.sqlite").read_bytes() == before


PAGE = 4096
SMALL_BATCH = 40  # Several of these share a page.


async def leave_a_queue(folder):
    """Store batches that share a page, and some that need several. Returns all their times."""
    times = range(6000)
    async with opened(folder) as (outbox, _):
        noise = random.Random(1)
        for each in times:
            text = noise.randbytes(9000).hex() if each % 2000 == 1999 else ""
            outbox.add(QueuedValue("Press1", "Text", "String", text, 0, each))
            if each % SMALL_BATCH == SMALL_BATCH - 1:
                outbox.seal()
    return set(times)


def zero_a_page(path, page):
    with path.open("r+b") as file:
        file.seek(page * PAGE)
        file.write(bytes(PAGE))


@on_machine
async def test_any_zeroed_page_loses_only_its_own_values(tmp_path):
    stored = await leave_a_queue(tmp_path / "whole")
    pages = (tmp_path / "whole" / "mqtt.sqlite").stat().st_size // PAGE
    losses = []
    for page in range(pages):
        folder = copy_folder(tmp_path / "whole", tmp_path / str(page))
        zero_a_page(folder / "mqtt.sqlite", page)
        async with opened(folder, [7000]) as (outbox, health):
            outbox.seal()
            saving = asyncio.create_task(outbox.run())
            arrived = await drained(outbox)
            await asyncio.sleep(2)
            saving.cancel()
        lost = stored - set(arrived)
        assert arrived == [*sorted(stored - lost), 7000], page
        assert (health.dropped, health.backlog) == (len(lost), 0), page
        assert causes(health) == (["queue damaged"] if lost else []), page
        losses.append(len(lost))
    assert 0 < max(losses) <= 25 * SMALL_BATCH
    assert sum(losses) < 1.2 * len(stored)


@on_machine
async def test_values_that_were_confirmed_do_not_return_from_a_damaged_file(tmp_path):
    await leave_a_queue(tmp_path)
    with contextlib.closing(sqlite3.connect(tmp_path / "mqtt.sqlite")) as db, db:
        db.execute("PRAGMA secure_delete = OFF")
        db.execute("DELETE FROM batches WHERE id <= 100")
        db.execute("UPDATE counters SET value = 2000 WHERE name = 'waiting'")
        ((root,),) = db.execute("SELECT rootpage FROM sqlite_master WHERE name = 'batches'")
    zero_a_page(tmp_path / "mqtt.sqlite", root - 1)
    async with opened(tmp_path) as (outbox, health):
        assert await drained(outbox) == list(range(4000, 6000))
    assert health.dropped == 0


async def test_a_queue_of_0_2_0_has_no_names_and_opens_whole(tmp_path):
    async with opened(tmp_path, range(750)):
        pass
    with contextlib.closing(sqlite3.connect(tmp_path / "mqtt.sqlite")) as db:
        db.execute("DROP TABLE names")
    with contextlib.closing(QueueStore(tmp_path / "mqtt.sqlite", read_only=True)) as store:
        assert store.names() == []
    async with opened(tmp_path) as (outbox, health):
        assert await drained(outbox) == list(range(750))
    assert (health.dropped, causes(health)) == (0, [])
