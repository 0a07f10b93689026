"""A cable with simulated devices on it. Every byte takes its time."""

import asyncio
import math
import random
from collections import deque
from collections.abc import Callable, Iterable

from opcua_bridge.protocols.messages import Garbled, Read, Reply, Write
from opcua_bridge.simulator.devices import Device

PIECE = 62  # an FTDI adapter's packet
PIECE_GAP = 0.016
RADIO_GAP = 0.12

Encoder = Callable[[Reply], bytes]


class Bus:
    def __init__(self, devices: Iterable[Device], baudrate: int = 115200, seed: int = 0) -> None:
        self.devices = {device.number: device for device in devices}
        self.baudrate = baudrate
        self.echo = False  # as a two-wire adapter does
        self.batch = 0.0  # seconds between an adapter's deliveries, if it holds bytes back
        self.output: Callable[[bytes], None] = lambda data: None
        self._decoder = next(iter(self.devices.values())).protocol.decoder()
        self._decoder.serving = True
        self._random = random.Random(seed)
        self._loop = asyncio.get_running_loop()
        self._heard_until = 0.0
        self._replied_at: dict[int, float] = {}
        self._outboxes: dict[int | None, deque[bytes]] = {}
        self._batched = b""

    def _wire(self, data: bytes) -> float:
        return len(data) * 10 / self.baudrate

    def receive(self, data: bytes) -> None:
        self._carry(data, heard=self.echo)

    def intrude(self, request: Read | Write, *, heard: bool) -> None:
        """Another master asks. Behind a converter with several clients, only replies are heard."""
        self._carry(next(iter(self.devices.values())).protocol.encode(request), heard=heard)

    def _carry(self, data: bytes, *, heard: bool) -> None:
        began = max(self._loop.time(), self._heard_until)
        if began - self._heard_until > 0.05:  # a real device gives up on half a frame too
            self._decoder.flush()
        self._heard_until = began + self._wire(data)
        if heard:
            self._post(None, self._heard_until, data)
        for message, _ in self._decoder.feed(data):
            if isinstance(message, Garbled) and not message.is_request:
                continue
            if isinstance(message, Read | Write | Garbled) and message.station in self.devices:
                device = self.devices[message.station]
                self._serve(device, message, began, device.protocol.encode)

    def serve(self, request: Read | Write, encode: Encoder) -> None:
        """A request that has come through a gateway, which frames the reply in its own way."""
        self._heard_until = self._loop.time()
        self._serve(self.devices[request.station], request, self._heard_until, encode)

    def _serve(
        self, device: Device, request: Read | Write | Garbled, began: float, encode: Encoder
    ) -> None:
        faults = device.faults
        too_soon = 0 <= began - self._replied_at.get(device.number, -1.0) < device.recovery
        if too_soon or self._strikes(faults.silent):
            return
        if isinstance(request, Garbled) or self._strikes(faults.refuse):
            reply = device.answer_garbled()
        else:
            device.requests.append(request)
            reply = device.answer(request)
        if reply and not self._strikes(faults.drop):
            self._reply(device, encode(reply))

    def _reply(self, device: Device, data: bytes) -> None:
        faults = device.faults
        if self._strikes(faults.corrupt):
            i = self._random.randrange(len(data))
            data = data[:i] + bytes([data[i] ^ self._random.randrange(1, 256)]) + data[i + 1 :]
        if self._strikes(faults.cut):
            data = data[: self._random.randrange(1, len(data))]
        if self._strikes(faults.noise):
            data = self._random.choice((b"\x00", b"\xff")) + data
        data += device.trailer
        at = self._heard_until + device.turnaround
        at += faults.late_by if self._strikes(faults.late) else 0
        at = max(at, self._replied_at.get(device.number, 0.0))  # a device answers in order
        size, gap = len(data), PIECE_GAP
        if self._strikes(faults.pieces):
            size = min(PIECE, len(data) // 2 + 1)
        if self._strikes(faults.gaps):
            size, gap = len(data) // 2 + 1, RADIO_GAP
        for start in range(0, len(data), size):
            piece = data[start : start + size]
            at += max(self._wire(piece), gap if start else 0)
            self._post(device.number, at, piece)
        self._replied_at[device.number] = at

    def _strikes(self, share: float) -> bool:
        return share > 0 and self._random.random() < share

    def _post(self, sender: int | None, at: float, data: bytes) -> None:
        outbox = self._outboxes.setdefault(sender, deque())
        outbox.append(data)  # timers that are due together may fire in any order
        self._loop.call_at(at, lambda: self._deliver(outbox.popleft()))

    def _deliver(self, data: bytes) -> None:
        if not (self.batch or self._batched):
            self.output(data)
            return
        if not self._batched:
            tick = math.floor(self._loop.time() / self.batch) + 1
            self._loop.call_at(tick * self.batch, self._hand_over)
        self._batched += data

    def _hand_over(self) -> None:
        data, self._batched = self._batched, b""
        self.output(data)
