"""Recording the tags that have `history: true`, whether or not a client is connected."""

import asyncio
import logging
import sqlite3
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from opcua_bridge.config.settings import ServerSettings
from opcua_bridge.model.pacing import paced
from opcua_bridge.model.plant import Plant
from opcua_bridge.model.reading import HELD, Sample, is_bad
from opcua_bridge.model.station import Station
from opcua_bridge.model.tag import Tag
from opcua_bridge.ua.history_store import FILE_NAME, HistoryStore, Row
from opcua_bridge.ua.reads import encode
from opcua_bridge.ua.status import Refused, Status

log = logging.getLogger(__name__)

T = TypeVar("T")

FLUSH_EVERY = 0.5  # so that a kill loses less than a second
ALIVE_EVERY = 10.0  # with nothing to write; it dates the gap after a kill
PRUNE_EVERY = 30.0
REPEAT_EVERY = 3600.0  # a value that never changes must outlive the pruning of its first row
MOST_PENDING = 200_000  # rows, while the disk keeps us waiting


def _micros(seconds: float) -> int:
    return round(seconds * 1e6)


class _Recording:
    def __init__(self, name: str, source: tuple[Station, Tag, float], recorder: "Recorder") -> None:
        self.source = source
        self.last: Row | None = None
        self._name, self._recorder = name, recorder
        self._began = _micros(time.time())
        station, tag, interval = source
        self.watch = station.watch(tag.span, interval, self._sampled)

    def _sampled(self, sample: Sample) -> None:
        tag = self.source[1]
        value, quality, when = tag.decode(sample)
        if quality is HELD:
            self.gap(Status.BadNoCommunication)
            return
        variant, status = encode(tag.codec.kind, value, (), quality)
        if not self.last or self.last[1:] != (status, variant):
            self._add(Row(_micros(when), int(status), variant))

    def gap(self, status: int) -> None:
        if not self.last or self.last.status != status:
            self._add(Row(_micros(time.time()), status, b"\0"))

    def repeat(self, now: float) -> None:
        if self.last:
            self._add(self.last._replace(time=_micros(now)))

    def _add(self, row: Row) -> None:
        # A value may be older than the gap that it follows, but it stands from now.
        earliest = self.last.time + 1 if self.last else self._began
        self.last = row if row.time >= earliest else row._replace(time=_micros(time.time()))
        self._recorder.add(self._name, self.last)


class Recorder:
    def __init__(self, plant: Plant, settings: ServerSettings) -> None:
        self.settings = settings
        self._plant = plant
        self._path = settings.state_dir / FILE_NAME
        self._recordings: dict[str, _Recording] = {}
        self._pending: list[tuple[str, Row]] = []
        self._disk = ThreadPoolExecutor(1, "history")
        self._store: HistoryStore | None = None
        self._lost_from: int | None = None  # rows from then on did not reach the disk
        self._warned = False

    async def bind(self) -> None:
        """Record what the plant now has."""
        wanted = {
            f"{name}.{tag.name}": (station, tag, catalog.interval(tag))
            for name, (station, catalog, _) in self._plant.stations.items()
            for tag in catalog.tags.values()
            if tag.history
        }
        for name in [
            name for name, old in self._recordings.items() if wanted.get(name) != old.source
        ]:
            old = self._recordings.pop(name)
            old.watch.cancel()
            old.gap(Status.BadConfigurationError if name in wanted else Status.BadOutOfService)
        async for name, source in paced(wanted.items()):
            if name not in self._recordings:
                self._recordings[name] = _Recording(name, source, self)

    def add(self, name: str, row: Row) -> None:
        if len(self._pending) < MOST_PENDING:
            self._pending.append((name, row))
        else:
            self._lost_from = self._lost_from or row.time

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        alive_at = prune_at = loop.time()
        repeat_at = alive_at + REPEAT_EVERY
        while True:
            await asyncio.sleep(FLUSH_EVERY)
            now = loop.time()
            if now > repeat_at:
                repeat_at = now + REPEAT_EVERY
                async for recording in paced(list(self._recordings.values())):
                    recording.repeat(time.time())
            if self._pending or (self._recordings and (now > alive_at or self._lost_from)):
                alive_at = now + ALIVE_EVERY
                await self._flush()
            if self._store and now > prune_at and not await self._prune():
                prune_at = now + PRUNE_EVERY

    async def close(self) -> None:
        for recording in self._recordings.values():
            recording.watch.cancel()
            if recording.last and not is_bad(recording.last.status):
                recording.gap(Status.BadShutdown)
        if self._pending:
            await self._flush()
        if self._store:
            await self._with_store(HistoryStore.close)
        self._disk.shutdown()

    async def query(self, read: Callable[[HistoryStore], T]) -> T:
        if self._pending:
            await self._flush()
        try:
            return await self._with_store(read)
        except (sqlite3.Error, OSError) as error:
            raise Refused(Status.BadDataUnavailable) from error

    async def _flush(self) -> None:
        rows, self._pending = self._pending, []
        lost_from, self._lost_from, now = self._lost_from, None, _micros(time.time())
        if lost_from:  # mark the hole, and what stands at its end
            for name, recording in self._recordings.items():
                if recording.last:
                    rows.append((name, Row(lost_from, Status.BadDataLost, b"\0")))
                    rows.append((name, recording.last._replace(time=now)))
        try:
            await asyncio.shield(self._with_store(lambda store: store.add(rows, now)))
            self._warned = False
        except (sqlite3.Error, OSError) as error:
            self._lost_from = min([lost_from or now, *(row.time for _, row in rows)])
            self._warn(error)

    async def _prune(self) -> bool:
        before = _micros(time.time() - self.settings.history_days * 86_400)
        most = self.settings.history_mb << 20

        def prune(store: HistoryStore) -> bool:
            until = time.monotonic() + FLUSH_EVERY / 5
            while more := store.prune(before, most):
                if time.monotonic() > until:
                    break
            return more

        try:
            return await self._with_store(prune)
        except sqlite3.Error as error:
            self._warn(error)
            return False

    def _with_store(self, action: Callable[[HistoryStore], T]) -> asyncio.Future[T]:
        def run() -> T:
            if self._store is None:
                store = HistoryStore(self._path)
                try:
                    store.mark_gap(Status.BadShutdown)
                except sqlite3.Error:
                    store.close()
                    raise
                self._store = store
            return action(self._store)

        return asyncio.get_running_loop().run_in_executor(self._disk, run)

    def _warn(self, error: Exception) -> None:
        if not self._warned:
            log.warning(
                "History cannot be written to %s (%s). Live values are not affected, and recording "
                "resumes when it can.",
                self._path,
                error,
            )
        self._warned = True
