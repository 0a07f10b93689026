"""Which request an overheard reply answers.

A listener cannot send a read of its own to get back in step, as the master line does. After a
request goes unanswered it drops every reply that could belong to either of two requests, until the
conversation itself shows that each reply follows its own request again.
"""

from opcua_bridge.protocols.messages import Ack, Data, Request, Shape

PROOFS = 3  # exchanges in a row that a device running one reply behind could not have produced
MOST_SUSPECTS = 256


class Pairing:
    def __init__(self) -> None:
        self._pending: Request | None = None
        self._suspects: set[Request] = set()  # may yet be answered
        self._unknown = 0  # requests that we may have missed
        self._proofs = 0
        self._last_shape: Shape | None = None
        self._asked_at = self._replied_at = 0.0

    def request(self, request: Request, now: float) -> None:
        self.lost_reply()
        self._pending, self._asked_at = request, now

    def refused(self) -> None:
        if self._suspects or self._unknown:
            self.lost_reply()
        self._pending = None

    def lost_reply(self) -> None:
        if self._pending:
            self._suspect(self._pending)
            self._pending, self._proofs = None, 0

    def lost_request(self) -> None:
        self.lost_reply()
        self._unknown, self._proofs = min(self._unknown + 1, MOST_SUSPECTS), 0

    def reply(self, reply: Data | Ack, now: float) -> Request | None:
        request, pause = self._pending, self._asked_at - self._replied_at
        self._replied_at = now
        if request is None or request.shape != reply.shape:
            self._proofs = 0
            return None
        self._pending = None
        # A device that was behind would have answered during the pause, or with the other shape.
        waited = pause > 2 * (now - self._asked_at)
        self._proofs += waited or reply.shape != self._last_shape
        self._last_shape = reply.shape
        rivals = {each for each in self._suspects if each.shape == reply.shape}
        if not (rivals or self._unknown) or self._proofs > PROOFS:
            self._suspects.clear()
            self._unknown = 0
            return request
        certain = rivals == {request} and not self._unknown  # whichever it answers, it is the same
        self._unknown = max(0, self._unknown - 1)
        self._suspect(request)
        return request if certain else None

    def _suspect(self, request: Request) -> None:
        if len(self._suspects) < MOST_SUSPECTS:
            self._suspects.add(request)
        else:
            self._unknown = MOST_SUSPECTS
