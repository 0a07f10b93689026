"""Modbus TCP, where a reply carries its request's transaction id."""

import struct

from opcua_bridge.protocols import modbus
from opcua_bridge.protocols.messages import (
    Decoder,
    Garbled,
    Message,
    Noise,
    Refusal,
    Reply,
    Request,
    Stale,
)

NAME = "Modbus TCP"
NUMBERED = True
UNITS = range(256)
HEADER = struct.Struct(">HHHB")  # the transaction id, 0, the length from the unit on, the unit


def wrap(transaction: int, station: int, pdu: bytes) -> bytes:
    return HEADER.pack(transaction, 0, len(pdu) + 1, station) + pdu


def encode(message: Request | Reply) -> bytes:
    """The transaction id is a placeholder, until `Decoder.sent` gives the frame its own."""
    return wrap(0, message.station, modbus.encode(message))


def reply_size(request: Request) -> int:
    return HEADER.size + modbus.reply_size(request)


def split(data: bytes) -> tuple[list[bytes], bytes]:
    """Whole frames, and the rest. Raises ValueError for what is not Modbus TCP."""
    frames = []
    while len(data) >= HEADER.size:
        _, protocol, length, _ = HEADER.unpack_from(data)
        if protocol or not 3 <= length <= 254:
            raise ValueError("not a Modbus TCP header")
        if len(data) < 6 + length:
            break
        frames.append(data[: 6 + length])
        data = data[6 + length :]
    return frames, data


class _Decoder(Decoder):
    def __init__(self) -> None:
        self._transaction = 0
        self._asked: Request | None = None

    def sent(self, request: Request, frame: bytes) -> bytes:
        self._transaction, self._asked = (self._transaction + 1) % 0x10000, request
        return self._transaction.to_bytes(2) + frame[2:]

    def feed(self, data: bytes) -> list[tuple[Message, bytes]]:
        try:
            frames, self.begun = split(self.begun + data)
        except ValueError:
            return [(Noise(), self.flush() + data)]
        return [(self._message(frame), frame) for frame in frames]

    def _message(self, frame: bytes) -> Message:
        (transaction, _, _, unit), pdu = HEADER.unpack_from(frame), frame[HEADER.size :]
        reply = modbus.reply(unit, pdu) if modbus.size_as_reply(pdu) == len(pdu) else None
        asked = self._asked
        if not asked or transaction != self._transaction:
            return Noise() if isinstance(reply, Refusal) and reply.unreachable else Stale(unit)
        self._asked = None
        if reply and (reply.station, reply.function) == (asked.station, asked.function):
            fits = isinstance(reply, Refusal) or reply.shape == asked.shape
            return reply if fits else Garbled(asked.station, False)
        return Garbled(asked.station, False)


def decoder() -> Decoder:
    return _Decoder()
