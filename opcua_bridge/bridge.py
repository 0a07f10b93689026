"""Builds and owns everything that runs: the lines, the servers, history, alarms and MQTT.

The alarms and MQTT are imported only if a file uses them, which keeps the start quick.
"""

import asyncio
import contextlib
import logging
import os
from collections.abc import AsyncIterator, Coroutine
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from opcua_bridge import alarms
from opcua_bridge.access.command_keys import key_path
from opcua_bridge.access.logins import Logins
from opcua_bridge.access.users import ANONYMOUS
from opcua_bridge.actions.desk import Desk
from opcua_bridge.config import Config
from opcua_bridge.history.recorder import Recorder
from opcua_bridge.history.upkeep import Retention
from opcua_bridge.line import make_line
from opcua_bridge.line.base import BaseLine, Context
from opcua_bridge.line.port import Tracer
from opcua_bridge.model.errors import Failure
from opcua_bridge.model.plant import Plant
from opcua_bridge.storage.state_dir import StateDir
from opcua_bridge.system.loop import stop
from opcua_bridge.ua import server as ua_server
from opcua_bridge.web import command_port, page
from opcua_bridge.web.shown import Shown

if TYPE_CHECKING:
    from opcua_bridge.alarms.annunciator import Annunciator
    from opcua_bridge.mqtt.publisher import Publisher

log = logging.getLogger(__name__)

# A reload may change these settings of the server. Any other needs a restart.
_LIVE_SETTINGS = ("convert_writes", "history_days", "history_mb")


class Bridge:
    def __init__(self, config: Config, on_frame: Tracer | None = None) -> None:
        self.config = config
        self.plant = Plant()
        self.web_url: str | None = None
        # It gets the first unexpected error, after which the bridge must be stopped.
        self.failed: asyncio.Future[BaseException] = asyncio.get_running_loop().create_future()
        self.state_dir = StateDir(config.server.state_dir, config.path, self.spawn)
        self.recorder = Recorder(self.plant, self.state_dir, _retention(config))
        self._context = Context(
            on_state=self.plant.announce,
            on_frame=on_frame,
            state_dir=self.state_dir,
            clock=self.plant.clock,
        )
        self._logins = Logins(config.users)
        self._annunciator: Annunciator | None = None
        self._closing_alarms = contextlib.AsyncExitStack()
        self._publisher: Publisher | None = None
        self._has_command_port = False
        self._closing_command_port = contextlib.AsyncExitStack()
        self._lines: dict[str, BaseLine] = {}
        self._line_tasks: dict[str, asyncio.Task[None]] = {}

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator["Bridge"]:
        """Start everything, and stop it in the reverse order. Raises Failure.

        The lines stop last of all, so that the stop is no outage to history, alarms or MQTT.
        """
        config = self.config
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(self.state_dir.close)
            await self._lock_state_dir(config)
            await self._watch_storage()
            stack.push_async_callback(stop, self._line_tasks.values())
            self._lines = {line.name: make_line(line, self._context) for line in config.lines}
            self.plant.replace(self._lines.values(), config.catalogs, config.templates)
            # The servers take their ports first, since a second bridge must not touch the lines.
            await self._start_servers(stack)
            stack.push_async_callback(self.recorder.close)
            await self.recorder.bind()
            for work in (self.plant.clock.run(), self.recorder.run()):
                stack.callback(self.spawn(work).cancel)
            await stack.enter_async_context(self._closing_alarms)
            stack.push_async_callback(self._close_mqtt)
            await self._open_leftover_alarms()
            await self._bind_alarms()
            await self._bind_mqtt()
            await stack.enter_async_context(self._closing_command_port)
            await self._open_command_port()
            await self._start_lines()
            yield self

    async def _lock_state_dir(self, config: Config) -> None:
        """Bridges that store nothing may share a folder, since they only read its certificates."""
        if config.stores_state:
            await self.state_dir.lock()

    async def _watch_storage(self) -> None:
        log_file = self.config.server.log_file
        if self.config.stores_state or log_file:
            await self.state_dir.watch(log_file)
            self.plant.storage = self.state_dir.faults.health
        else:
            self.plant.storage = None

    async def _start_servers(self, stack: contextlib.AsyncExitStack) -> None:
        config = self.config
        server = ua_server.serve(config.server, self.plant, self._logins, self.recorder, self.spawn)
        self.server = await stack.enter_async_context(server)
        self.state_dir.faults.on_deleted.append(self.server.save_identity_again)
        self._shown = Shown(
            plant=self.plant,
            recorder=self.recorder,
            desk=Desk(self.plant, self.server.audit),
            clients=self.server.clients,
            refused_clients=self.server.refused_clients.recent,
            endpoint=self.server.url,
        )
        if config.web:
            serving = page.serve(config.web, self._shown, self._logins, self.spawn)
            self.web_url = await stack.enter_async_context(serving)

    async def _open_command_port(self) -> None:
        """Commands need no port of their own if they can only read, and anyone may use the page."""
        config = self.config
        page_asks_no_login = config.web and not config.web.login and ANONYMOUS in config.users
        page_suffices = self.web_url and page_asks_no_login
        is_needed = config.opens_writing or config.has_alarms or not page_suffices
        if self._has_command_port or not is_needed:
            return
        key_file = key_path(config.server.state_dir, config.path)
        port = command_port.serve(key_file, self._shown, self.spawn)
        await self._closing_command_port.enter_async_context(port)
        self._has_command_port = True

    async def _open_leftover_alarms(self) -> None:
        """Even if the file has no alarm now, those that it had before the start must be ended."""
        if not os.path.exists(self.state_dir.path / alarms.FILE_NAME):
            return
        if self.config.stores_state or await self.state_dir.was_last_ours():
            await self._start_annunciator()

    async def _start_annunciator(self) -> None:
        from opcua_bridge.alarms.annunciator import Annunciator

        annunciator = Annunciator(self.plant, self.state_dir)
        await annunciator.open()
        self._closing_alarms.push_async_callback(annunciator.close)
        self._closing_alarms.push_async_callback(stop, [self.spawn(annunciator.run())])
        self._annunciator = annunciator

    async def _bind_alarms(self) -> None:
        if self.config.has_alarms and not self._annunciator:
            await self._start_annunciator()
        if self._annunciator:
            await self._annunciator.bind()

    async def _bind_mqtt(self) -> None:
        """Start, change or stop publishing, as the file now has it."""
        mqtt = self.config.mqtt
        if not mqtt:
            await self._close_mqtt()
            return
        if not self._publisher:
            from opcua_bridge.mqtt.publisher import Publisher

            self._publisher = Publisher(self.plant, self.state_dir, mqtt, self.spawn)
            await self._publisher.open()
        await self._publisher.apply(mqtt)

    async def _close_mqtt(self) -> None:
        publisher = self._publisher
        self._publisher = None
        if publisher:
            await publisher.close()

    async def _start_lines(self) -> None:
        for name, line in self._lines.items():
            await line.prepare()
            self._line_tasks[name] = self.spawn(line.run())

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Run a task whose failure ends the bridge, rather than leave stale values standing."""

        def check(task: asyncio.Task[None]) -> None:
            error = None if task.cancelled() else task.exception()
            if error:
                self.fail(error)

        task = asyncio.create_task(work)
        task.add_done_callback(check)
        return task

    def fail(self, error: BaseException) -> None:
        if not self.failed.done():
            self.failed.set_result(error)

    async def reload(self, config: Config) -> None:
        """Go on with another file. Raises Failure, and has then changed nothing.

        A line whose own settings are unchanged runs on, whatever becomes of its tags.
        """
        self._refuse_what_needs_a_restart(config)
        await self._lock_state_dir(config)
        kept = {
            each.name
            for each in config.lines
            if each.name in self._lines and self._lines[each.name].settings == each
        }
        fresh = [make_line(each, self._context) for each in config.lines if each.name not in kept]
        for line in fresh:
            await line.prepare()
        await self._replace_lines(config, kept, fresh)
        self.config = config
        self._logins.users = config.users
        self._shown.desk.withdraw_forbidden_writes()
        self.plant.replace(self._lines.values(), config.catalogs, config.templates)
        await self._bind_alarms()
        await self._bind_mqtt()
        await self._watch_storage()
        await self.server.apply(config.server)
        self.recorder.retention = _retention(config)
        await self.recorder.bind()
        await self._open_command_port()
        log.info(
            "Reloaded %s; %d of %d lines were left running",
            config.path,
            len(kept),
            len(self._lines),
        )

    def _refuse_what_needs_a_restart(self, config: Config) -> None:
        live = {name: getattr(config.server, name) for name in _LIVE_SETTINGS}
        if config.server != replace(self.config.server, **live) or config.web != self.config.web:
            raise Failure(
                "The endpoint, security, certificates, state_dir, log_file and web need a "
                "restart to change."
            )

    async def _replace_lines(self, config: Config, kept: set[str], fresh: list[BaseLine]) -> None:
        """Stop the lines that are not kept, and run the fresh ones in their place."""
        previous = {name: line for name, line in self._lines.items() if name not in kept}
        await stop([self._line_tasks.pop(name) for name in previous])
        lines = {name: self._lines[name] for name in kept}
        for line in fresh:
            line.inherit(previous.values())
            lines[line.settings.name] = line
            self._line_tasks[line.settings.name] = self.spawn(line.run())
        for settings in config.lines:
            if settings.name in kept:
                lines[settings.name].carry_on_with(settings)
        self._lines = {each.name: lines[each.name] for each in config.lines}


def _retention(config: Config) -> Retention:
    return Retention(config.server.history_days, config.server.history_mb)
