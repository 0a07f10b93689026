"""The history file against a plain dictionary, and the move from format 1."""

import contextlib
import random
import sqlite3

import pytest

from opcua_bridge.history import chunks, journal, store
from opcua_bridge.history.journal import Journal
from opcua_bridge.history.rows import ALL, BACKWARDS, FAR, FORWARDS, Row
from opcua_bridge.history.store import HistoryStore
from tests.kit.disk import KB, copy_folder, small_disk
from tests.kit.format_1 import write_format_1

NAMES = "A", "B", "C"


@pytest.fixture
def tiny_pieces(monkeypatch):
    """A few rows then fill a chunk, a sheet and a step."""
    monkeypatch.setattr(chunks, "MOST_ROWS", 5)
    monkeypatch.setattr(chunks, "SMALL", 45)
    monkeypatch.setattr("opcua_bridge.history.samples.MOST_ROWS", 5)
    monkeypatch.setattr(journal, "SHEET", 200)
    monkeypatch.setattr(store, "ROWS_A_STEP", 4)


def format_1(path, rows_by_name):
    with contextlib.closing(sqlite3.connect(path)) as db:
        write_format_1(db, rows_by_name)


def all_rows(path, name):
    with contextlib.closing(HistoryStore(path, read_only=True)) as reader:
        return list(reader.scan(name, -FAR, FORWARDS))


class Trial:
    """Does the same to a store and to a dictionary of rows for each tag."""

    def __init__(self, seed, folder):
        self.chance = random.Random(seed)
        self.path = folder / "history.sqlite"
        self.now = 100
        old = {name: [self.row(time) for time in range(0, 100, 7)] for name in NAMES[:2]}
        format_1(self.path, old)
        self.expected = {name: {row.time: row for row in old.get(name, [])} for name in NAMES}
        self.writer = HistoryStore(self.path)
        self.known = Journal()

    def row(self, time):
        status = self.chance.choice((0, 0, 0, 0x80000000))
        return Row(time, status, self.chance.randbytes(self.chance.randrange(1, 4)))

    def add(self):
        rows = []
        for _ in range(self.chance.randrange(8)):
            self.now += self.chance.choice((0, 1, 3, 3, 9, -20))
            rows.append((self.chance.choice(NAMES), self.row(self.now)))
        times = self.writer.add(rows, self.now)
        for (name, row), time in zip(rows, times, strict=True):
            first_free = next(t for t in range(row.time, FAR) if t not in self.expected[name])
            assert time == first_free
            self.expected[name][time] = row._replace(time=time)
        assert self.writer.alive() == self.now

    def sort_some(self):
        if self.writer.is_due_for_sorting(1):
            self.writer.sort_some()

    def convert_some(self):
        if self.writer.is_converting:
            self.writer.convert_some()

    def kill(self):
        self.writer.db.close()
        self.writer = HistoryStore(self.path)

    def drop_old(self):
        if not self.writer.is_converting:
            cut = self.now - self.chance.randrange(100)
            while self.writer.drop_before(cut):
                pass
            for name, rows in self.expected.items():
                self.expected[name] = {time: row for time, row in rows.items() if time >= cut}

    def compare(self):
        name = self.chance.choice(NAMES)
        start, end = sorted(self.now + self.chance.randrange(-300, 300) for _ in range(2))
        rows = sorted(self.expected[name].values())
        within = [row for row in rows if start <= row.time < end]
        limit = self.chance.randrange(1, 9)
        reader = HistoryStore(self.path, read_only=True, known=self.known)
        with contextlib.closing(reader):
            for each in (reader, self.writer):
                assert each.rows(name, -FAR, FORWARDS, ALL) == rows
                assert each.rows(name, start, FORWARDS, limit, end) == within[:limit]
                assert each.rows(name, end - 1, BACKWARDS, limit, start - 1) == within[::-1][:limit]
                joined = each.good_values(name, start, end).joined
                assert set(joined) == set(b"".join(row.value for row in within if not row.status))


@pytest.mark.parametrize("seed", range(12))
def test_every_row_is_found_once_wherever_it_lies(seed, tmp_path, tiny_pieces):
    trial = Trial(seed, tmp_path)
    steps = {
        trial.add: 8,
        trial.sort_some: 6,
        trial.convert_some: 2,
        trial.kill: 1,
        trial.drop_old: 1,
    }
    for step in trial.chance.choices(list(steps), steps.values(), k=150):
        step()
        if trial.chance.random() < 0.5:
            trial.compare()
    trial.writer.close()


def test_a_reader_misses_no_row_while_format_1_is_moved_under_it(tmp_path, tiny_pieces):
    path = tmp_path / "history.sqlite"
    rows = [Row(time, 0, b"x") for time in range(40)]
    format_1(path, {"A": rows})
    with contextlib.closing(HistoryStore(path, read_only=True)) as reader:
        with contextlib.closing(HistoryStore(path)) as writer:
            while writer.is_converting:
                writer.convert_some()
                assert reader.rows("A", -FAR, FORWARDS, ALL) == rows
        assert reader.rows("A", -FAR, FORWARDS, ALL) == rows


def test_the_move_from_format_1_survives_a_kill_and_a_full_disk_halfway(tmp_path):
    noise = random.Random(1)
    rows = [Row(time, 0, noise.randbytes(9)) for time in range(30_000)]
    with small_disk(tmp_path / "state", 8) as disk:
        path = disk.folder / "history.sqlite"
        format_1(path, {"A": rows})
        writer = HistoryStore(path)
        writer.convert_some()
        copy_folder(disk.folder, tmp_path / "killed")
        disk.fill(leave=8 * KB)
        with pytest.raises(sqlite3.OperationalError):
            while True:
                writer.convert_some()
        assert all_rows(path, "A") == rows
        disk.free_up()
        for each in (writer, HistoryStore(tmp_path / "killed" / "history.sqlite")):
            with contextlib.closing(each):
                while each.is_converting:
                    each.convert_some()
                assert each.rows("A", -FAR, FORWARDS, ALL) == rows


def test_a_batch_for_fifty_tags_writes_about_one_page(tmp_path):
    noise = random.Random(1)
    with contextlib.closing(HistoryStore(tmp_path / "history.sqlite")) as writer:
        for second in range(100):
            rows = [(f"T{n}", Row(second, 0, noise.randbytes(3))) for n in range(50)]
            writer.add(rows, second)
        _, pages, _ = writer.db.execute("PRAGMA wal_checkpoint").fetchone()
    assert 100 <= pages < 150
