"""Whether a station can be trusted, and how to find out: the guard against late replies.

A reply names no address, so a late one looks like the answer to the next request of its shape.
A device answers in order, however late, and may skip requests. Therefore a reply settles the oldest
unanswered request of its shape, and all before that. Only when that leaves nothing unanswered is it
certainly the answer to the latest request. No assumption is made about how late a reply can be.
"""

from collections import deque
from collections.abc import Sequence

from opcua_bridge.protocols.messages import Read, Shape

HEARTBEAT = 1.0  # an idle station is asked this often, so that Connected is true to life
FIRST_PAUSE = 0.5
LONGEST_PAUSE = 5.0  # bounds how long a station that has returned stays Bad


class Unanswered:
    """Shapes in the order sent, as runs, since a dead station is probed for years."""

    def __init__(self) -> None:
        self._runs: deque[tuple[Shape, int]] = deque()

    def __bool__(self) -> bool:
        return bool(self._runs)

    def add(self, shape: Shape) -> None:
        repeats = self._runs.pop()[1] if self._runs and self._runs[-1][0] == shape else 0
        self._runs.append((shape, repeats + 1))

    def extend(self, other: "Unanswered") -> None:
        self._runs += other._runs

    def settle(self, shape: Shape | None) -> bool:
        """Note a reply of this shape, or of any with None. False if it answers nothing we sent."""
        if not any(shape in (sent, None) for sent, _ in self._runs):
            return False
        while shape not in (self._runs[0][0], None):
            self._runs.popleft()
        sent, repeats = self._runs.popleft()
        if repeats > 1:
            self._runs.appendleft((sent, repeats - 1))
        return True

    def fence(self, probes: Sequence[Read]) -> Read:
        """A read unlike all the unanswered ones; failing that, the one that settles the most."""
        order = list(dict.fromkeys(shape for shape, _ in self._runs))
        return max(probes, key=lambda p: order.index(p.shape) if p.shape in order else len(order))


class Contact:
    def __init__(self, probes: Sequence[Read], retries: int, now: float) -> None:
        self.unanswered = Unanswered()
        self.trusted = False  # until it is, the station gets nothing but probes
        self.offline = False
        self.stirring = False  # it has been heard from, though not beyond doubt
        self.probe_at = 0.0
        self.waited_at = now  # when it was last given the whole timeout in vain
        self._probes = probes
        self._retries = retries
        self._failures = 0
        self._pause = FIRST_PAUSE
        self._listening_until = 0.0
        self._known = False
        # The process before us may have left requests behind: any one, and then fences, which grow
        # in length. So first contact ends with two reads that shrink, answered without a failure.
        self._greeting = probes[-2:]
        self._to_greet = list(self._greeting)

    @property
    def exhausted(self) -> bool:
        return self._failures > self._retries and not self.stirring

    def probe(self) -> Read:
        if self.stirring and self._to_greet and not self.unanswered:
            return self._to_greet.pop()
        if self.stirring or (self._known and not self.offline):
            return self.unanswered.fence(self._probes)
        return self._probes[0]

    def answered(self, now: float) -> None:
        if self.unanswered or self._to_greet:
            self.stirring, self.probe_at = True, now
            return
        self.trusted = self._known = True
        self.offline = self.stirring = False
        self._failures, self._pause = 0, FIRST_PAUSE
        self.probe_at = now + HEARTBEAT

    def timed_out(self, now: float, unused: float) -> None:
        """`unused` is the part of the timeout in which the line goes to other stations."""
        self.failed(now, unused)
        if not unused:
            self.waited_at = now

    def failed(self, now: float, unused: float = 0.0) -> None:
        self.trusted = self.stirring = False
        self._failures += 1
        if not self._known:
            self._to_greet = list(self._greeting)
        self._listening_until = now + unused
        if self.offline:
            self.probe_at = now + self._pause
            self._pause = min(2 * self._pause, LONGEST_PAUSE)
        else:
            self.probe_at = now + unused

    def answered_late(self, now: float) -> None:
        if now < self._listening_until:  # it would have made the whole timeout
            self.stirring, self.probe_at = True, now

    def start_over(self) -> None:
        """The port has been opened."""
        self.trusted, self.probe_at, self._pause = False, 0.0, FIRST_PAUSE
