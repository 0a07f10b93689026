"""All of the plant's alarms. A change is stored first, so no client sees one that a kill undoes."""

import asyncio
import contextlib
import logging
from typing import NamedTuple

from opcua_bridge.alarms.alarm import Alarm, retired
from opcua_bridge.alarms.definition import Definition
from opcua_bridge.alarms.store import FILE, AlarmStore
from opcua_bridge.model.catalog import OFFLINE_ALARM
from opcua_bridge.model.events import AlarmRefusal, AlarmState
from opcua_bridge.model.pacing import paced
from opcua_bridge.model.plant import Plant
from opcua_bridge.model.station import Station
from opcua_bridge.model.text import first_few
from opcua_bridge.storage.faults import StorageFault
from opcua_bridge.storage.state_dir import StateDir

log = logging.getLogger(__name__)

# An alarm that is not announced is worse than one that is not stored, so the wait is short.
LONGEST_SAVE = 0.5
RETRY = 5.0  # after a save has failed
MOST_NAMED = 20  # disabled alarms, in the log


class _Change(NamedTuple):
    state: AlarmState
    is_event: bool


class Annunciator:
    """Keeps the alarms that the file has, and carries out what operators do with them."""

    def __init__(self, plant: Plant, state_dir: StateDir) -> None:
        self._plant = plant
        self._file = state_dir.file(FILE, AlarmStore)
        self._alarms: dict[str, Alarm] = {}
        self._loop = asyncio.get_running_loop()
        self._saving: asyncio.Task[None] | None = None
        self._kept: dict[str, AlarmState] = {}  # from before the start, until `bind` has them
        self._unannounced: list[_Change] = []
        self._unsaved: dict[str, AlarmState] = {}
        self._waiters: list[asyncio.Future[None]] = []  # for the next announcement
        self._changed = asyncio.Event()

    async def open(self) -> None:
        """Load the alarms that were kept. If they cannot be read, alarms work without them."""
        with contextlib.suppress(StorageFault):
            self._kept = await self._file.load(AlarmStore.load, if_absent={})
        self._file.on_reopened.append(self._save_all_again)
        self._plant.state_listeners.append(self._station_changed)
        self._plant.alarm_control = self

    async def bind(self) -> None:
        """Watch what the plant now has. A start is a reload from the alarms that were kept."""
        wanted = await self._definitions()
        async for name in paced(self._alarms.keys() - wanted.keys()):
            alarm = self._alarms.pop(name)
            alarm.stop()
            del self._plant.alarms[name]
            self._retire(alarm.last_event)
        async for name, definition in paced(wanted.items()):
            if name not in self._alarms:
                self._add(name, definition)
            elif self._alarms[name].definition != definition:
                self._alarms[name].redefine(definition)
        async for state in paced(self._kept.values()):
            self._retire(state)
        self._kept = {}
        self._warn_of_disabled()

    async def _definitions(self) -> dict[str, Definition]:
        found = {}
        for station, entry in self._plant.stations.items():
            async for path, settings in paced(entry.catalog.alarms.items()):
                tag = entry.catalog.tags.get(path.removesuffix(".Alarm"))
                source = entry.source(tag, eager=True) if tag else None
                found[f"{station}.{path}"] = Definition(settings, entry.station, source)
        return found

    def _add(self, name: str, definition: Definition) -> None:
        alarm = Alarm(name, definition, self._kept.pop(name, None), self._plant.clock, self._emit)
        self._alarms[name] = alarm
        self._plant.alarms[name] = alarm.state
        alarm.start()

    def _retire(self, last_event: AlarmState) -> None:
        if last_event.retained or not last_event.enabled:
            self._emit(retired(last_event), True)

    def _warn_of_disabled(self) -> None:
        names = [name for name, alarm in self._alarms.items() if not alarm.state.enabled]
        if not names:
            return
        listed = first_few(names, MOST_NAMED)
        log.warning("These alarms are disabled, until a client enables them: %s", listed)

    async def run(self) -> None:
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(RETRY if self._unsaved else None):
                    await self._changed.wait()
            await self._announce()

    async def close(self) -> None:
        for alarm in self._alarms.values():
            alarm.stop()
        if self._saving:
            await self._saving
        await self._announce()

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
        waiter = self._loop.create_future()
        self._waiters.append(waiter)
        return waiter

    def _station_changed(self, station: Station) -> None:
        alarm = self._alarms.get(f"{station.settings.name}.{OFFLINE_ALARM}")
        if alarm and alarm.definition.station is station:
            alarm.station_changed()

    def _emit(self, state: AlarmState, is_event: bool) -> None:
        self._unannounced.append(_Change(state, is_event))
        if is_event:
            self._unsaved[state.name] = state
        self._changed.set()

    async def _announce(self) -> None:
        """Save the changes so far, and then tell them. Any that come meanwhile wait for a turn."""
        self._changed.clear()
        changes = list(self._unannounced)
        waiters = self._waiters
        self._waiters = []
        if self._unsaved and not self._saving:
            self._saving = asyncio.create_task(self._save())
            await asyncio.wait([self._saving], timeout=LONGEST_SAVE)
        told = 0
        try:
            async for change in paced(changes):
                told += 1
                self._tell(change)
        finally:  # If a stop cuts this short, `close` tells the rest.
            del self._unannounced[:told]
        for waiter in waiters:
            if not waiter.done():
                waiter.set_result(None)

    def _tell(self, change: _Change) -> None:
        state = change.state
        if state.name in self._alarms:  # One that has been removed has only its last event.
            self._plant.alarms[state.name] = state
            for listener in self._plant.alarm_listeners:
                listener(state)
        if change.is_event:
            self._plant.tell(state)

    async def _save(self) -> None:
        states = self._unsaved
        self._unsaved = {}
        try:
            await self._file.use(lambda store: store.save(states.values()))
        except StorageFault:
            self._unsaved = states | self._unsaved
        finally:
            self._saving = None

    def _save_all_again(self) -> None:
        for name, alarm in self._alarms.items():
            if alarm.last_event.retained or not alarm.last_event.enabled:
                self._unsaved[name] = alarm.last_event
        self._changed.set()
