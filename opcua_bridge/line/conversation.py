"""A master's one request in flight: sending it, and deciding what came back."""

import asyncio
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from opcua_bridge.line.base import GLITCH
from opcua_bridge.line.polled import PolledStation
from opcua_bridge.model.reading import Quality
from opcua_bridge.model.settings import LineSettings
from opcua_bridge.protocols.messages import Ack, Data, Garbled, Message, Noise, Refusal, Request

# The end of a torn reply could join the start of another, and an 8-bit checksum fits one such pair
# in 256. So for this long nothing is asked, and no data is believed.
SETTLE = 0.1


@dataclass(slots=True)
class Question:
    station: PolledStation
    request: Request
    timeout: float  # on top of the wire's own time
    frame: bytes


@dataclass(slots=True)
class _Flight:
    question: Question
    sent_at: float
    wire_time: float
    reply: asyncio.Future[Message | None]
    timer: asyncio.TimerHandle
    stray: int = 0  # bytes that made no sense


class Conversation:
    def __init__(
        self,
        settings: LineSettings,
        stations: Mapping[int, PolledStation],
        send: Callable[[Request, bytes], None],
        flush: Callable[[], int],
    ) -> None:
        """`flush` gives up on a frame that was begun, and returns its size."""
        self.follow_up: Question | None = None  # leaves the moment that good data is in
        self.free_at = 0.0  # when the last exchange ended
        self.settled_at = 0.0  # when the rest of a torn reply is no longer expected
        self.busy = 0.0  # seconds, for the owner to take
        self._settings = settings
        self._stations = stations
        self._send = send
        self._flush = flush
        self._loop = asyncio.get_running_loop()
        self._flight: _Flight | None = None
        self._started: _Flight | None = None  # a follow-up that `ask` has yet to be called for

    @property
    def ahead(self) -> bool:
        return self._started is not None

    def question(self, station: PolledStation, request: Request, short: float = 0.0) -> Question:
        timeout = min(short or self._settings.timeout, self._settings.timeout)
        return Question(station, request, timeout, station.device.protocol.encode(request))

    def ask(self, question: Question) -> asyncio.Future[Message | None]:
        """Except for a probe, nothing is unanswered beforehand, so a reply is this request's."""
        flight, self._started = self._started, None
        if flight is None:
            self._send(question.request, question.frame)
            flight = self._launch(question)
        assert flight.question == question
        return flight.reply

    def end(self) -> None:
        """The port has closed. What was in flight stays unanswered."""
        if self._flight:
            self._flight.timer.cancel()
        self._flight = self._started = self.follow_up = None

    def hear(self, message: Message, size: int) -> None:
        flight = self._flight
        if flight and isinstance(message, Noise | Garbled):
            flight.stray += size
        if isinstance(message, Noise) and message.torn:
            self._tear(size)
        if isinstance(message, Noise) or not (station := self._stations.get(message.station)):
            return
        asked = flight.question.request if flight and flight.question.station is station else None
        if isinstance(message, Data) and self._loop.time() < self.settled_at:
            message = Garbled(message.station, is_request=False)
        if isinstance(message, Data | Ack):
            settled = station.contact.unanswered.settle(message.shape)
            if asked and message.shape == asked.shape:
                self._land(message)
            elif settled:
                station.answered_late()
        elif isinstance(message, Refusal):
            if message.final:  # a NAK may be for any frame that was garbled, so it settles nothing
                station.contact.unanswered.settle(None)
            if asked:
                self._land(message)
        elif isinstance(message, Garbled) and asked and not message.is_request:
            self._land(message)

    def _tear(self, size: int) -> int:
        if size > GLITCH:
            self.settled_at = self._loop.time() + SETTLE
        return size

    def _launch(self, question: Question) -> _Flight:
        station, now = question.station, self._loop.time()
        size = len(question.frame) + station.device.protocol.reply_size(question.request)
        wire_time = size * self._settings.port.byte_time
        timer = self._loop.call_at(now + wire_time + question.timeout, self._land, None)
        station.contact.unanswered.add(question.request.shape)
        station.health.requests += 1
        self._flight = _Flight(question, now, wire_time, self._loop.create_future(), timer)
        return self._flight

    def _land(self, reply: Message | None) -> None:
        flight, follow_up = self._flight, self.follow_up if isinstance(reply, Data) else None
        assert flight
        self._flight = self.follow_up = None
        now = self.free_at = self._loop.time()
        if follow_up:
            self._send(follow_up.request, follow_up.frame)
        flight.timer.cancel()
        self.busy += now - flight.sent_at
        station = flight.question.station
        final = isinstance(reply, Refusal) and reply.final and station.contact.trusted
        if isinstance(reply, Data | Ack) or final:
            station.answered(now, max(1e-6, now - flight.sent_at - flight.wire_time))
        elif reply is None:
            station.contact.timed_out(now, unused=self._settings.timeout - flight.question.timeout)
        else:
            station.contact.failed(now)
        if not isinstance(reply, Data | Ack):
            self._note_failure(flight, reply)
        if follow_up:
            self._started = self._launch(follow_up)
        if not flight.reply.done():
            flight.reply.set_result(reply)

    def _note_failure(self, flight: _Flight, reply: Message | None) -> None:
        station = flight.question.station
        health, station.failure = station.health, Quality.BadCommunicationError
        if isinstance(reply, Refusal):
            health.refusals += 1
            health.last_error = f"it refused a request with code {reply.code}"
        elif reply:
            health.checksum_errors += 1
            health.last_error = "its reply had a wrong checksum; check the cable and termination"
        elif flight.stray + self._tear(self._flush()) > GLITCH:
            health.timeouts += 1
            health.last_error = "only garbage came back; check the baud rate and the polarity"
        else:
            health.timeouts += 1
            health.last_error = "no reply; check the cable, the station number and the baud rate"
            station.failure = Quality.BadNoCommunication
