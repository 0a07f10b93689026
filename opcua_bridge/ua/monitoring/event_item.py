"""Monitoring the events of the Server object."""

from asyncua import ua

from opcua_bridge.ua import limits
from opcua_bridge.ua.monitoring.event_filter import EventFilter
from opcua_bridge.ua.monitoring.events import SERVER_ID, Event, overflow_event
from opcua_bridge.ua.monitoring.item import DISABLED, Delivery, Group, Item
from opcua_bridge.ua.status import Refused, Status

EVENT_QUEUE = 100


class EventItem(Item):
    __slots__ = ("_filter", "_overflow")

    def __init__(self, item_id: int, group: Group, wanted: ua.ReadValueId) -> None:
        super().__init__(item_id, group)
        if wanted.NodeId != SERVER_ID:
            raise Refused(Status.BadNotReadable)
        self.weight = 100
        self._overflow: Event | None = None

    def _configure(
        self, asked: ua.MonitoringParameters, timestamps: int
    ) -> tuple[int, ua.EventFilterResult | None]:
        self._filter = EventFilter(asked.Filter)
        wanted = max(asked.QueueSize or limits.QUEUE_SIZE, EVENT_QUEUE)
        return min(wanted, limits.QUEUE_SIZE), self._filter.result

    def bind(self) -> None:
        listeners = self.group.sources.events.listeners
        if self.mode == DISABLED:
            listeners.pop(self._happened, None)
        else:
            listeners[self._happened] = None

    def deliver(self, delivery: Delivery) -> None:
        taken = 0
        for event in self.queue:
            if delivery.admits(event.scope):
                if not delivery.fits(notification := self.handle + self._filter.fields(event)):
                    break
                delivery.events.append(notification)
            taken += 1
        del self.queue[:taken]

    def _happened(self, event: Event) -> None:
        if not (self.group.session.user.sees(event.scope) and self._filter.accepts(event)):
            return
        if self._overflow in self.queue:
            self.queue.remove(self._overflow)
        self.queue.append(event)
        if len(self.queue) > self.queue_size:  # the notice of the loss takes no slot
            self._overflow = self.queue[0 if self.discard_oldest else -1] = overflow_event()
            self.group.counts.EventQueueOverflowCount += 1
        self._queued()
