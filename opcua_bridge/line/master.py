"""The master loop: each turn is a write, a read, a poll or a probe."""

import asyncio
import functools
import time
from collections.abc import Callable, Mapping

from opcua_bridge.line.base import HALF_OPEN, BaseLine, Context
from opcua_bridge.line.conversation import Conversation
from opcua_bridge.line.memory import Stamp
from opcua_bridge.line.planner import Block
from opcua_bridge.line.polled import SMALLEST_BLOCK, PolledStation, WriteQueue, resolve
from opcua_bridge.line.polls import Poll
from opcua_bridge.line.turns import Turn, Turns
from opcua_bridge.line.writes import WriteFrame
from opcua_bridge.model.reading import GOOD, Quality, Sample
from opcua_bridge.model.settings import LineSettings
from opcua_bridge.model.station import Station
from opcua_bridge.protocols.messages import Ack, Data, Message, Refusal, Request, Write

SHORT_TIMEOUT = 0.016  # on top of three turnarounds; a USB adapter may hold bytes this long
UNKNOWN_TURNAROUND = 0.025  # until any station on the line has been timed
PATIENT_EVERY = 30.0  # one whole timeout this often costs the living stations about 3%
REST = 10  # a block that keeps failing rests this many times as long as it held the line


class MasterLine(BaseLine):
    stations: dict[int, PolledStation]

    def __init__(self, settings: LineSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._writes: WriteQueue = {}
        self.stations = {
            each.number: PolledStation(each, settings, context, self._writes, self._wake)
            for each in settings.stations
        }
        stations = list(self.stations.values())
        self._turns = Turns(settings.name, self.health, stations, self._writes)
        self._talk = Conversation(settings, self.stations, self._send, self._flush)
        self._pause = max(settings.send_wait, stations[0].device.gap(settings.port))
        self._following: Turn | None = None
        self._idle: asyncio.Future[None] | None = None
        self._unpublished: Callable[[], None] | None = None

    def inherit(self, previous: Mapping[str, Station]) -> None:
        """Replies may still be on their way.

        A reload can rename both a station and its port, so this goes by the number alone. A request
        that was another line's costs a probe at most.
        """
        for old in previous.values():
            if isinstance(old, PolledStation) and (new := self.stations.get(old.settings.number)):
                new.contact.unanswered.extend(old.contact.unanswered)

    async def _serve(self) -> None:
        stations = self.stations.values()
        await asyncio.sleep(max(station.device.pause_after_open for station in stations))
        for station in stations:
            station.contact.start_over()
        try:
            while not self._half_open():
                await self._keep_pause()
                began = self._loop.time()
                if turn := self._following if self._talk.ahead else self._turns.next(began):
                    await self._take(turn)
                    self._turns.taken(turn, self._loop.time() - began)
                else:
                    await self._sleep_until(self._turns.wake_at)
        finally:
            self._talk.end()
            self._publish()

    def _handle(self, message: Message, raw: bytes) -> None:
        self._talk.hear(message, len(raw))

    def _stop(self) -> None:
        for station in self.stations.values():
            station.abandon(Quality.BadNoCommunication)

    def _half_open(self) -> bool:
        contacts = (station.contact for station in self.stations.values())
        silent = self._talk.free_at - self._heard_at > HALF_OPEN and self.settings.port.remote
        return silent and all(contact.offline and not contact.stirring for contact in contacts)

    async def _take(self, turn: Turn) -> None:
        station, work = turn
        if isinstance(work, Poll):
            await self._poll(station, work)
        elif isinstance(work, Block):
            await self._fetch(station, work)
        elif work:
            await self._write(station, work)
        else:
            await self._probe(station)
        if station.contact.probe_at <= self._loop.time():  # its timeout has run in full
            self._judge(station)

    async def _poll(self, station: PolledStation, poll: Poll) -> None:
        began = self._loop.time()
        station.polls.take(poll, began, self._turns.stretch)
        sample = await self._read(station, poll.block, look_ahead=not self._pause)
        if not sample:
            station.polls.repeat(poll, began - poll.interval)
        elif not sample.words:
            station.memory.fail(poll.block.start, poll.block.length, sample.quality)
            now = self._loop.time()
            station.polls.repeat(poll, max(poll.due, now + REST * (now - began)))

    async def _fetch(self, station: PolledStation, block: Block) -> None:
        # Taken out first: a read that arrives from now on wants a later answer than this one.
        waiters = station.fetches.pop(block)
        sample = None
        try:
            if not all(waiter.done() for waiter in waiters):
                sample = await self._read(station, block)
        finally:
            resolve(waiters, sample)  # with None, they ask again

    async def _read(
        self, station: PolledStation, block: Block, *, look_ahead: bool = False
    ) -> Sample | None:
        """One try at a block. None if there will be another."""
        # One failure says nothing about the block, since that is also how a station dies.
        tries, last_try = station.tries.get(block, 0), max(2, self.settings.retries + 1)
        may_shrink = block.length > SMALLEST_BLOCK
        if tries == last_try and may_shrink:  # is it the length, or the address?
            reply = await self._ask(station, request := station.device.read(block.end - 1, 1))
            if isinstance(reply, Data):
                station.shrink(block, self._loop.time())
                return None
        else:
            asking = self._ask(station, request := station.device.read(block.start, block.length))
            if look_ahead:
                self._look_ahead()
            reply = await asking
        if isinstance(reply, Data):
            station.tries.pop(block, None)
            stamp = Stamp(self._loop.time(), time.time())
            self._unpublished = functools.partial(
                station.memory.store, block.start, reply.words, stamp
            )
            return Sample(reply.words, GOOD, stamp.time)
        final = isinstance(reply, Refusal) and reply.final
        if final and station.device.refused(request):
            return None
        tries = station.tries[block] = last_try + 1 if final else tries + 1
        if tries < last_try + may_shrink or station.contact.exhausted:
            return None
        return Sample((), Quality.BadCommunicationError, time.time())

    def _look_ahead(self) -> None:
        """Have the next poll ready while this one is on the wire. New work withdraws it."""
        turn = self._following = self._turns.following(self._loop.time())
        if turn and isinstance(turn.work, Poll) and turn.work.block not in turn.station.tries:
            request = turn.station.device.read(turn.work.block.start, turn.work.block.length)
            self._talk.follow_up = self._talk.question(turn.station, request)

    async def _write(self, station: PolledStation, frame: WriteFrame) -> None:
        outcome: Quality | None = Quality.BadNoCommunication  # if the port goes meanwhile
        try:
            outcome = await self._try_write(station, frame)
        finally:
            if outcome is not None:
                del self._writes[frame]
                frame.finish(outcome)

    async def _try_write(self, station: PolledStation, frame: WriteFrame) -> Quality | None:
        """None if it is to be tried again."""
        start, words, masks, _ = change = frame.change
        frame.tries += 1
        again = frame.tries <= self.settings.retries
        if masks and self._in_time(frame):
            present = await self._ask(station, station.device.read(start, len(words)))
            if not isinstance(present, Data):
                return None if again else station.failure
            words = change.over(present.words)
            await self._keep_pause()
        if not self._in_time(frame):
            return Quality.BadTimeout
        was_in_doubt, frame.in_doubt = frame.in_doubt, True
        try:
            reply = await self._ask(station, Write(station.settings.number, start, words))
        finally:
            station.memory.forget(start, len(words))
        if isinstance(reply, Ack):
            return GOOD
        if reply is None and self._link:
            self._link.retract()
        if isinstance(reply, Refusal):
            frame.in_doubt = was_in_doubt
        elif not station.settings.retry_writes:
            again = False  # a command could fire twice
        if again:
            return None
        if reply is None:
            return Quality.BadTimeout
        frame.in_doubt = was_in_doubt
        return Quality.BadCommunicationError

    def _in_time(self, frame: WriteFrame) -> bool:
        """Whether the frame would reach the device while its client still waits."""
        size = len(self._protocol.encode(Write(0, 0, frame.change.words)))
        return frame.wanted and self._loop.time() + size * self._byte_time <= frame.call.deadline

    async def _probe(self, station: PolledStation) -> None:
        self._judge(station)
        short = 0.0
        if not self._gets_whole_timeout(station):
            slowest = max(each.health.response_time for each in self.stations.values())
            short = SHORT_TIMEOUT + 3 * (
                station.health.response_time or slowest or UNKNOWN_TURNAROUND
            )
        await self._ask(station, station.contact.probe(), short)

    def _judge(self, station: PolledStation) -> None:
        if station.contact.exhausted:
            self._publish()
            station.lose(station.health.last_error, station.failure)

    def _gets_whole_timeout(self, station: PolledStation) -> bool:
        contact = station.contact
        if contact.trusted or contact.stirring:
            return True
        if not contact.offline:
            return len(self.stations) == 1  # nobody else to lend the line to
        contacts = [each.contact for each in self.stations.values()]
        longest_ago = min(each.waited_at for each in contacts if each.offline)
        due = self._loop.time() >= max(each.waited_at for each in contacts) + PATIENT_EVERY
        return due and contact.waited_at == longest_ago

    def _ask(
        self, station: PolledStation, request: Request, short: float = 0.0
    ) -> asyncio.Future[Message | None]:
        reply = self._talk.ask(self._talk.question(station, request, short))
        self._publish()  # while the request is on the wire
        self._busy, self._talk.busy = self._busy + self._talk.busy, 0.0
        if self._close_window(now := self._loop.time()):
            for each in self.stations.values():
                each.review(now)
            self._turns.weigh()
        return reply

    def _publish(self) -> None:
        publish, self._unpublished = self._unpublished, None
        if publish:
            publish()

    async def _keep_pause(self) -> None:
        if (left := self._talk.settled_at - self._loop.time()) > 0:
            self._publish()
            await asyncio.sleep(left)
        if self._pause:
            self._publish()
            # Bytes that trail the reply restart the pause, but endless noise must not stop us.
            free_at = self._talk.free_at
            quiet_from = min(max(free_at, self._heard_at), free_at + self._pause)
            if (left := quiet_from + self._pause - self._loop.time()) > 0:
                await asyncio.sleep(left)

    async def _sleep_until(self, when: float) -> None:
        self._idle = self._loop.create_future()
        timer = self._loop.call_at(when, self._wake)
        try:
            self._publish()
            await self._idle
        finally:
            timer.cancel()

    def _wake(self) -> None:
        self.health.writes_waiting, self._talk.follow_up = len(self._writes), None
        if self._idle and not self._idle.done():
            self._idle.set_result(None)
