"""`retain: true`: a slave station's memory, kept in SQLite. The format is in docs/state.md."""

import asyncio
import contextlib
import logging
import sqlite3
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from opcua_bridge.line.memory import Memory, Stamp
from opcua_bridge.model.errors import Failure
from opcua_bridge.model.reading import GOOD, Change, Quality
from opcua_bridge.model.station import MAX_WAITING
from opcua_bridge.system.database import open_database

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
FILE_NAME = "retained.sqlite"
SAVE_EVERY = 0.5  # what the panel writes is on disk within a second

_SCHEMA = """CREATE TABLE IF NOT EXISTS words (
    station TEXT, address INTEGER, value INTEGER NOT NULL, time REAL NOT NULL,
    PRIMARY KEY (station, address)) WITHOUT ROWID"""


class _Write(NamedTuple):
    changes: Sequence[Change]
    deadline: float
    future: asyncio.Future[list[Quality]]

    def finish(self, quality: Quality) -> None:
        if not self.future.done():
            self.future.set_result([quality] * len(self.changes))


class Keeper:
    def __init__(
        self, state_dir: Path, station: str, memory: Memory, apply: Callable[[Change], None]
    ) -> None:
        self.changed: set[int] = set()
        self._path = state_dir / FILE_NAME
        self._station = station
        self._memory = memory
        self._apply = apply
        self._loop = asyncio.get_running_loop()
        self._disk = ThreadPoolExecutor(1, "retain")
        self._saved: dict[int, int] = {}
        self._writes: list[_Write] = []
        self._written = asyncio.Event()
        self._failing = self._stopped = False

    async def load(self) -> None:
        try:
            rows = await self._loop.run_in_executor(self._disk, self._open)
        except (sqlite3.Error, OSError) as error:
            raise Failure(
                f"The retained memory in {self._path} cannot be opened ({error}). "
                "Restore it, or move it away to start empty."
            ) from error
        stamps = {when: Stamp(self._loop.time(), when) for _, _, when in rows}
        for address, value, when in rows:
            self._memory.store(address, (value,), stamps[when])
            self._saved[address] = value

    def write(self, changes: Sequence[Change], timeout: float) -> asyncio.Future[list[Quality]]:
        """On disk first, so that the panel never reads a value whose write is then reported Bad."""
        write = _Write(changes, self._loop.time() + timeout, self._loop.create_future())
        if self._stopped or len(self._writes) >= MAX_WAITING:
            write.finish(Quality.BadResourceUnavailable)
        else:
            self._writes.append(write)
            self._written.set()
        return write.future

    async def run(self) -> None:
        saving = None
        try:
            while True:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(SAVE_EVERY):
                        await self._written.wait()
                saving = asyncio.create_task(self._save())
                await asyncio.shield(saving)
        finally:
            self._stopped = True
            if saving:
                await saving
            await self._save()
            await self._loop.run_in_executor(self._disk, self._db.close)
            self._disk.shutdown()

    async def _save(self) -> None:
        self._written.clear()
        writes, self._writes = [write for write in self._writes if self._awaited(write)], []
        held = self._memory.words
        words, self.changed = {word: held(word, 1)[0] for word in self.changed}, set()
        for change in (change for write in writes for change in write.changes):
            present = tuple(words.get(word, held(word, 1)[0]) for word in _places(change))
            words.update(zip(_places(change), change.over(present), strict=True))
        words = {word: value for word, value in words.items() if self._saved.get(word) != value}
        saved = await self._commit(words)
        for write in writes:
            in_time = self._awaited(write)
            for change in write.changes if saved else ():
                if in_time:
                    self._apply(change)
                else:  # the disk was too slow for its client; the next save takes it back
                    self.changed.update(_places(change))
            write.finish(GOOD if saved else Quality.BadResourceUnavailable)

    def _awaited(self, write: _Write) -> bool:
        if write.deadline < self._loop.time():
            write.finish(Quality.BadTimeout)
        return not write.future.done()

    async def _commit(self, words: dict[int, int]) -> bool:
        if not words:
            return True
        try:
            await self._loop.run_in_executor(self._disk, self._insert, words)
        except sqlite3.Error as error:
            if not self._failing:
                log.warning(
                    "%s cannot be saved to %s (%s). Clients' writes are refused until it can.",
                    self._station,
                    self._path,
                    error,
                )
            self._failing = True
            self.changed.update(word for word in words if word in self._memory.stamps)
            return False
        self._saved |= words
        self._failing = False
        return True

    def _open(self) -> list[tuple[int, int, float]]:
        self._db = open_database(self._path, FORMAT_VERSION, _SCHEMA, durable=True)
        query = "SELECT address, value, time FROM words WHERE station = ?"
        return self._db.execute(query, (self._station,)).fetchall()

    def _insert(self, words: dict[int, int]) -> None:
        now = time.time()
        with self._db:
            self._db.executemany(
                "INSERT OR REPLACE INTO words VALUES (?, ?, ?, ?)",
                ((self._station, word, value, now) for word, value in words.items()),
            )


def _places(change: Change) -> range:
    return range(change.start, change.start + len(change.words))
