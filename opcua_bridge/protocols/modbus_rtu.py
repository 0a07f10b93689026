"""Modbus RTU.

Frames are found by their length and CRC, never by silence, which adapters and converters distort.
An MT4 sends a NUL after each reply, and a frame with a NUL appended passes the CRC too.

The reply to a write of one value is the request itself, and so is a two-wire adapter's echo. Reads
show whether the line echoes, and where it does, the first copy is never taken for the reply.
"""

from collections import deque

from opcua_bridge.protocols import modbus
from opcua_bridge.protocols.messages import (
    Data,
    Decoder,
    Garbled,
    Message,
    Noise,
    Read,
    Reply,
    Request,
)

NAME = "Modbus RTU"
NUMBERED = False
UNITS = range(1, 248)

_WRAPPING = 3  # the unit and the CRC
_ECHOES = 16  # a converter may hand our own frames back several requests late
_ECHO_FORGOTTEN = 8  # reads in a row that were answered with none


def _crc_of_byte(value: int) -> int:
    for _ in range(8):
        value = value >> 1 ^ 0xA001 if value & 1 else value >> 1
    return value


_CRC = [_crc_of_byte(byte) for byte in range(256)]


def crc(data: bytes) -> bytes:
    value = 0xFFFF
    for byte in data:
        value = value >> 8 ^ _CRC[value & 0xFF ^ byte]
    return value.to_bytes(2, "little")


def wrap(station: int, pdu: bytes) -> bytes:
    frame = bytes([station]) + pdu
    return frame + crc(frame)


def encode(message: Request | Reply) -> bytes:
    return wrap(message.station, modbus.encode(message))


def reply_size(request: Request) -> int:
    return _WRAPPING + modbus.reply_size(request)


class _Unfinished(Exception):
    """A frame may start here, but its end has not arrived."""

    def __init__(self, *, expected: bool) -> None:
        self.expected = expected


class _Decoder(Decoder):
    def __init__(self) -> None:
        self._heads: set[bytes] = set()  # how the replies to all our requests begin
        self._unechoed: deque[tuple[Request, bytes]] = deque(maxlen=_ECHOES)
        self._echo_trust = 1  # above 0 while the line may echo

    def sent(self, request: Request, frame: bytes) -> bytes:
        is_read = isinstance(request, Read)
        self._heads.add(frame[:2] + bytes([modbus.reply_size(request) - 2] * is_read))
        self._heads.add(bytes([request.station, request.function | modbus.EXCEPTION]))
        if is_read or self._echo_trust:
            self._unechoed.append((request, frame))
        return frame

    def feed(self, data: bytes) -> list[tuple[Message, bytes]]:
        data = self.begun + data
        found: list[tuple[Message, bytes]] = []
        done, at, kept = 0, 0, None
        while at < len(data):
            try:
                message, size = self._frame(data[at : at + 264])
            except _Unfinished as unfinished:
                kept = at if kept is None else kept
                if unfinished.expected:
                    break
                message = None  # noise can look like the start of a long frame, so look on
            if message:
                found += [(Noise(), data[done:at])] * (at > done)
                found.append((message, data[at : at + size]))
                done, kept = max(done, at + size), None
            # A real frame may start inside what only looked like one.
            at += size if message and not isinstance(message, Garbled) else 1
        kept = at if kept is None else kept
        found += [(Noise(), data[done:kept])] * (kept > done)
        self.begun = data[kept:]
        return found

    def _frame(self, data: bytes) -> tuple[Message | None, int]:
        if data[0] not in UNITS:
            return None, 0
        if len(data) < 3:
            raise _Unfinished(expected=False)
        if echo := self._echo(data):
            return echo
        if data[:2] not in self._heads and data[:3] not in self._heads:
            return self._unexpected(data)
        size = _WRAPPING + modbus.size_as_reply(data[1:3])
        if len(data) < size:
            raise _Unfinished(expected=True)
        if not _whole(data, size):
            return Garbled(data[0], False), size
        reply = modbus.reply(data[0], data[1 : size - 2])
        if isinstance(reply, Data):
            self._echo_trust = max(0, self._echo_trust - 1)
        return reply, size

    def _echo(self, data: bytes) -> tuple[Request, int] | None:
        for index, (request, frame) in enumerate(self._unechoed):
            if not (self._echo_trust or isinstance(request, Read)):
                continue
            if data.startswith(frame):
                del self._unechoed[index]
                self._echo_trust = _ECHO_FORGOTTEN
                return request, len(frame)
            if self._echo_trust and frame.startswith(data):
                raise _Unfinished(expected=True)
        return None

    def _unexpected(self, data: bytes) -> tuple[Message | None, int]:
        """The shorter reading first, and a request before the reply that repeats it."""
        as_reply = 0 if self.serving else modbus.size_as_reply(data[1:3])
        readings = (modbus.size_as_request(data[1:7]), False), (as_reply, True)
        for size, is_reply in sorted((n + _WRAPPING, kind) for n, kind in readings if n):
            if len(data) < size:
                raise _Unfinished(expected=False)
            if _whole(data, size):
                parse = modbus.reply if is_reply else modbus.request
                return parse(data[0], data[1 : size - 2]), size
        return None, 0


def decoder() -> Decoder:
    return _Decoder()


def _whole(data: bytes, size: int) -> bool:
    return crc(data[: size - 2]) == data[size - 2 : size]
