"""A monitored value: what it watches, and which changes it reports."""

import math
import time
from typing import TYPE_CHECKING, Any

from asyncua import ua

from opcua_bridge.model.reading import Sample
from opcua_bridge.model.station import Station, Watch
from opcua_bridge.model.tag import Tag
from opcua_bridge.ua import limits, sampler
from opcua_bridge.ua.item import DISABLED, REPORTING, Item
from opcua_bridge.ua.nodes import Attribute, Node
from opcua_bridge.ua.ranges import parse_range, select
from opcua_bridge.ua.reads import encode, readable, timestamps_for
from opcua_bridge.ua.stack import encoding
from opcua_bridge.ua.status import Refused, Status

if TYPE_CHECKING:
    from opcua_bridge.ua.subscription import Subscription

_STATUS, _STATUS_VALUE, _STATUS_VALUE_TIMESTAMP = range(3)  # DataChangeTrigger
_NUMBERS = {
    kind.name for kind in ua.VariantType if ua.VariantType.SByte <= kind <= ua.VariantType.Double
}
# Values that a panel pushes come as they happen. One slot would lose the rise of a short pulse.
PUSHED_QUEUE = 16


class DataItem(Item):
    __slots__ = (
        "_bound", "_deadband", "_last", "_ranges", "_tag", "_timestamps", "_trigger", "_wanted",
        "_watch",
    )  # fmt: skip

    def __init__(self, item_id: int, subscription: "Subscription", wanted: Any) -> None:
        super().__init__(item_id, subscription)
        self._wanted = wanted.NodeId.Identifier, wanted.NodeId.NamespaceIndex, wanted.AttributeId
        self._ranges = parse_range(wanted.IndexRange)
        self._watch: Watch | None = None
        self._bound: tuple[Any, ...] | None = None
        self._last: tuple[bytes, int, float, Any] | None = None  # variant, status, time, value

    def _find(self) -> tuple[Node, Station | None]:
        """The station is given if the value comes from it."""
        identifier, namespace, attribute = self._wanted
        space = self.subscription.sources.space
        wanted = ua.ReadValueId(ua.NodeId(identifier, namespace), attribute)
        node = readable(space, wanted, self.subscription.user)
        if node.tag and node.station and attribute == Attribute.Value:
            return node, space.plant.stations[node.station].station
        return node, None

    def _configure(self, asked: Any, timestamps: int) -> int:
        node, station = self._find()
        self._trigger, self._deadband = self._filter(asked.Filter, node)
        self._timestamps = timestamps_for(self._wanted[2], timestamps)
        interval = asked.SamplingInterval / 1000
        if not interval >= 0:
            interval = self.subscription.interval
        if not (station and node.tag and node.station):
            self.interval = _round_up(max(interval, sampler.SHORTEST))
            return 1
        self.weight = node.tag.span.length
        if not station.polled:
            self.interval = 0.0
            return PUSHED_QUEUE
        catalog = self.subscription.sources.space.plant.stations[node.station].catalog
        self.interval = _round_up(interval) if interval else catalog.interval(node.tag)
        return 1

    def _filter(self, asked: Any, node: Node) -> tuple[int, float | None]:
        if not asked:
            return _STATUS_VALUE, None
        if self._wanted[2] != Attribute.Value or isinstance(asked, ua.EventFilter):
            raise Refused(Status.BadFilterNotAllowed)
        if type(asked).__name__ != "DataChangeFilter":  # asyncua has two classes of this name
            raise Refused(Status.BadMonitoredItemFilterUnsupported)
        if asked.DeadbandType == ua.DeadbandType.None_:
            return asked.Trigger, None
        user = self.subscription.user
        kind = node.tag.codec.kind if node.tag else node.attribute(Attribute.Value, user).kind
        if kind not in _NUMBERS:
            raise Refused(Status.BadFilterNotAllowed)
        size, ends = asked.DeadbandValue, node.tag and node.tag.range
        if asked.DeadbandType == ua.DeadbandType.Absolute and size >= 0:
            return asked.Trigger, size
        if asked.DeadbandType == ua.DeadbandType.Percent and 0 <= size <= 100 and ends:
            return asked.Trigger, size * (ends[1] - ends[0]) / 100
        raise Refused(Status.BadDeadbandFilterInvalid)

    def bind(self) -> None:
        if self.mode == DISABLED:
            self._unbind()
            self._last = None
            return
        try:
            node, station = self._find()
        except Refused as refusal:  # a reload took the node, or the right to read it
            self._unbind()
            self._offer("Null", None, refusal.status, time.time())
            return
        every = self._trigger == _STATUS_VALUE_TIMESTAMP and self._deadband is None
        bound = station, node.tag, self.interval, every
        if station and bound == self._bound:
            return
        before, self._bound = self._watch, bound
        if station and node.tag:
            self._tag: Tag = node.tag
            interval = self.interval or limits.SHORTEST_INTERVAL
            self._watch = station.watch(node.tag.span, interval, self._sampled, every)
        else:
            interval = self.interval or sampler.SHORTEST
            self._watch = self.subscription.sources.sampler.watch(
                interval, lambda: self._look(node)
            )
        if before:
            before.cancel()

    def _unbind(self) -> None:
        if self._watch:
            self._watch.cancel()
        self._watch = self._bound = None

    def resend(self) -> None:
        if self._last and not self.queue and self.mode == REPORTING:
            self._enqueue(*self._last[:3])

    def _sampled(self, sample: Sample) -> None:
        tag = self._tag
        self._offer(tag.codec.kind, *tag.decode(sample))

    def _look(self, node: Node) -> None:
        kind, value = node.attribute(self._wanted[2], self.subscription.user)
        self._offer(kind, value, Status.Good, time.time())

    def _offer(self, kind: str, value: Any, status: int, when: float) -> None:
        if self._ranges:
            try:
                value = select(value, self._ranges)
            except Refused as refusal:
                value, status = None, refusal.status
        variant, status = encode(kind, value, (), status)
        last = self._last
        if last and last[1] == status:  # compared with the last one queued, not the last one seen
            if self._trigger == _STATUS:
                return
            if self._deadband is not None:
                if variant == last[0] or not _beyond(value, last[3], self._deadband):
                    return
            elif variant == last[0] and (self._trigger == _STATUS_VALUE or when == last[2]):
                return
        self._last = variant, status, when, value
        self._enqueue(variant, status, when)

    def _enqueue(self, variant: bytes, status: int, when: float) -> None:
        entry = self.handle + encoding.data_value(variant, status, when, self._timestamps)
        queue = self.queue
        if len(queue) < self.queue_size:
            queue.append(entry)
        elif self.queue_size == 1:
            queue[0] = entry
        elif self.discard_oldest:
            queue.append(entry)
            queue[:2] = [encoding.with_overflow(queue[1])]
        else:
            queue[-1] = encoding.with_overflow(entry)
        self._queued()


def _round_up(seconds: float) -> float:
    """To 10 ms and two digits, since each different interval is planned by itself."""
    ms = min(max(seconds, limits.SHORTEST_INTERVAL), limits.LONGEST_INTERVAL) * 1000
    step = 10 ** max(1, math.floor(math.log10(ms)) - 1)
    return float(math.ceil(round(ms / step, 6)) * step / 1000)


def _beyond(value: Any, last: Any, deadband: float) -> bool:
    if isinstance(value, list) and isinstance(last, list) and len(value) == len(last):
        return any(_beyond(a, b, deadband) for a, b in zip(value, last, strict=True))
    try:
        return not abs(value - last) <= deadband  # a NaN on either side is a change
    except TypeError:  # a reload changed the type
        return True
