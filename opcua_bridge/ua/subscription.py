"""One subscription: its publishing cycle, and the messages that it keeps for Republish."""

import asyncio
import math
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from typing import Any

from asyncua import ua

from opcua_bridge.config.settings import User
from opcua_bridge.ua import limits
from opcua_bridge.ua.event_item import EventItem
from opcua_bridge.ua.item import SAMPLING, Item, Sources
from opcua_bridge.ua.session import Call, Session
from opcua_bridge.ua.stack import encoding
from opcua_bridge.ua.status import Status

MESSAGE_BYTES = 60_000  # one chunk, and about a millisecond's work
KEPT_MESSAGES = 2 * limits.PUBLISH_REQUESTS
KEPT_BYTES = 1024 * 1024


class Subscription:
    def __init__(
        self,
        number: int,
        session: Session,
        sources: Sources,
        expire: Callable[["Subscription"], object],
    ) -> None:
        self.id = number
        self.session = session  # it may have been closed, leaving this for another to take over
        self.sources = sources
        self.items: dict[int, Item] = {}
        self.last_item_id = 0
        self.ready: dict[Item, None] = {}  # those with something to report
        self.kept: dict[int, tuple[Any, int]] = {}  # unacknowledged messages, with their sizes
        self.enabled = True
        self.late_since: float | None = None  # it has a message due, and no request to answer
        self._expire = expire
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._sequence = 1
        self._kept_bytes = self._unattended = 0
        self._quiet = math.inf  # cycles since the last message; the first cycle always sends one

    @property
    def user(self) -> User:
        return self.session.user

    def configure(self, asked: Any) -> tuple[float, int, int]:
        """Returns the revised interval, lifetime count and keep-alive count."""
        interval = asked.RequestedPublishingInterval / 1000
        longest = limits.SUBSCRIPTION_LIFETIME
        self.interval = (
            min(interval, longest / 3)
            if interval > limits.SHORTEST_INTERVAL
            else limits.SHORTEST_INTERVAL
        )
        cycles = round(longest / self.interval)
        self._keep_alive = max(1, min(asked.RequestedMaxKeepAliveCount or 10, cycles // 3))
        self._lifetime = max(3 * self._keep_alive, min(asked.RequestedLifetimeCount, cycles))
        self._most = asked.MaxNotificationsPerPublish or limits.ITEMS
        self.priority = asked.Priority
        self.stop()
        self._timer = self._loop.call_later(self.interval, self._cycle)
        return self.interval * 1000, self._lifetime, self._keep_alive

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()

    def attend(self) -> None:
        self._unattended = 0

    def trigger(self, links: Iterable[int]) -> None:
        for item in filter(None, map(self.items.get, links)):
            if item.mode == SAMPLING and item.queue:
                self.ready[item] = None

    def acknowledge(self, sequence: int) -> int:
        if sequence not in self.kept:
            return int(Status.BadSequenceNumberUnknown)
        self._kept_bytes -= self.kept.pop(sequence)[1]
        return int(Status.Good)

    def notice(self, status: int) -> Any:
        """The last message to a session that no longer has this subscription."""
        change = ua.StatusChangeNotification(ua.StatusCode(status))
        message = ua.NotificationMessage(self._sequence, datetime.now(UTC), [change])
        return ua.PublishResult(self.id, NotificationMessage=message)

    def _cycle(self) -> None:
        assert self._timer
        now = self._loop.time()
        self._timer = self._loop.call_at(max(self._timer.when() + self.interval, now), self._cycle)
        self._unattended = 0 if waiting_publish(self.session) else self._unattended + 1
        self._quiet += 1
        if self._unattended >= self._lifetime:
            self._expire(self)
        elif (self.ready and self.enabled) or self._quiet >= self._keep_alive:
            self.late_since = self.late_since or now
            serve_publishes(self.session)

    def publish(self, call: Call) -> Any:
        data: list[bytes] = []
        events: list[bytes] = []
        room, size, drained = min(MESSAGE_BYTES, call.most_bytes - 2000), 0, []
        count = self._most
        for item in self.ready if self.enabled else ():
            queue, taken = item.queue, 0
            for entry in queue:
                if not count or (size and size + len(entry) > room):
                    break
                size, count, taken = size + len(entry), count - 1, taken + 1
            (events if type(item) is EventItem else data).extend(queue[:taken])
            del queue[:taken]
            if queue:
                break
            drained.append(item)
        for item in drained:
            del self.ready[item]
        message = ua.NotificationMessage(self._sequence, datetime.now(UTC))
        if data:
            body = encoding.array(data) + encoding.array(())
            message.NotificationData.append(encoding.extension("DataChangeNotification", body))
        if events:
            body = encoding.array(events)
            message.NotificationData.append(encoding.extension("EventNotificationList", body))
        if size:
            self._keep(message, size)
        more = bool(self.ready) and self.enabled
        self.late_since = self._loop.time() if more else None
        self._quiet = self._unattended = 0
        return ua.PublishResult(self.id, list(self.kept), more, message)

    def _keep(self, message: Any, size: int) -> None:
        self.kept[self._sequence] = message, size
        self._kept_bytes += size
        while len(self.kept) > KEPT_MESSAGES or (
            self._kept_bytes > KEPT_BYTES and len(self.kept) > 1
        ):
            self.acknowledge(next(iter(self.kept)))
        self._sequence = self._sequence % 0xFFFFFFFF + 1


def waiting_publish(session: Session) -> bool:
    """Whether the session has a Publish request that its client is still waiting on."""
    while session.publishes:
        call = session.publishes[0][0]
        if not call.channel.closed and call.time_left(math.inf) > 0:
            return True
        session.publishes.popleft()
        call.fail(Status.BadTimeout)
    return False


def serve_publishes(session: Session) -> None:
    """Answer one request, for the most pressing subscription; others follow on later turns."""
    late = [each for each in session.subscriptions.values() if each.late_since]
    if not ((late or session.notices) and waiting_publish(session)):
        return
    call, acknowledged = session.publishes.popleft()
    if session.notices:
        result = session.notices.popleft()
    else:
        result = min(late, key=lambda each: (-each.priority, each.late_since)).publish(call)
    result.Results = [ua.StatusCode(status) for status in acknowledged]
    call.respond(ua.PublishResponse(Parameters=result))
    if session.publishes:
        asyncio.get_running_loop().call_soon(serve_publishes, session)
