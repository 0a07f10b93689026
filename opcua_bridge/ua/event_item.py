"""Monitoring the events of the Server object."""

from typing import TYPE_CHECKING, Any

from asyncua import ua

from opcua_bridge.config.settings import Access
from opcua_bridge.ua import limits
from opcua_bridge.ua.event_filter import EventFilter
from opcua_bridge.ua.events import Event, overflow_event
from opcua_bridge.ua.item import DISABLED, Item
from opcua_bridge.ua.nodes import Ids
from opcua_bridge.ua.status import Refused, Status

if TYPE_CHECKING:
    from opcua_bridge.ua.subscription import Subscription

EVENT_QUEUE = 100


class EventItem(Item):
    __slots__ = ("_filter", "_overflow")

    def __init__(self, item_id: int, subscription: "Subscription", wanted: Any) -> None:
        super().__init__(item_id, subscription)
        if wanted.NodeId != ua.NodeId(Ids.Server):
            raise Refused(Status.BadNotReadable)
        self._overflow: bytes | None = None

    def _configure(self, asked: Any, timestamps: int) -> int:
        self._filter = EventFilter(asked.Filter, self.subscription.sources.space)
        self.weight = 100
        return EVENT_QUEUE if asked.QueueSize else limits.QUEUE_SIZE

    def bind(self) -> None:
        listeners = self.subscription.sources.events.listeners
        if self.mode == DISABLED:
            listeners.pop(self._happened, None)
        else:
            listeners[self._happened] = None

    def _happened(self, event: Event) -> None:
        if not (
            self.subscription.user.may(Access.read, event.station) and self._filter.accepts(event)
        ):
            return
        if self._overflow in self.queue:
            self.queue.remove(self._overflow)
        self.queue.append(self.handle + self._filter.fields(event))
        if len(self.queue) > self.queue_size:  # the notice of the loss takes no slot
            self._overflow = self.handle + self._filter.fields(overflow_event())
            self.queue[0 if self.discard_oldest else -1] = self._overflow
        self._queued()
