"""The Modbus PDU, which RTU and TCP wrap in their own ways: functions 1 to 6, 15, 16 and 22."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from opcua_bridge.model.reading import Quality
from opcua_bridge.protocols.messages import Ack, Data, Read, Refusal, Reply, Request, Write

COILS, DISCRETE_INPUTS, HOLDING_REGISTERS, INPUT_REGISTERS = READS = 1, 2, 3, 4
WRITE_COIL, WRITE_REGISTER, WRITE_COILS, WRITE_REGISTERS, MASK_WRITE = WRITES = 5, 6, 15, 16, 22
BIT_READS = COILS, DISCRETE_INPUTS
EXCEPTION = 0x80


class Meaning(NamedTuple):
    text: str
    of_read: Quality | None  # None: try again
    of_write: Quality | None


_EXCEPTIONS = {
    "01": Meaning("it lacks that function", Quality.BadNotSupported, Quality.BadNotSupported),
    "02": Meaning("it lacks that address", *[Quality.BadConfigurationError] * 2),
    "03": Meaning(
        "it does not take that value, length or address",
        Quality.BadConfigurationError,
        Quality.BadOutOfRange,
    ),
    "04": Meaning("it failed while carrying that out", *[Quality.BadDeviceFailure] * 2),
    "05": Meaning("it has accepted that, but needs time", None, Quality.BadTimeout),
    "06": Meaning("it is busy", None, None),
    "08": Meaning("its memory is damaged", *[Quality.BadDeviceFailure] * 2),
    "0A": Meaning("the gateway has no path to that unit", None, None),
    "0B": Meaning("the gateway got no reply from that unit", None, None),
}
_UNKNOWN = Meaning("see its manual", *[Quality.BadDeviceFailure] * 2)


def meaning(refusal: Refusal) -> Meaning:
    return _EXCEPTIONS.get(refusal.code, _UNKNOWN)


def pack_bits(bits: Sequence[int]) -> tuple[int, ...]:
    return tuple(
        sum(bit << place for place, bit in enumerate(bits[at : at + 8]))
        for at in range(0, len(bits), 8)
    )


def unpack_bits(data: Sequence[int], count: int) -> tuple[int, ...]:
    return tuple(data[place // 8] >> place % 8 & 1 for place in range(count))


def encode(message: Request | Reply) -> bytes:
    function = message.function
    match message:
        case Read(_, address, count):
            body = _words((address, count))
        case Write(_, _, words) if function == WRITE_COILS:
            body = _words(message.echo) + _counted(bytes(pack_bits(words)))
        case Write(_, _, words) if function == WRITE_REGISTERS:
            body = _words(message.echo) + _counted(_words(words))
        case Write() | Ack():
            body = _words(message.echo)
        case Data(_, words):
            body = _counted(bytes(words) if function in BIT_READS else _words(words))
        case Refusal(_, code):
            function, body = function | EXCEPTION, bytes.fromhex(code)
    return bytes([function]) + body


def reply_size(request: Request) -> int:
    if isinstance(request, Write):
        return 1 + 2 * len(request.echo)
    return 2 + request.shape[1] * (1 if request.function in BIT_READS else 2)


def size_as_reply(head: bytes) -> int:
    """Of the PDU that starts with these two bytes. 0 if no reply does."""
    function, count = head[:2]
    if function - EXCEPTION in (*READS, *WRITES):
        return 2
    if function in READS:
        return 2 + count if 0 < count <= 250 and (function in BIT_READS or count % 2 == 0) else 0
    return {MASK_WRITE: 7}.get(function, 5) if function in WRITES else 0


def size_as_request(head: bytes) -> int:
    """At least, until six bytes are there."""
    if head[0] in (WRITE_COILS, WRITE_REGISTERS):
        return 6 + (head[5] if len(head) > 5 else 1)
    return {MASK_WRITE: 7}.get(head[0], 5) if head[0] in (*READS, *WRITES) else 0


def reply(station: int, pdu: bytes) -> Reply:
    function = pdu[0]
    if function & EXCEPTION:
        return Refusal(station, f"{pdu[1]:02X}", function - EXCEPTION)
    if function in WRITES:
        return Ack(station, function, _numbers(pdu[1:]))
    return Data(station, tuple(pdu[2:]) if function in BIT_READS else _numbers(pdu[2:]), function)


def request(station: int, pdu: bytes) -> Request | None:
    """None if it contradicts itself."""
    function, (address, value), data = pdu[0], _numbers(pdu[1:5]), pdu[6:]
    if function in READS:
        return Read(station, address, value, function)
    words: tuple[int, ...]
    if function == WRITE_COIL:
        words = (value // 0xFF00,) if value in (0, 0xFF00) else ()
    elif function == WRITE_COILS:
        words = unpack_bits(data, value) if len(data) == (value + 7) // 8 else ()
    elif function == WRITE_REGISTERS:
        words = _numbers(data) if len(data) == 2 * value else ()
    else:
        words = _numbers(pdu[3:])
    return Write(station, address, words, function) if words else None


def _words(words: Sequence[int]) -> bytes:
    return struct.pack(f">{len(words)}H", *words)


def _numbers(data: bytes) -> tuple[int, ...]:
    return struct.unpack(f">{len(data) // 2}H", data)


def _counted(data: bytes) -> bytes:
    return bytes([len(data)]) + data
