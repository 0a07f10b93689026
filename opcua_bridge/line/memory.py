"""A station's words with their age, and telling subscribers what changed."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter

from opcua_bridge.model.reading import GOOD, HELD, Quality, Sample, Span

NOTIFIED_AT_ONCE = 50  # spans that hear of an outage in one turn of the event loop

_NOTHING = Sample((), Quality.BadWaitingForInitialData, 0.0)
_AT = attrgetter("at")


@dataclass(frozen=True, slots=True, eq=False)
class Stamp:
    """One frame's arrival. Words that share a stamp were true together."""

    at: float  # on the loop's clock, for ages
    time: float  # on the wall clock, for source timestamps


@dataclass(slots=True, eq=False)
class Subscriber:
    span: Span
    interval: float
    deliver: Callable[[Sample], None]
    every: bool
    on_cancel: Callable[["Subscriber"], None] | None
    eager: bool = False
    last: Sample = _NOTHING
    due: float = -math.inf

    def notify(self, sample: Sample) -> None:
        self.last = sample
        self.deliver(sample)

    def cancel(self) -> None:
        """It lets go of its owner, who holds it in turn."""
        on_cancel, self.on_cancel, self.deliver = self.on_cancel, None, lambda sample: None
        if on_cancel:
            on_cancel(self)


class Memory:
    def __init__(self, *, hold: bool, pieced: Quality | None) -> None:
        """`pieced` is the quality of a value whose words came in different frames.

        With None such a value is withheld: half of a new float and half of an old one is neither.
        """
        self.stamps: dict[int, Stamp] = {}  # of the words that are known
        self.longest = math.inf  # a longer span cannot come in one frame, so only its units must
        self._values: dict[int, int] = {}
        self.outage: Quality | None = None
        self._hold = hold
        self._discarded = False
        self._pieced = pieced
        self._trusted_from = -math.inf
        self._subscribers: dict[Span, dict[Subscriber, None]] = {}
        self._spans: dict[int, list[Span]] = {}
        self._waiting: dict[int, set[Span]] = {}  # to offer again when that word next arrives
        self._to_notify: deque[Span] = deque()  # of the outage's beginning or end

    def add(self, subscriber: Subscriber) -> None:
        span = subscriber.span
        if span not in self._subscribers:
            self._subscribers[span] = {}
            for word in range(span.start, span.end):
                self._spans.setdefault(word, []).append(span)
        self._subscribers[span][subscriber] = None
        self._wait_for_words(span)

    def remove(self, subscriber: Subscriber) -> None:
        span = subscriber.span
        del self._subscribers[span][subscriber]
        if self._subscribers[span]:
            return
        del self._subscribers[span]
        for word in range(span.start, span.end):
            self._spans[word].remove(span)
            if not self._spans[word]:
                del self._spans[word]
                self._waiting.pop(word, None)

    def store(self, start: int, words: tuple[int, ...], stamp: Stamp) -> None:
        end = start + len(words)
        places, values, spans = range(start, end), self._values, self._spans
        touched: dict[Span, None] = {}
        if (old := tuple(map(values.get, places))) != words:
            for word, before, after in zip(places, old, words, strict=True):
                if before != after:
                    values[word] = after
                    for span in spans.get(word, ()):
                        touched[span] = None
        self.stamps.update(dict.fromkeys(places, stamp))
        if self._waiting:
            for word in range(start, end):
                for span in self._waiting.pop(word, ()):
                    touched[span] = None
        for span in touched:
            # A value that takes several polls is offered when the last of them is in.
            complete = self._pieced is not None or span.start + span.length <= end
            self._offer(span, self.sample(span) if complete else None, stamp.at)

    def words(self, start: int, count: int) -> tuple[int, ...]:
        """Known or not; one that was never stored is 0."""
        if count == 1:
            return (self._values.get(start, 0),)
        return tuple(self._values.get(word, 0) for word in range(start, start + count))

    def forget(self, start: int, count: int) -> None:
        for word in range(start, start + count):
            self.stamps.pop(word, None)

    def fail(self, start: int, count: int, quality: Quality) -> None:
        """These words could not be read, though the station answers."""
        self.forget(start, count)
        failed = Sample((), quality, time.time())
        for span in {s for word in range(start, start + count) for s in self._spans.get(word, ())}:
            if span.length > self.longest or (start <= span.start and span.end <= start + count):
                self._offer(span, failed, 0.0)

    def lack(self, start: int, count: int, quality: Quality) -> None:
        """The station does not have all of these words, though it may have some."""
        failed = Sample((), quality, time.time())
        for span in self._spans.get(start, ()):
            if span.end >= start + count:
                self._offer(span, failed, 0.0)

    def begin_outage(self, quality: Quality) -> None:
        self.outage, self._trusted_from = quality, math.inf
        self._to_notify = deque(self._subscribers)
        self._notify_outage()

    def discard(self, quality: Quality) -> None:
        """An outage in which no value is held."""
        self.stamps.clear()
        self._discarded = True
        self.begin_outage(quality)

    def end_outage(self, trusted_from: float) -> None:
        """Words older than `trusted_from` keep the outage's quality until they arrive again."""
        self._notify_outage(
            len(self._to_notify)
        )  # however short the outage was, everyone hears of it
        self.outage, self._trusted_from, self._discarded = None, trusted_from, False
        self._to_notify = deque(self._subscribers)
        self._notify_outage()

    def _notify_outage(self, most: int = NOTIFIED_AT_ONCE) -> None:
        """Tell subscribers that an outage has begun or ended, while other lines go on."""
        for _ in range(min(most, len(self._to_notify))):
            span = self._to_notify.popleft()
            if not self.outage:
                self._offer(span, self.sample(span), 0.0)
            elif span in self._subscribers:
                self._offer_outage(span)
        if self._to_notify:
            asyncio.get_running_loop().call_soon(self._notify_outage)

    def _offer_outage(self, span: Span) -> None:
        sample = self.present(span)
        for subscriber in self._subscribers[span]:
            shown = sample
            if self._hold and not (sample.words or self._discarded) and subscriber.last.words:
                shown = subscriber.last._replace(quality=HELD)
            if shown.quality is not subscriber.last.quality:
                subscriber.notify(shown)
        self._wait_for_words(span)

    def read_at(self, start: int, end: int) -> float:
        """When the oldest of these words arrived."""
        if end - start == 1:
            return only.at if (only := self.stamps.get(start)) else -math.inf
        return min(
            stamp.at if stamp else -math.inf
            for stamp in set(map(self.stamps.get, range(start, end)))
        )

    def sample(self, span: Span) -> Sample | None:
        """What the words hold, or None if they make no value that may be shown."""
        start, length, unit = span
        oldest = shown = self.stamps.get(start)
        if oldest is None or shown is None:
            return None
        quality = GOOD
        if (
            length > 1
            and (stamps := [*map(self.stamps.get, range(start, start + length))]).count(oldest)
            < length
        ):
            known = [stamp for stamp in stamps if stamp]
            if len(known) < length:
                return None
            oldest = shown = min(known, key=_AT)
            if self._pieced is not None:
                quality, shown = self._pieced, max(known, key=_AT)
            elif length <= self.longest or any(
                stamp is not known[i - i % unit] for i, stamp in enumerate(known)
            ):
                return None
        if oldest.at < self._trusted_from:
            if not self._hold:
                return None
            quality = HELD
        return Sample(self.words(start, length), quality, shown.time)

    def present(self, span: Span) -> Sample:
        """The sample, or else the reason that there is none."""
        if sample := self.sample(span):
            return sample
        return Sample((), self.outage or _NOTHING.quality, time.time())

    def _offer(self, span: Span, sample: Sample | None, at: float) -> None:
        subscribers = self._subscribers.get(span)
        if not subscribers:
            return
        if sample is None:
            self._wait_for_words(span)
            return
        again = sample.quality is not GOOD
        for subscriber in subscribers:
            again |= subscriber.every
            if subscriber.last.quality is sample.quality:
                if subscriber.last.words == sample.words and not (
                    subscriber.every and sample.words
                ):
                    continue
                if at < subscriber.due and not subscriber.eager:  # polled faster for someone else
                    again = True
                    continue
            # Half an interval of slack lets a jittery poll through, but not a faster one.
            subscriber.due = max(subscriber.due + subscriber.interval, at + subscriber.interval / 2)
            subscriber.due = min(subscriber.due, at + subscriber.interval)
            subscriber.notify(sample)
        if again:
            self._wait_for_words(span)

    def _wait_for_words(self, span: Span) -> None:
        word = span.end - 1
        if self._pieced is not None:  # words arrive in any order, so wait for a missing one
            word = next((w for w in range(span.start, span.end) if w not in self.stamps), word)
        self._waiting.setdefault(word, set()).add(span)
