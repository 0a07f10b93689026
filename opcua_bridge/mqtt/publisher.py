"""One connection after another, to each broker in turn."""

import asyncio
import contextlib
import itertools
import logging
import random
from dataclasses import replace
from pathlib import Path

from opcua_bridge.config.settings import Broker, MqttSettings
from opcua_bridge.model.plant import MqttHealth, Plant
from opcua_bridge.mqtt.connection import Connection, Trouble
from opcua_bridge.mqtt.feed import Feed
from opcua_bridge.mqtt.outbox import Outbox
from opcua_bridge.mqtt.plain import JsonSession
from opcua_bridge.mqtt.session import Parts, Session
from opcua_bridge.mqtt.sparkplug import SparkplugSession
from opcua_bridge.system.loop import Spawn, stop

log = logging.getLogger(__name__)

FIRST_PAUSE, LONGEST_PAUSE = 1.0, 5.0  # after all brokers have been tried
BRIEF = 10.0  # seconds; connections that the broker keeps ending sooner are being taken over
FAREWELL = 2.0  # seconds that a stop waits for the broker
RIVAL_WAIT = 4.0  # for a client that we have pushed off to come back


class Publisher:
    def __init__(self, plant: Plant, state_dir: Path, settings: MqttSettings, spawn: Spawn) -> None:
        self._plant, self._settings, self._spawn = plant, settings, spawn
        self._health = MqttHealth()
        self._outbox = Outbox(state_dir, settings.buffer_mb, self._health)
        self._feed = Feed(plant, self._outbox)
        self._connecting: list[asyncio.Task[None]] = []
        self._logged: dict[Broker, str] = {}  # the cause of each one's trouble
        self._brief = 0  # connections in a row

    async def open(self) -> None:
        await self._outbox.open()
        self._saving = self._spawn(self._outbox.run())
        self._plant.mqtt = self._health

    async def apply(self, settings: MqttSettings) -> None:
        """The connection stays, unless its own settings have changed."""
        if replace(settings, buffer_mb=self._settings.buffer_mb) != self._settings:
            await stop(self._connecting)
            self._connecting.clear()
        self._settings, self._outbox.megabytes = settings, settings.buffer_mb
        await self._feed.bind()
        self._connecting = self._connecting or [self._spawn(self._keep_connected())]

    async def close(self) -> None:
        self._feed.close()
        await stop(self._connecting)
        await stop([self._saving])
        await self._outbox.close()
        self._plant.mqtt = None

    async def _keep_connected(self) -> None:
        pause, brokers = FIRST_PAUSE, self._settings.brokers
        self._logged.clear()
        for turn, broker in enumerate(itertools.cycle(brokers), 1):
            if await self._use(broker):
                pause = FIRST_PAUSE
            if turn % len(brokers) == 0:
                await asyncio.sleep(pause * random.uniform(0.5, 1))  # so that a fleet spreads out
                pause = min(2 * pause, LONGEST_PAUSE)

    async def _use(self, broker: Broker) -> bool:
        """Returns, when the connection has ended, whether it was made."""
        loop, health, settings = asyncio.get_running_loop(), self._health, self._settings
        parts = Parts(settings, self._feed, self._outbox, health)
        kind = SparkplugSession if settings.format == "sparkplug" else JsonSession
        session: Session = kind(parts, connection := Connection(settings, broker))
        health.broker, began = str(broker), loop.time()
        steady = loop.call_later(BRIEF, self._steady, broker)
        try:
            try:
                await connection.open(session.will())
            finally:
                self._outbox.count(connections=int(connection.attempted))
            await session.begin()
            health.connected = True
            if self._brief < 2:
                self._steady(broker)
            await session.carry()
        except Trouble as trouble:
            brief = trouble.cause == "closed" and loop.time() - began < BRIEF
            self._brief = self._brief + 1 if brief else 0
            self._report(broker, _used_twice(settings) if self._brief >= 2 else trouble)
            return health.connected
        except asyncio.CancelledError:
            if health.connected:
                await _take_leave(session)
            raise
        finally:
            steady.cancel()
            session.end()
            health.connected = False
        return True

    def _steady(self, broker: Broker) -> None:
        if self._health.connected and self._logged != {broker: ""}:
            log.info("MQTT is connected to %s", broker)
            self._logged, self._health.last_error = {broker: ""}, ""

    def _report(self, broker: Broker, trouble: Trouble) -> None:
        self._health.last_error = f"{broker}: {trouble.cause}. {trouble}"
        if self._logged.get(broker) != trouble.cause:
            log.warning("MQTT: %s Values wait in the queue.", self._health.last_error)
        self._logged[broker] = trouble.cause


async def _take_leave(session: Session) -> None:
    """What the broker does not confirm in time stays in the queue."""
    with contextlib.suppress(Trouble, TimeoutError):
        async with asyncio.timeout(FAREWELL):
            await session.catch_up(FAREWELL / 4)
            await session.leave(FAREWELL)


async def try_broker(settings: MqttSettings, broker: Broker) -> Trouble | None:
    """Log in and stay a moment. Nothing is published."""
    connection = Connection(settings, broker)
    try:
        await connection.open(None)
        await connection.wait(lambda: False, RIVAL_WAIT)
        await connection.disconnect()
    except Trouble as trouble:
        return _used_twice(settings) if trouble.cause == "closed" else trouble
    finally:
        connection.close()
    return None


def _used_twice(settings: MqttSettings) -> Trouble:
    return Trouble(
        "client id used twice",
        "It takes the login and then closes the connection, as brokers do when another client "
        f"has the same id, {settings.client_id}. Give each gateway its own `node`.",
    )
