"""The M2I protocol of TOP, XTOP and HTOP panels. See docs/protocols.md."""

import re
import struct

from opcua_bridge.protocols.messages import (
    Ack,
    Data,
    Decoder,
    Garbled,
    Message,
    Noise,
    Read,
    Refusal,
    Reply,
    Request,
    Write,
)

NAME = "M2I"
NUMBERED = False
MAX_COUNT = 255
BAD_CHECKSUM = "2"

ENQ, ACK, NAK, EOT = b"\x05", b"\x06", b"\x15", b"\x04"
_LONGEST = 13 + 4 * MAX_COUNT

# No start byte can occur inside a frame, so each one begins a frame afresh.
_FRAME = re.compile(rb"[\x05\x06\x15][^\x04-\x06\x15]{0,%d}\x04[^\x05\x06\x15]{2}" % (_LONGEST - 4))
_REQUEST = re.compile(rb"\x05(\d\d)([RW])(\d{4})([0-9A-Fa-f]{2})((?:[0-9A-Fa-f]{4})*)")


def encode(message: Request | Reply) -> bytes:
    match message:
        case Read(_, address, count):
            start, body = ENQ, f"R{address:04}{count:02X}"
        case Write(_, address, words):
            start, body = ENQ, f"W{address:04}{len(words):02X}{_hex(words)}"
        case Data(_, words):
            start, body = ACK, f"R{_hex(words)}"
        case Ack():
            start, body = ACK, "W"
        case Refusal(_, code):
            start, body = NAK, code
    summed = f"{message.station:02}{body}".encode() + EOT
    return start + summed + _checksum(summed)


def reply_size(request: Request) -> int:
    return 7 + 4 * request.count if isinstance(request, Read) else 7


class _Decoder(Decoder):
    def feed(self, data: bytes) -> list[tuple[Message, bytes]]:
        data = self.begun + data
        found: list[tuple[Message, bytes]] = []
        done = 0
        for match in _FRAME.finditer(data):
            if match.start() > done:
                found.append(_skip(data[done : match.start()]))
            found.append((_parse(match[0]), match[0]))
            done = match.end()
        start = max(data.rfind(ENQ, done), data.rfind(ACK, done), data.rfind(NAK, done))
        if start < 0 or len(data) - start >= _LONGEST:
            start = len(data)
        if start > done:
            found.append(_skip(data[done:start]))
        self.begun = data[start:]
        return found


def decoder() -> Decoder:
    return _Decoder()


def _skip(data: bytes) -> tuple[Message, bytes]:
    return Noise(torn=ACK in data), data


def _parse(frame: bytes) -> Message:
    start, number, body, given = frame[:1], frame[1:3], frame[3:-3], frame[-2:].upper()
    if not number.isdigit():
        return Noise()
    station = int(number)
    intact = given == _checksum(frame[1:-2])
    if start == ENQ:
        request = _request(frame[:-3])
        return (request or Noise()) if intact else Garbled(station, True, request)
    if start == NAK:
        # The manuals' example sums the NAK too, and firmware may follow it. The checksum does not
        # otherwise cover the start byte, so a "refusal" with code W is an ACK with one bit flipped.
        intact = intact or given == _checksum(frame[:-2])
        if intact and body.isalnum() and len(body) <= 4 and body[:1] not in b"RW":
            return Refusal(station, body.decode())
    elif intact and body == b"W":
        return Ack(station)
    elif intact and body[:1] == b"R" and (words := _words(body[1:])):
        return Data(station, words)
    return Garbled(station, False)


def _request(text: bytes) -> Request | None:
    match = _REQUEST.fullmatch(text)
    if not match:
        return None
    station, address, count = int(match[1]), int(match[3]), int(match[4], 16)
    words = _words(match[5])
    if match[2] == b"R":
        return Read(station, address, count) if count and not words else None
    return Write(station, address, words) if count == len(words) > 0 else None


def _words(digits: bytes) -> tuple[int, ...]:
    try:
        return struct.unpack(f">{(len(digits) + 3) // 4}H", bytes.fromhex(digits.decode("ascii")))
    except (ValueError, struct.error):
        return ()


def _hex(words: tuple[int, ...]) -> str:
    return struct.pack(f">{len(words)}H", *words).hex().upper()


def _checksum(data: bytes) -> bytes:
    return b"%02X" % (sum(data) & 0xFF)
