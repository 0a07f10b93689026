"""Which requests cover the wanted words in the least time on the wire."""

from bisect import bisect_right
from collections import deque
from collections.abc import Iterable, Sequence
from operator import itemgetter
from typing import NamedTuple

from opcua_bridge.devices.device import Device
from opcua_bridge.model.reading import Span
from opcua_bridge.model.settings import LineSettings

_START, _END = itemgetter(0), itemgetter(1)


class Block(NamedTuple):
    start: int
    end: int

    @property
    def length(self) -> int:
        return self.end - self.start


class Costs(NamedTuple):
    """Seconds that a read holds the line."""

    request: float
    word: float

    @classmethod
    def of(cls, device: Device, line: LineSettings) -> "Costs":
        """Without the device's turnaround, which has to be measured."""
        one, word, byte_time = device.probes[0], device.word_size, line.port.byte_time
        framing = len(device.protocol.encode(one)) + device.protocol.reply_size(one) - word
        pause = max(line.send_wait, device.gap(line.port))
        return cls(framing * byte_time + pause, word * byte_time)


def pieces(span: Span, limit: int) -> list[Block]:
    """The parts of a value that must each come in one frame."""
    if span.length <= limit:
        return [Block(span.start, span.end)]
    step = max(limit - limit % span.unit, span.unit)
    return [Block(at, min(at + step, span.end)) for at in range(span.start, span.end, step)]


def plan(
    wanted: Iterable[tuple[int, int]],
    limit: int,
    costs: Costs,
    refused: Iterable[Block] = (),
    gaps: bool = True,
) -> list[Block]:
    """The cheapest blocks of at most `limit` words, such that each wanted one lies whole in one.

    None holds the whole of a `refused` one, nor, without `gaps`, a word that is not wanted.

    best[j] is the least cost of the first j wanted blocks. A request over i..j adds a term in i and
    a term in j, so the best i is the minimum of a sliding window, and the whole takes linear time.
    """
    needs: list[tuple[int, int]] = []  # plain tuples, which are several times quicker to make
    for need in sorted(wanted):
        if needs and need[0] == needs[-1][0]:
            needs[-1] = need
        elif not needs or need[1] > needs[-1][1]:
            needs.append(need)
    overhead = round(16 * costs.request / costs.word) / 16  # exact, so ties always fall alike
    best, firsts = [0.0], []
    window: deque[tuple[float, int]] = deque()
    barriers, floor = sorted(refused, key=_END, reverse=True), 0  # no block starts below the floor
    for j, (start, end) in enumerate(needs):
        while barriers and barriers[-1].end <= end:
            floor = max(floor, barriers.pop().start + 1)
        if not gaps and start > needs[j - 1][1]:
            floor = start
        lowest = floor if floor > end - limit else end - limit
        key = best[j] - start
        while window and window[-1][0] > key:
            window.pop()
        window.append((key, j))
        while len(window) > 1 and needs[window[0][1]][0] < lowest:
            window.popleft()
        best.append(window[0][0] + end + overhead)
        firsts.append(window[0][1])
    blocks = []
    j = len(needs) - 1
    while j >= 0:
        blocks.append(Block(needs[firsts[j]][0], needs[j][1]))
        j = firsts[j] - 1
    return blocks[::-1]


def covering(blocks: Sequence[Block], piece: tuple[int, int]) -> Block | None:
    """The block of one plan that holds the whole piece."""
    index = bisect_right(blocks, piece[0], key=_START) - 1
    return blocks[index] if index >= 0 and blocks[index].end >= piece[1] else None
