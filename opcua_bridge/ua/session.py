"""A client's session, and one request made in it."""

import asyncio
import secrets
from collections import deque
from dataclasses import dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from asyncua import ua

from opcua_bridge.config.settings import Access, Security, User
from opcua_bridge.ua import limits
from opcua_bridge.ua.stack import encoding
from opcua_bridge.ua.stack.channel import Channel
from opcua_bridge.ua.status import Refused, Status

if TYPE_CHECKING:
    from opcua_bridge.ua.subscription import Subscription

T = TypeVar("T")

NOBODY = User("", Access.none)


class Continuations(Generic[T]):
    def __init__(self) -> None:
        self._points: dict[bytes, tuple[object, T]] = {}

    def keep(self, state: T, call: object) -> bytes:
        """Those of earlier requests make room, as the specification asks."""
        if len(self._points) >= limits.CONTINUATION_POINTS:
            oldest = next(iter(self._points))
            if self._points[oldest][0] == call:
                raise Refused(Status.BadNoContinuationPoints)
            del self._points[oldest]
        self._points[point := secrets.token_bytes(16)] = call, state
        return point

    def take(self, point: bytes) -> T:
        if point not in self._points:
            raise Refused(Status.BadContinuationPointInvalid)
        return self._points.pop(point)[1]


class Transit:
    """How much longer than usual a request took to reach us, whatever the client's clock says.

    TCP delivers a request that a broken network has held up, long after its sender gave up.
    """

    DRIFT = 0.001  # more than any two working clocks differ by
    LATE = 0.1
    STEADY = 0.3  # held-up requests arrive in a burst; lateness that stays the same is a set clock

    def __init__(self) -> None:
        self._sent = self._arrived = self._usual = self._delay = 0.0
        self._late: tuple[float, float] | None = None  # since when requests have had this offset

    def delay(self, timestamp: datetime, arrived: float) -> float:
        sent = timestamp.timestamp()
        if sent == self._sent:  # in one burst, or from a client with no clock
            return self._delay
        offset = arrived - sent
        self._usual = min(offset, self._usual + self.DRIFT * (arrived - self._arrived))
        if offset - self._usual < self.LATE:
            self._late = None
        elif not self._late or abs(offset - self._late[1]) > self.LATE:
            self._late = arrived, offset
        steady = self._late is not None and arrived - self._late[0] >= self.STEADY
        set_back = sent < self._sent - 1  # less may be a client's threads overtaking each other
        if steady or set_back or not self._sent:
            self._usual, self._late = offset, None
        self._sent, self._arrived, self._delay = sent, arrived, offset - self._usual
        return self._delay


@dataclass(eq=False)
class Session:
    name: str
    application: str
    application_uri: str
    channel: Channel
    security: Security
    certificate: bytes | None
    timeout: float
    active_at: float
    id: Any = field(default_factory=lambda: ua.NodeId(secrets.randbits(31) + 1, 1))
    token: Any = field(default_factory=lambda: ua.NodeId(secrets.token_bytes(32)))
    nonce: bytes = field(default_factory=lambda: secrets.token_bytes(32))
    user: User = NOBODY
    closed: bool = False
    most_bytes: int = limits.MESSAGE_BYTES
    transit: Transit = field(default_factory=Transit)
    subscriptions: dict[int, "Subscription"] = field(default_factory=dict)
    publishes: deque[tuple["Call", list[int]]] = field(default_factory=deque)  # with ack results
    notices: deque[Any] = field(default_factory=lambda: deque(maxlen=limits.SUBSCRIPTIONS))
    browses: Continuations[Any] = field(default_factory=Continuations)
    history_reads: Continuations[Any] = field(default_factory=Continuations)
    writes: set[asyncio.Future[Any]] = field(default_factory=set)

    @property
    def activated(self) -> bool:
        return self.user is not NOBODY

    @property
    def left(self) -> bool:
        return self.closed or self.channel.closed


@dataclass(slots=True, eq=False)
class Call:
    channel: Channel
    request_id: int
    header: Any
    arrived_at: float  # on the loop's clock
    session: Session = field(init=False)  # unset for the services that need none
    parameters: Any = None
    held_up: float = 0.0  # in the network, as best we can tell

    def time_left(self, longest: float) -> float:
        timeout = min(self.header.TimeoutHint / 1000 or longest, longest)
        return float(self.arrived_at + timeout - asyncio.get_running_loop().time())

    @property
    def most_bytes(self) -> int:
        session = getattr(self, "session", None)
        return min(self.channel.most_bytes, session.most_bytes if session else limits.MESSAGE_BYTES)

    def respond(self, response: Any) -> None:
        """For a response that is small, or encoded in the main already."""
        response.ResponseHeader.RequestHandle = self.header.RequestHandle
        self.channel.send(self.request_id, encoding.structure(response))

    def fail(self, status: int) -> None:
        fault = ua.ServiceFault()
        fault.ResponseHeader.ServiceResult = ua.StatusCode(status)
        self.respond(fault)
