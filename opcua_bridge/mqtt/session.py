"""Sending the outbox over one connection. What the formats share is here."""

import asyncio
import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from opcua_bridge.config.settings import MqttSettings
from opcua_bridge.model.plant import MqttHealth
from opcua_bridge.mqtt import connection as connections
from opcua_bridge.mqtt.connection import Connection, Message
from opcua_bridge.mqtt.feed import Feed
from opcua_bridge.mqtt.outbox import Outbox
from opcua_bridge.mqtt.store import Batch

GATHER = 0.1  # seconds for which changes are gathered into one message
WINDOW = 8  # sendings that may be unconfirmed
SLOWEST = 8000  # bytes a second; a link that carries this much is not taken for frozen
REST = 2  # times as long as a piece of backlog took, so that the lines have most of the time


class Parts(NamedTuple):
    settings: MqttSettings
    feed: Feed
    outbox: Outbox
    health: MqttHealth


class _Sending(NamedTuple):
    batches: list[int]
    values: int
    receipts: Sequence[int]
    size: int
    deadline: float


class Session(ABC):
    def __init__(self, parts: Parts, connection: Connection) -> None:
        self.settings, self.feed, self.outbox, self._health = parts
        self.connection = connection
        self._loop = asyncio.get_running_loop()
        self._unconfirmed: deque[_Sending] = deque()
        self._after = 0  # the last batch that has been sent from the backlog

    @abstractmethod
    def will(self) -> Message: ...

    @abstractmethod
    async def begin(self) -> None:
        """Say that the gateway is online."""

    @abstractmethod
    async def step(self) -> bool:
        """Send what is next. Returns whether more is waiting."""

    async def carry(self) -> None:
        """Until it raises Trouble."""
        while True:
            await self.catch_up(math.inf)
            await self.connection.wait(lambda: False, GATHER)

    async def catch_up(self, seconds: float) -> None:
        end = self._loop.time() + seconds
        while (began := self._loop.time()) < end:
            if not self._settled() and began > self._unconfirmed[0].deadline:
                raise connections.no_answer()
            if not await self.step():
                return
            await asyncio.sleep(min(GATHER, REST * (self._loop.time() - began)))
            await self.connection.wait(self._has_room, GATHER)

    async def leave(self, seconds: float) -> None:
        """Send the will ourselves, behind all else."""
        self.sent([], 0, [self.connection.publish(self.will())], 0)
        await self.connection.until(self._settled, seconds)
        await self.connection.disconnect()

    def end(self) -> None:
        self._settled()
        self.connection.close()

    async def backlog(self, until: int) -> list[Batch] | None:
        """The next batches; none when all are sent, and None while the broker is behind."""
        if not self._has_room():
            return None
        batches = await self.outbox.between(self._after, until)
        self._after = batches[-1].id if batches else until
        return batches

    def sent(self, batches: Iterable[Batch], values: int, receipts: list[int], size: int) -> None:
        """The broker is given time for `size` bytes, and for those before them."""
        ahead = size + sum(each.size for each in self._unconfirmed)
        deadline = self._loop.time() + connections.PATIENCE + ahead / SLOWEST
        ids = [batch.id for batch in batches]
        self._unconfirmed.append(_Sending(ids, values, receipts, size, deadline))

    def _has_room(self) -> bool:
        return self._settled() or len(self._unconfirmed) < WINDOW

    def _settled(self) -> bool:
        waiting = self._unconfirmed
        while waiting and all(map(self.connection.answered, waiting[0].receipts)):
            done = waiting.popleft()
            self.outbox.confirm(done.batches)
            self._health.published += done.values
        return not waiting
