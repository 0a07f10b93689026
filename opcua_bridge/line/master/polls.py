"""One station's demand, and when each of its blocks is due."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from opcua_bridge.line.master.layout import Layout
from opcua_bridge.line.master.planner import Block, Costs
from opcua_bridge.model.reading import Span

# A block that someone has no value from yet is as pressing as one polled this often.
FIRST_VALUE = 1.0
# While a client is adding thousands of items, planning anew after each would take all the time.
REST_A_SPAN = 50e-6


@dataclass(order=True, slots=True)
class Poll:
    due: float
    block: Block
    interval: float = field(compare=False)
    urgency: float = field(compare=False)  # the interval of the queue that it is in


class Polls:
    def __init__(self) -> None:
        self.outdated = False
        self.active = False  # there is demand, or a plan left over from some
        self.replan_at = 0.0
        self._demand: dict[float, Counter[Span]] = defaultdict(Counter)
        self._unserved: set[int] = set()  # words that a new subscriber waits for
        self._queues: dict[float, list[Poll]] = {}
        self._totals: list[tuple[float, int, float]] = []  # interval, requests, words

    def want(self, span: Span, interval: float, *, served: bool) -> None:
        spans = self._demand[interval]
        spans[span] += 1
        self.active = True
        if not served:
            self._unserved.update(range(span.start, span.end))
        self.outdated |= spans[span] == 1 or not served

    def release(self, span: Span, interval: float) -> None:
        spans = self._demand[interval]
        spans[span] -= 1
        if not spans[span]:
            del spans[span]
            self.outdated = True
        if not spans:
            del self._demand[interval]

    def spans(self) -> Iterator[Span]:
        return (span for spans in self._demand.values() for span in spans)

    def restart(self) -> None:
        """Every subscriber needs a value afresh."""
        for span in self.spans():
            self._unserved.update(range(span.start, span.end))
        self.invalidate()

    def invalidate(self) -> None:
        """The plan must not be used again, as one that only lags behind demand may be."""
        self.outdated, self.replan_at = True, 0.0

    def replan(
        self, layout: Layout, costs: Costs, read_at: Callable[[int, int], float], now: float
    ) -> None:
        plans = layout.plan_polls(self._demand, costs)
        planned = {(poll.block, poll.interval): poll for q in self._queues.values() for poll in q}
        unserved, self._unserved = self._unserved, set()
        self._queues = {}
        for interval, blocks in plans.items():
            for block in blocks:
                poll = planned.get((block, interval))
                if waited_for := unserved and unserved.intersection(range(*block)):
                    self._unserved |= waited_for
                    due = min(now, poll.due) if poll else now
                    poll = Poll(due, block, interval, min(interval, FIRST_VALUE))
                elif not poll:
                    due = max(read_at(*block), now - 2 * interval) + interval
                    poll = Poll(due, block, interval, interval)
                heapq.heappush(self._queues.setdefault(poll.urgency, []), poll)
        self._totals = [(i, len(plan), sum(map(layout.words, plan))) for i, plan in plans.items()]
        self.outdated, self.active = False, bool(plans)
        self.replan_at = now + REST_A_SPAN * sum(map(len, self._demand.values()))

    def heads(self) -> list[Poll]:
        return [queue[0] for queue in self._queues.values() if queue]

    def take(self, poll: Poll, now: float, stretch: float) -> None:
        """Keep to the beat, without a burst after a delay or credit for having been early."""
        heapq.heappop(self._queues[poll.urgency])
        poll.due = max(min(poll.due, now) + poll.interval * stretch, now)
        poll.urgency = poll.interval
        heapq.heappush(self._queues.setdefault(poll.interval, []), poll)
        if self._unserved:
            self._unserved.difference_update(range(*poll.block))

    def repeat(self, poll: Poll, due: float) -> None:
        """A poll that was taken has brought nothing."""
        poll.due = due
        self._unserved.update(range(*poll.block))
        for queue in self._queues.values():
            heapq.heapify(queue)

    def needs(self, costs: Costs) -> tuple[float, float]:
        """The seconds that one round of all blocks takes, and the share of the line asked for."""
        times = [(i, n * costs.request + words * costs.word) for i, n, words in self._totals]
        return sum(time for _, time in times), sum(time / interval for interval, time in times)
