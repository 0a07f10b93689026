"""Which request an overheard reply answers.

A device answers in order, but once a request has timed out it may run one or more replies behind,
and its master does not notice. A listener cannot send a read of its own to get back in step. So it
keeps every lag that the traffic still allows, and believes a reply only if all of them name the
same request. A reply of the wrong shape for a lag rules that lag out. So do pauses, in which a
device that was behind would have caught up.
"""

from collections import deque
from itertools import islice
from typing import NamedTuple

from opcua_bridge.line.memory import Stamp
from opcua_bridge.protocols.messages import Ack, Data, Request

MOST_BEHIND = 16  # requests that a device is taken to hold unanswered
PAUSES = 4  # in a row, to show that it has caught up
HELD_BY_ADAPTER = 0.02  # USB adapters hand bytes over every 16 ms, which makes pauses of its own
MOST_UNCONFIRMED = 256


class Exchange(NamedTuple):
    request: Request
    reply: Data | Ack
    stamp: Stamp


class Unrequested(Exception):
    """A reply that no request can account for."""


class Pairing:
    def __init__(self) -> None:
        # The latest first, so that a lag is an index. None is a frame that could not be read.
        self._requests: deque[Request | None] = deque(maxlen=MOST_BEHIND + 1)
        self._unanswered = 0  # at most this many of them
        self._awaiting = False  # the latest has had no reply
        self._lags: set[int] | None = None  # None after an upset, when any is possible
        self._unconfirmed: list[Exchange] = []
        self._pauses = 0
        self._asked_at = self._replied_at = self._usual_response = 0.0

    def request(self, request: Request | None, now: float) -> None:
        if self._awaiting or request is None:
            self._upset()
        self._requests.appendleft(request)
        self._unanswered = min(self._unanswered + 1, len(self._requests))
        self._awaiting, self._asked_at = request is not None, now

    def spoilt(self) -> bool:
        """A refusal, or a damaged reply. True if only the latest request can have caused it."""
        certain = self._awaiting and self._unanswered == 1
        if certain:
            self._unanswered, self._awaiting = 0, False
        return certain

    def reply(self, reply: Data | Ack, stamp: Stamp, wire_time: float) -> list[Exchange]:
        """The exchanges that this reply puts beyond doubt. Raises Unrequested."""
        fitting = {lag for lag in range(self._unanswered) if _fits(self._requests[lag], reply)}
        pause, response = self._asked_at - self._replied_at, stamp.at - self._asked_at
        request = self._requests[0] if self._awaiting and 0 in fitting else None
        self._replied_at, self._awaiting = stamp.at, False
        if not request:
            self._upset()
            if fitting:
                self._unanswered = max(fitting)
                return []
            heard_any = bool(self._requests)  # else the port was opened in mid-exchange
            self.request(None, stamp.at)
            if heard_any:
                raise Unrequested
            self._unanswered = 0
            return []
        if self._caught_up(pause, max(response, wire_time)):
            fitting, self._lags, self._unconfirmed = {0}, None, []
        if None in islice(self._requests, max(fitting) + 1):  # which throws the count of lags out
            self._lags, self._unconfirmed, self._unanswered = None, [], max(fitting)
            return []
        self._unanswered = max(fitting)
        if not self._unanswered:
            self._usual_response = response
        return self._judge(Exchange(request, reply, stamp), fitting)

    def _caught_up(self, pause: float, response: float) -> bool:
        needed = 2 * (max(response, self._usual_response) + HELD_BY_ADAPTER) + HELD_BY_ADAPTER
        self._pauses = self._pauses + 1 if pause > needed else 0
        return self._pauses >= PAUSES

    def _judge(self, exchange: Exchange, fitting: set[int]) -> list[Exchange]:
        """A device that skips a request changes its lag unseen, until the shape next changes.

        So a reply that could answer a different request at some other lag waits for that.
        """
        lags = {max(each for each in fitting if each <= lag) for lag in self._lags or fitting}
        if lags != self._lags:  # one that this reply rules out may have shrunk by such a skip
            self._lags, self._unconfirmed = lags, []
        confirmed: list[Exchange] = []
        if self._unconfirmed and self._unconfirmed[-1].reply.shape != exchange.reply.shape:
            confirmed, self._unconfirmed = self._unconfirmed, []
        if all(self._requests[lag] == exchange.request for lag in fitting):
            self._unconfirmed = []
            confirmed.append(exchange)
        elif all(self._requests[lag] == exchange.request for lag in lags):
            self._unconfirmed = [*self._unconfirmed[-MOST_UNCONFIRMED:], exchange]
        return confirmed

    def _upset(self) -> None:
        self._lags, self._unconfirmed, self._pauses = None, [], 0


def _fits(request: Request | None, reply: Data | Ack) -> bool:
    return request is None or request.shape == reply.shape
