"""All of the plant's alarms. A change is stored first, so no client sees one that a kill undoes."""

import asyncio
import logging
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from opcua_bridge.alarms.alarm import Alarm, Source
from opcua_bridge.alarms.store import FILE_NAME, AlarmStore
from opcua_bridge.model.catalog import OFFLINE_ALARM
from opcua_bridge.model.errors import Failure
from opcua_bridge.model.events import AlarmRefusal, AlarmState
from opcua_bridge.model.pacing import paced
from opcua_bridge.model.plant import Plant
from opcua_bridge.model.station import Station

log = logging.getLogger(__name__)

PATIENCE = 0.5  # with the disk; an alarm that is not announced is worse than one that is not stored
RETRY = 5.0


class Annunciator:
    def __init__(self, plant: Plant, state_dir: Path) -> None:
        self._plant = plant
        self._path = state_dir / FILE_NAME
        self._alarms: dict[str, Alarm] = {}
        self._loop = asyncio.get_running_loop()
        self._disk = ThreadPoolExecutor(1, "alarms")
        self._saving: asyncio.Task[None] | None = None
        self._pending: list[tuple[AlarmState, bool]] = []
        self._unsaved: dict[str, AlarmState] = {}
        self._waiters: list[asyncio.Future[None]] = []
        self._changed = asyncio.Event()
        self._failing = False

    async def open(self) -> None:
        try:
            self._store = await self._loop.run_in_executor(self._disk, AlarmStore, self._path)
            self._kept = await self._loop.run_in_executor(self._disk, self._store.load)
        except (sqlite3.Error, OSError, ValueError, TypeError) as error:
            raise Failure(
                f"The alarms in {self._path} cannot be opened ({error}). Restore the file, or move "
                "it away and lose those that are unacknowledged."
            ) from error
        self._plant.state_listeners.append(self._station_changed)
        self._plant.alarm_control = self

    async def bind(self) -> None:
        """Watch what the plant now has."""
        wanted = {}
        for name, (station, catalog, _) in self._plant.stations.items():
            async for path, settings in paced(catalog.alarms.items()):
                tag = catalog.tags.get(path.removesuffix(".Alarm"))
                interval = catalog.interval(tag) if tag else 0.0
                wanted[f"{name}.{path}"] = Source(settings, station, tag, interval)
        async for name in paced(self._alarms.keys() - wanted.keys()):
            self._alarms.pop(name).retire()
            self._plant.alarms.pop(name)
        async for name, source in paced(wanted.items()):
            old = self._alarms.get(name)
            if old and old.source != source:
                old.stop()
            if not old or old.source != source:
                kept = old.state if old else self._kept.pop(name, None)
                self._alarms[name] = Alarm(name, source, kept, self._emit)
                self._plant.alarms.setdefault(name, self._alarms[name].state)

    async def run(self) -> None:
        while True:
            timer = self._loop.call_later(RETRY, self._changed.set) if self._unsaved else None
            await self._changed.wait()
            if timer:
                timer.cancel()
            await self._announce()

    async def close(self) -> None:
        for alarm in self._alarms.values():
            alarm.stop()
        if self._saving:
            await self._saving
        await self._announce()
        await self._loop.run_in_executor(self._disk, self._store.close)
        self._disk.shutdown()

    async def acknowledge(self, name: str, user: str, event: str, comment: str) -> None:
        self._named(name).acknowledge(user, event, comment)
        await self._announced()

    async def comment(self, name: str, user: str, event: str, comment: str) -> None:
        self._named(name).comment(user, event, comment)
        await self._announced()

    async def enable(self, name: str, user: str, enabled: bool) -> None:
        self._named(name).enable(user, enabled)
        await self._announced()

    def _named(self, name: str) -> Alarm:
        if name not in self._alarms:
            raise AlarmRefusal("BadNodeIdUnknown")
        return self._alarms[name]

    def _announced(self) -> asyncio.Future[None]:
        self._waiters.append(self._loop.create_future())
        return self._waiters[-1]

    def _station_changed(self, station: Station) -> None:
        alarm = self._alarms.get(f"{station.settings.name}.{OFFLINE_ALARM}")
        if alarm and alarm.source.station is station:
            alarm.station_changed()

    def _emit(self, state: AlarmState, is_event: bool) -> None:
        self._pending.append((state, is_event))
        if is_event:
            self._unsaved[state.name] = state
        self._changed.set()

    async def _announce(self) -> None:
        self._changed.clear()
        count, waiters, self._waiters = len(self._pending), self._waiters, []
        if self._unsaved and not self._saving:
            self._saving = asyncio.create_task(self._save())
            await asyncio.wait([self._saving], timeout=PATIENCE)
        told = 0
        try:
            async for state, is_event in paced(self._pending[:count]):
                told += 1
                if state.name in self._alarms:
                    self._plant.alarms[state.name] = state
                    for listener in self._plant.alarm_listeners:
                        listener(state)
                if is_event:
                    self._plant.tell(state)
        finally:
            del self._pending[:told]
        for waiter in waiters:
            if not waiter.done():
                waiter.set_result(None)

    async def _save(self) -> None:
        states, self._unsaved = self._unsaved, {}
        try:
            await self._loop.run_in_executor(self._disk, self._store.save, states.values())
            self._failing = False
        except sqlite3.Error as error:
            self._unsaved = states | self._unsaved
            if not self._failing:
                log.warning(
                    "Alarms cannot be saved to %s (%s). They are still reported, but a restart "
                    "would lose those that have not been acknowledged.",
                    self._path,
                    error,
                )
            self._failing = True
        finally:
            self._saving = None
