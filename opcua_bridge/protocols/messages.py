"""What the frames of each protocol mean.

A reply names no address. Its `shape` is all that ties it to a request.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

Shape = tuple[int, int]
_WRITE: Shape = (-1, 0)


@dataclass(frozen=True, slots=True)
class Read:
    station: int
    address: int
    count: int
    function: int = 0  # Modbus only

    @property
    def shape(self) -> Shape:
        in_bits = self.function in (1, 2)  # answered with eight to a byte
        return self.function, (self.count + 7) // 8 if in_bits else self.count

    def __str__(self) -> str:
        return f"station {self.station}: read {self.count} from {_where(self)}"


@dataclass(frozen=True, slots=True)
class Write:
    station: int
    address: int
    words: tuple[int, ...]  # 0 or 1 for each coil; for function 22, the AND and the OR mask
    function: int = 0

    @property
    def shape(self) -> Shape:
        return (self.function, 0) if self.function else _WRITE

    @property
    def echo(self) -> tuple[int, ...]:
        """What its acknowledgement repeats."""
        if self.function in (15, 16):
            return self.address, len(self.words)
        if self.function == 5:
            return self.address, 0xFF00 * self.words[0]
        return (self.address, *self.words) if self.function else ()

    def __str__(self) -> str:
        return f"station {self.station}: write {_list(self.words)} to {_where(self)}"


@dataclass(frozen=True, slots=True)
class Data:
    station: int
    words: tuple[int, ...]
    function: int = 0

    @property
    def shape(self) -> Shape:
        return self.function, len(self.words)

    def __str__(self) -> str:
        return f"station {self.station}: data {_list(self.words)}"


@dataclass(frozen=True, slots=True)
class Ack:
    station: int
    function: int = 0
    echo: tuple[int, ...] = ()

    @property
    def shape(self) -> Shape:
        return (self.function, 0) if self.function else _WRITE

    def __str__(self) -> str:
        return f"station {self.station}: write acknowledged"


@dataclass(frozen=True, slots=True)
class Refusal:
    station: int
    code: str
    function: int = 0

    @property
    def final(self) -> bool:
        """A Modbus exception answers a frame that arrived whole, where a NAK may not."""
        return bool(self.function)

    @property
    def unreachable(self) -> bool:
        """It is a gateway's, and says no more than silence does."""
        return self.final and self.code in ("0A", "0B")

    def __str__(self) -> str:
        return f"station {self.station}: refused with code {self.code}"


@dataclass(frozen=True, slots=True)
class Garbled:
    """A frame with the wrong checksum. Even its station number is in doubt."""

    station: int
    is_request: bool
    content: Read | Write | None = None  # what a request says, if that much can be read

    def __str__(self) -> str:
        return f"station {self.station}: checksum error"


@dataclass(frozen=True, slots=True)
class Noise:
    torn: bool = False  # a reply began in it, so the rest of that may yet come

    def __str__(self) -> str:
        return "stray bytes"


@dataclass(frozen=True, slots=True)
class Stale:
    """By its transaction id, the reply to an earlier request."""

    station: int

    def __str__(self) -> str:
        return f"station {self.station}: late reply"


Request = Read | Write
Reply = Data | Ack | Refusal
Message = Request | Reply | Garbled | Noise | Stale


class Decoder(ABC):
    begun = b""  # the start of a frame whose end has not arrived
    serving = False  # it reads requests for a simulated device

    def sent(self, request: Request, frame: bytes) -> bytes:
        """A master says what it asks, for what a reply leaves open. Returns the frame to send."""
        return frame

    @abstractmethod
    def feed(self, data: bytes) -> list[tuple[Message, bytes]]:
        """The messages that these bytes complete, each with its own bytes."""

    def flush(self) -> bytes:
        """Give up on a frame that was begun, and return its bytes."""
        begun, self.begun = self.begun, b""
        return begun


class WireProtocol(Protocol):
    """The shape of the modules `m2i`, `modbus_rtu` and `modbus_tcp`."""

    @property
    def NUMBERED(self) -> bool:
        """A reply carries its request's number, so a late one cannot be mistaken."""

    @property
    def NAME(self) -> str: ...

    def decoder(self) -> Decoder: ...

    def encode(self, message: Request | Reply) -> bytes: ...

    def reply_size(self, request: Request) -> int: ...


def _where(request: Request) -> str:
    if request.function:
        return f"function {request.function:02} at {request.address}"
    return f"D{request.address:04}"


def _list(words: tuple[int, ...]) -> str:
    shown = " ".join(map(str, words[:8]))
    return shown if len(words) <= 8 else f"{shown} ... ({len(words)} words)"
