"""What every monitored item has: a mode, and a queue of notifications."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple

from opcua_bridge.ua import limits, sampler
from opcua_bridge.ua.events import Events
from opcua_bridge.ua.space import AddressSpace
from opcua_bridge.ua.stack import encoding

if TYPE_CHECKING:
    from opcua_bridge.ua.subscription import Subscription

DISABLED, SAMPLING, REPORTING = range(3)  # MonitoringMode


class Sources(NamedTuple):
    space: AddressSpace
    sampler: sampler.Sampler
    events: Events


class Item(ABC):
    __slots__ = (
        "discard_oldest", "handle", "id", "interval", "links", "mode", "queue", "queue_size",
        "subscription", "weight",
    )  # fmt: skip

    def __init__(self, item_id: int, subscription: "Subscription") -> None:
        self.id = item_id
        self.subscription = subscription
        self.mode = DISABLED
        self.queue: list[bytes] = []  # each encoded as the notification that it will be
        self.queue_size = 0
        self.weight = 1  # about how many words one notification holds
        self.interval = 0.0
        self.links: set[int] | None = None  # the items that this one triggers

    def configure(self, asked: Any, timestamps: int, room: int) -> None:
        """Apply MonitoringParameters, or raise Refused and change nothing."""
        least = self._configure(asked, timestamps)
        self.handle = encoding.uint32(asked.ClientHandle)
        self.discard_oldest = asked.DiscardOldest
        most = max(1, min(limits.QUEUE_SIZE, room // self.weight))
        self.queue_size = min(max(asked.QueueSize, least), most)
        if (excess := len(self.queue) - self.queue_size) > 0:  # the newest stays either way
            del self.queue[slice(excess) if self.discard_oldest else slice(-1 - excess, -1)]
        self.queue = [self.handle + entry[4:] for entry in self.queue]
        self.bind()

    def set_mode(self, mode: int) -> None:
        self.mode = mode
        if mode == DISABLED:
            self.queue = []
        if mode == REPORTING and self.queue:
            self.subscription.ready[self] = None
        else:
            self.subscription.ready.pop(self, None)
        self.bind()

    @abstractmethod
    def bind(self) -> None:
        """Watch what the mode, the settings, the user and the address space now call for."""

    @abstractmethod
    def _configure(self, asked: Any, timestamps: int) -> int:
        """Returns the least queue size that makes sense."""

    def resend(self) -> None:  # noqa: B027
        """Report the present value, if nothing is queued."""

    def _queued(self) -> None:
        if self.mode == REPORTING:
            self.subscription.ready[self] = None
        if self.links:
            self.subscription.trigger(self.links)
