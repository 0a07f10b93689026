"""What one request to a station can hold: its length, and the holes that it must not cross.

One unmapped address fails a whole Modbus read. A refused block is therefore searched by halves,
which overlap by one value so that the gap between them is tried too. What is left is a value that
does not exist, a gap between two that do, or a length that the device does not take.
"""

from collections.abc import Collection, Generator, Iterable, Mapping, Sequence

from opcua_bridge.line.master.planner import Block, Costs, covering, pieces, plan
from opcua_bridge.model.address import Area
from opcua_bridge.model.reading import Span

WIDEST = 4  # words of a number, which must never be split
RETRY_MISSING = 30.0
BITS_A_WORD = 16

Search = Generator[Block, bool, None]  # yields reads, and is told whether each was answered


class Layout:
    def __init__(self, limit: int, areas: Sequence[Area] = (), gaps: bool = True) -> None:
        self.limit = limit
        self.question: Block | None = None  # the read that a search is waiting for
        self._bits_end = max((area.end for area in areas if area.holds_bits), default=0)
        self._gaps = gaps
        self._refused: set[Block] = set()  # as is any block that holds one of them
        self._search: Search | None = None

    def limit_at(self, word: int) -> int:
        return self.limit * BITS_A_WORD if word < self._bits_end else self.limit

    def words(self, block: Block) -> float:
        """On the wire."""
        return block.length / BITS_A_WORD if block.start < self._bits_end else block.length

    def pieces(self, span: Span) -> list[Block]:
        return pieces(span, self.limit_at(span.start))

    def missing(self, piece: tuple[int, int]) -> bool:
        return any(piece[0] <= start and end <= piece[1] for start, end in self._refused)

    def plan(
        self, wanted: Sequence[tuple[int, int]], costs: Costs
    ) -> tuple[list[Block], set[Block]]:
        """The blocks for what may exist, and the missing pieces, which are each asked for alone."""
        missing = (
            {Block(*each) for each in wanted if self.missing(each)} if self._refused else set()
        )
        blocks = []
        if self._bits_end:  # bits come first in the row
            bits = [each for each in wanted if each[0] < self._bits_end and each not in missing]
            wanted = [each for each in wanted if each[0] >= self._bits_end and each not in missing]
            per_bit = Costs(costs.request, costs.word / BITS_A_WORD)
            blocks = plan(bits, self.limit_at(0), per_bit, self._refused, self._gaps)
        return blocks + plan(wanted, self.limit, costs, self._refused, self._gaps), missing

    def plan_polls(
        self, demand: Mapping[float, Collection[Span]], costs: Costs
    ) -> dict[float, list[Block]]:
        """A plan for each interval. What a faster block brings anyway is not asked for again."""
        plans: dict[float, list[Block]] = {}
        retried: set[Block] = set()
        for interval in sorted(demand):
            spans, limit = demand[interval], self.limit
            wanted = [(start, start + length) for start, length, _ in spans if length <= limit]
            wanted += (part for span in spans if span.length > limit for part in self.pieces(span))
            for faster in plans.values():
                wanted = [piece for piece in wanted if not covering(faster, piece)]
            blocks, missing = self.plan(wanted, costs)
            retried |= missing
            if blocks:
                plans[interval] = blocks
        if retried:
            plans.setdefault(RETRY_MISSING, []).extend(sorted(retried))
        return plans

    def found(self, block: Block) -> bool:
        """It has been read. True if that was thought impossible."""
        if news := self.missing(block):
            self._refused = {b for b in self._refused if b.start < block.start or b.end > block.end}
        return news

    def search(self, block: Block, wanted: Iterable[Block]) -> None:
        """The block was refused. Find out why, among the wanted pieces."""
        parts = sorted({b for b in wanted if block.start <= b.start and b.end <= block.end})
        self._search = self._narrow([each for each in parts if not self.missing(each)] or [block])
        self.question = next(self._search, None)

    def answer(self, answered: bool) -> None:
        assert self._search
        try:
            self.question = self._search.send(answered)
        except StopIteration:
            self.abandon()

    def abandon(self) -> None:
        self.question = self._search = None

    def _narrow(self, parts: list[Block]) -> Search:
        whole, middle = _hull(parts), len(parts) // 2
        if len(parts) > 2:
            halves = [parts[: middle + 1], parts[middle:]]
        elif len(parts) == 2:
            halves = [parts[:1], parts[1:]]
        elif whole.length > WIDEST:
            word = whole.start + (whole.length + 2) // 4 * 2  # some devices refuse half of a pair
            halves = [[Block(whole.start, word)], [Block(word, whole.end)]]
        else:
            self._refused.add(whole)
            return
        explained = False
        for half in halves:
            half = [each for each in half if not self.missing(each)]
            if not half or (explained and len(parts) == 1):
                continue
            if _hull(half).length <= self.limit_at(whole.start) and not (yield _hull(half)):
                explained = True
                yield from self._narrow(half)
        if explained or whole.length > self.limit_at(whole.start):
            return
        if len(parts) != 2 and whole.start >= self._bits_end:
            self.limit = max(1, 1 << (whole.length - 1).bit_length() - 1)
        else:
            left, right = (parts[middle - 1], parts[middle]) if middle else (whole, whole)
            apart = left.end <= right.start
            self._refused.add(Block(left.end - 1, right.start + 1) if apart else whole)


def _hull(parts: list[Block]) -> Block:
    return Block(parts[0].start, max(each.end for each in parts))
