"""The master loop: one request in flight, and what becomes of its reply."""

import asyncio
import time
from collections.abc import Callable

from opcua_bridge.line.base import GLITCH, BaseLine, Context
from opcua_bridge.line.memory import Stamp
from opcua_bridge.line.planner import Block
from opcua_bridge.line.polled import SMALLEST_BLOCK, PolledStation, WriteQueue, resolve
from opcua_bridge.line.polls import Poll
from opcua_bridge.line.turns import Turn, Turns
from opcua_bridge.line.writes import WriteFrame
from opcua_bridge.model.reading import GOOD, Quality, Sample
from opcua_bridge.model.settings import LineSettings
from opcua_bridge.protocols.messages import (
    Ack,
    Data,
    Garbled,
    Message,
    Noise,
    Refusal,
    Request,
    Write,
)

SHORT_TIMEOUT = 0.025  # on top of three turnarounds; covers a USB adapter's 16 ms
UNKNOWN_TURNAROUND = 0.025  # until any station on the line has been timed
PATIENT_EVERY = 30.0  # one whole timeout this often costs the living stations about 3%
HALF_OPEN = 4.0  # a converter that passes nothing on for this long may have forgotten us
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
        self._pause = max(settings.send_wait, stations[0].device.gap(settings.port))
        self._free_at = 0.0
        self._patient_at = self._loop.time() + PATIENT_EVERY
        self._idle: asyncio.Future[None] | None = None
        self._asked: tuple[Request, asyncio.Future[Message | None]] | None = None
        self._stray = 0  # bytes that made no sense, since the last request
        self._unpublished: Callable[[], None] | None = None

    async def _serve(self) -> None:
        stations = self.stations.values()
        await asyncio.sleep(max(station.device.pause_after_open for station in stations))
        for station in stations:
            station.contact.start_over()
        try:
            while not self._half_open():
                await self._keep_pause()
                began = self._loop.time()
                if turn := self._turns.next(began):
                    await self._take(turn)
                    self._turns.taken(turn, self._loop.time() - began)
                else:
                    await self._sleep_until(self._turns.wake_at)
        finally:
            self._publish()

    def _stop(self) -> None:
        for station in self.stations.values():
            station.abandon(Quality.BadNoCommunication)

    def _half_open(self) -> bool:
        return (
            self.settings.port.remote
            and self._free_at - self._heard_at > HALF_OPEN
            and all(
                each.contact.offline and not each.contact.stirring
                for each in self.stations.values()
            )
        )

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

    async def _poll(self, station: PolledStation, poll: Poll) -> None:
        began = self._loop.time()
        sample = await self._read(station, poll.block)
        if sample:
            rest = 0.0
            if not sample.words:
                station.memory.fail(poll.block.start, poll.block.length, sample.quality)
                rest = (REST + 1) * (self._loop.time() - began)
            station.polls.done(poll, began, self._turns.stretch, rest)

    async def _fetch(self, station: PolledStation, block: Block) -> None:
        # Taken out first: a read that arrives from now on wants a later answer than this one.
        waiters = station.fetches.pop(block)
        sample = None
        try:
            if not all(waiter.done() for waiter in waiters):
                sample = await self._read(station, block)
        finally:
            resolve(waiters, sample)  # with None, they ask again

    async def _read(self, station: PolledStation, block: Block) -> Sample | None:
        """One try at a block. None if there will be another."""
        tries, last_try = station.tries.get(block, 0), self.settings.retries + 1
        may_shrink = block.length > SMALLEST_BLOCK
        if tries == last_try and may_shrink:  # is it the length, or the address?
            reply = await self._exchange(station, station.device.read(block.end - 1, 1))
            if isinstance(reply, Data):
                station.shrink(block, self._loop.time())
                return None
        else:
            reply = await self._exchange(station, station.device.read(block.start, block.length))
        if isinstance(reply, Data):
            station.tries.pop(block, None)
            words, stamp = reply.words, Stamp(self._loop.time(), time.time())
            self._unpublished = lambda: station.memory.store(block.start, words, stamp)
            return Sample(words, GOOD, stamp.time)
        if station.contact.offline:
            return None
        final = isinstance(reply, Refusal) and reply.final
        tries = station.tries[block] = last_try + 1 if final else tries + 1
        if tries < last_try + may_shrink:
            return None
        return Sample((), Quality.BadCommunicationError, time.time())

    async def _write(self, station: PolledStation, frame: WriteFrame) -> None:
        outcome: Quality | None = Quality.BadNoCommunication  # if the port goes meanwhile
        try:
            outcome = await self._try_write(station, frame)
        finally:
            if outcome is not None and frame in self._writes:
                del self._writes[frame]
                frame.finish(outcome)

    async def _try_write(self, station: PolledStation, frame: WriteFrame) -> Quality | None:
        """None if it is to be tried again."""
        start, words, masks, _ = change = frame.change
        frame.tries += 1
        again = frame.tries <= self.settings.retries
        if masks and self._in_time(frame):
            present = await self._exchange(station, station.device.read(start, len(words)))
            if not isinstance(present, Data):
                return None if again else station.failure
            words = change.over(present.words)
            await self._keep_pause()
        if not self._in_time(frame):
            return Quality.BadTimeout
        was_in_doubt, frame.in_doubt = frame.in_doubt, True
        try:
            reply = await self._exchange(
                station, Write(station.settings.number, start, words), judge=False
            )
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
        contact, now = station.contact, self._loop.time()
        self._judge(station)
        stations = self.stations.values()
        if contact.trusted or contact.stirring:
            patient = True
        elif contact.offline:
            dead = (each.contact for each in stations if each.contact.offline)
            patient = now >= self._patient_at and contact.waited_at <= min(
                c.waited_at for c in dead
            )
        else:
            patient = len(stations) == 1  # nobody else to lend the line to
        turnaround = station.health.response_time or max(s.health.response_time for s in stations)
        short = SHORT_TIMEOUT + 3 * (turnaround or UNKNOWN_TURNAROUND)
        await self._exchange(station, contact.probe(), None if patient else short, probing=True)

    def _judge(self, station: PolledStation) -> None:
        if station.contact.exhausted:
            self._publish()
            station.lose(station.health.last_error, station.failure)

    async def _exchange(
        self,
        station: PolledStation,
        request: Request,
        short: float | None = None,
        *,
        probing: bool = False,
        judge: bool = True,
    ) -> Message | None:
        """Except when probing, nothing is unanswered beforehand, so a reply is this request's."""
        timeout = min(short or self.settings.timeout, self.settings.timeout)
        answer: asyncio.Future[Message | None] = self._loop.create_future()
        self._asked, self._stray = (request, answer), 0
        station.contact.unanswered.add(request.shape)
        sent_at = self._loop.time()
        wire = (self._send(request) + self._protocol.reply_size(request)) * self._byte_time
        timer = self._loop.call_at(sent_at + wire + timeout, self._answer, None)
        try:
            station.health.requests += 1
            self._publish()  # while the request is on the wire
            self._account(sent_at)
            reply = await answer
        finally:
            timer.cancel()
            self._asked = None
        now = self._free_at = self._loop.time()
        self._busy += now - sent_at
        final = isinstance(reply, Refusal) and reply.final and not probing
        if isinstance(reply, Data | Ack) or final:
            station.answered(now, max(1e-6, self._heard_at - sent_at - wire))
        else:
            unused = self.settings.timeout - timeout if reply is None else 0.0
            station.contact.failed(now, unused)
            if reply is None and not unused:
                station.contact.waited_at, self._patient_at = now, now + PATIENT_EVERY
        if not isinstance(reply, Data | Ack):
            self._note_failure(station, reply)
            if judge and station.contact.probe_at <= now:
                self._judge(station)
        return reply

    def _note_failure(self, station: PolledStation, reply: Message | None) -> None:
        health = station.health
        station.failure = Quality.BadCommunicationError
        if isinstance(reply, Refusal):
            health.refusals += 1
            health.last_error = f"it refused a request with code {reply.code}"
        elif reply:
            health.checksum_errors += 1
            health.last_error = "its reply had a wrong checksum; check the cable and termination"
        else:
            health.timeouts += 1
            if begun := self._decoder.flush():
                self._record(False, begun, "an unfinished frame")
            if self._stray + len(begun) > GLITCH:
                health.last_error = "only garbage came back; check the baud rate and the polarity"
            else:
                station.failure = Quality.BadNoCommunication
                health.last_error = "no reply; check the cable, the station number and baud rate"

    def _handle(self, message: Message, size: int) -> None:
        if isinstance(message, Noise | Garbled):
            self._stray += size
        if isinstance(message, Noise):
            return
        station = self.stations.get(message.station)
        request = self._asked[0] if self._asked else None
        asked = request is not None and request.station == message.station
        if station is None:
            return
        if isinstance(message, Data | Ack):
            settled = station.contact.unanswered.settle(message.shape)
            if request and asked and message.shape == request.shape:
                self._answer(message)
            elif settled:
                station.contact.answered_late(self._heard_at)
                self._wake()
        elif isinstance(message, Refusal):
            if message.final:  # a NAK may be for any frame that was garbled, so it settles nothing
                station.contact.unanswered.settle(None)
            if asked:
                self._answer(message)
        elif isinstance(message, Garbled) and asked and not message.is_request:
            self._answer(message)

    def _answer(self, reply: Message | None) -> None:
        if self._asked and not self._asked[1].done():
            self._asked[1].set_result(reply)
        self._asked = None

    def _publish(self) -> None:
        publish, self._unpublished = self._unpublished, None
        if publish:
            publish()

    def _account(self, now: float) -> None:
        if self._close_window(now):
            for station in self.stations.values():
                station.review(now)
            self._turns.weigh()

    async def _keep_pause(self) -> None:
        if self._pause:
            self._publish()
            # Bytes that trail the reply restart the pause, but endless noise must not stop us.
            quiet_from = min(max(self._free_at, self._heard_at), self._free_at + self._pause)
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
        self.health.writes_waiting = len(self._writes)
        if self._idle and not self._idle.done():
            self._idle.set_result(None)
