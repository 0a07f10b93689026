"""What the frames of either protocol mean.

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
        what = f"function {self.function:02} at {self.address}"
        where = what if self.function else f"D{self.address:04}"
        return f"station {self.station}: read {self.count} from {where}"


@dataclass(frozen=True, slots=True)
class Write:
    station: int
    address: int
    words: tuple[int, ...]

    @property
    def shape(self) -> Shape:
        return _WRITE

    def __str__(self) -> str:
        return f"station {self.station}: write {_list(self.words)} to D{self.address:04}"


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

    @property
    def shape(self) -> Shape:
        return _WRITE

    def __str__(self) -> str:
        return f"station {self.station}: write acknowledged"


@dataclass(frozen=True, slots=True)
class Refusal:
    station: int
    code: str
    function: int = 0

    @property
    def final(self) -> bool:
        """A Modbus exception answers a frame that arrived whole, so asking again is no use."""
        return bool(self.function)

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


Request = Read | Write
Reply = Data | Ack | Refusal
Message = Request | Reply | Garbled | Noise


class Decoder(ABC):
    begun = b""  # the start of a frame whose end has not arrived

    @abstractmethod
    def feed(self, data: bytes) -> list[tuple[Message, bytes]]:
        """The messages that these bytes complete, each with its own bytes."""

    def flush(self) -> bytes:
        """Give up on a frame that was begun, and return its bytes."""
        begun, self.begun = self.begun, b""
        return begun


class WireProtocol(Protocol):
    """The shape of the modules `m2i` and `modbus_rtu`."""

    @property
    def NAME(self) -> str: ...

    def decoder(self) -> Decoder: ...

    def encode(self, message: Request | Reply) -> bytes: ...

    def reply_size(self, request: Request) -> int: ...


def _list(words: tuple[int, ...]) -> str:
    shown = " ".join(map(str, words[:8]))
    return shown if len(words) <= 8 else f"{shown} ... ({len(words)} words)"
