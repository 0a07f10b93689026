"""The part of Modbus RTU that MT4 meters speak: read functions 01, 02 and 04.

Frames are found by their length and CRC, never by silence. A meter sends a NUL after each reply,
and a frame with a NUL appended passes the CRC too.
"""

import struct

from opcua_bridge.protocols.messages import (
    Data,
    Decoder,
    Garbled,
    Message,
    Noise,
    Read,
    Refusal,
    Reply,
    Request,
)

NAME = "Modbus RTU"
COILS, DISCRETE_INPUTS, INPUT_REGISTERS = 1, 2, 4

_EXCEPTION = 0x80
_FUNCTIONS = range(1, 7)  # all with 8-byte requests, so that a simulated meter can refuse them
_BYTE_COUNTS = {COILS: (1,), DISCRETE_INPUTS: (1,), INPUT_REGISTERS: (2, 4, 6, 8)}


def crc(data: bytes) -> bytes:
    value = 0xFFFF
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ 0xA001 if value & 1 else value >> 1
    return value.to_bytes(2, "little")


def encode(message: Request | Reply) -> bytes:
    match message:
        case Read(_, address, count, function):
            body = struct.pack(">BHH", function, address, count)
        case Data(_, words, function) if function == INPUT_REGISTERS:
            body = struct.pack(f">BB{len(words)}H", function, 2 * len(words), *words)
        case Data(_, words, function):
            body = bytes([function, len(words), *words])
        case Refusal(_, code, function):
            body = bytes([function | _EXCEPTION, int(code)])
        case _:
            raise ValueError("meters are read-only")
    frame = bytes([message.station]) + body
    return frame + crc(frame)


def reply_size(request: Request) -> int:
    function, count = request.shape
    return 5 + count * (2 if function == INPUT_REGISTERS else 1)


class _Decoder(Decoder):
    def feed(self, data: bytes) -> list[tuple[Message, bytes]]:
        data = self.begun + data
        found: list[tuple[Message, bytes]] = []
        done = at = 0
        while at < len(data):
            size = _frame_size(data[at : at + 3])
            frame = data[at : at + size]
            if len(frame) < size:
                break
            message = _parse(frame) if size else None
            if message and at > done:
                found.append((Noise(), data[done:at]))
            if message:
                found.append((message, frame))
                done = max(done, at + size)
            # A real frame may start inside what only looked like one.
            at += size if message and not isinstance(message, Garbled) else 1
        if at > done:
            found.append((Noise(), data[done:at]))
        self.begun = data[at:]
        return found


def decoder() -> Decoder:
    return _Decoder()


def _frame_size(head: bytes) -> int:
    """The length of the frame that starts so, or 0 if none does."""
    if not 1 <= head[0] <= 247 or (len(head) > 1 and head[1] & ~_EXCEPTION not in _FUNCTIONS):
        return 0
    if len(head) < 3 or head[1] & _EXCEPTION:
        return 5
    return 5 + head[2] if head[2] in _BYTE_COUNTS.get(head[1], ()) else 8


def _parse(frame: bytes) -> Message | None:
    station, function, size = frame[0], frame[1], len(frame)
    if crc(frame[:-2]) != frame[-2:]:
        return None if size == 8 else Garbled(station, False)
    if size == 8:
        address, count = struct.unpack(">HH", frame[2:6])
        return Read(station, address, count, function)
    if function & _EXCEPTION:
        return Refusal(station, f"{frame[2]:02}", function & ~_EXCEPTION)
    if function == INPUT_REGISTERS:
        return Data(station, struct.unpack(f">{frame[2] // 2}H", frame[3:-2]), function)
    return Data(station, tuple(frame[3:-2]), function)
