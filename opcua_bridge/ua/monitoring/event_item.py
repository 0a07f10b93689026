"""Monitoring the events of the Server object, or of one station."""

from asyncua import ua

from opcua_bridge.model.pacing import paced
from opcua_bridge.model.plant import Plant
from opcua_bridge.ua import limits
from opcua_bridge.ua.monitoring.event_filter import EventFilter
from opcua_bridge.ua.monitoring.events import SERVER_ID, Event, overflow_event
from opcua_bridge.ua.monitoring.item import DISABLED, Delivery, Group, Item
from opcua_bridge.ua.space.node import PLANT
from opcua_bridge.ua.status import Refused, Status

EVENT_QUEUE = 100
SLOTS_AN_ALARM = 3  # on top of the queue size, so that a refresh and a flood of pulses both fit


def notifier(plant: Plant, node_id: ua.NodeId, refusal: int) -> str | None:
    """The station whose events this node gives, or None for all events."""
    if node_id.NamespaceIndex == PLANT and node_id.Identifier in plant.stations:
        return str(node_id.Identifier)
    if node_id != SERVER_ID:
        raise Refused(refusal)
    return None


class EventItem(Item):
    __slots__ = ("_filter", "_overflow", "_station")

    def __init__(self, item_id: int, group: Group, wanted: ua.ReadValueId) -> None:
        super().__init__(item_id, group)
        self._station = notifier(group.sources.space.plant, wanted.NodeId, Status.BadNotReadable)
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

    async def refresh(self, start: Event, end: Event) -> None:
        """The two markers pass any filter."""
        plant, events = self.group.sources.space.plant, self.group.sources.events
        self._enqueue(start)
        async for name in paced(list(plant.alarms)):
            if (state := plant.alarms.get(name)) and state.retained:
                self._happened(events.refreshed(state))
        self._enqueue(end)

    def _happened(self, event: Event) -> None:
        ours = self._station in (None, event.scope.station)
        if ours and self.group.session.user.sees(event.scope) and self._filter.accepts(event):
            self._enqueue(event)

    def _enqueue(self, event: Event) -> None:
        if self.mode == DISABLED:
            return
        if self._overflow and self._overflow in self.queue:
            self.queue.remove(self._overflow)
        self._overflow = None
        self.queue.append(event)
        room = self.queue_size + SLOTS_AN_ALARM * len(self.group.sources.space.plant.alarms)
        if len(self.queue) > room:  # the notice of the loss takes no slot
            self._overflow = self.queue[0 if self.discard_oldest else -1] = overflow_event()
            self.group.counts.EventQueueOverflowCount += 1
        self._queued()
