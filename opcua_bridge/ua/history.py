"""HistoryRead of raw values, as Part 11 of the specification has it."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Any

from asyncua import ua

from opcua_bridge.config.settings import Access
from opcua_bridge.history import variant
from opcua_bridge.history.recorder import Recorder, Unavailable
from opcua_bridge.history.store import HistoryStore, Row
from opcua_bridge.model.pacing import paced
from opcua_bridge.ua import limits
from opcua_bridge.ua.ranges import IndexRange, parse_range
from opcua_bridge.ua.reads import check_timestamps, encode
from opcua_bridge.ua.session import Call
from opcua_bridge.ua.space import AddressSpace
from opcua_bridge.ua.stack import encoding
from opcua_bridge.ua.status import Refused, Status, check_count

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SECOND = 1_000_000


@dataclass(frozen=True)
class _Cursor:
    name: str
    at: int
    step: int
    until: int | None  # None where the number of values ends the read
    count: int  # 0 for no limit
    start_bound: bool  # still to be sent
    end_bound: bool

    @classmethod
    def begin(cls, name: str, details: Any) -> "_Cursor":
        start, end = (
            (time - _EPOCH) // timedelta(microseconds=1) if time.year > 1601 else None
            for time in (details.StartTime, details.EndTime)
        )
        count, bounds = details.NumValuesPerNode, details.ReturnBounds
        if start is not None and end is not None:
            step = -1 if end < start else 1
            return cls(name, start, step, end + (end == start), count, bounds, bounds)
        if (at := end if start is None else start) is None or not count:
            raise Refused(Status.BadInvalidTimestampArgument)
        return cls(name, at, -1 if start is None else 1, None, count, bounds, bounds)

    def page(self, store: HistoryStore, most: int) -> "tuple[list[Row], _Cursor | None]":
        size = min(self.count or most, most)
        rows = store.rows(self.name, self.at, self.step, size + 1, self.until)
        exhausted = len(rows) <= size
        if self.start_bound and not (rows and rows[0].time == self.at):
            rows[:0] = store.rows(self.name, self.at, -self.step, 1) or [_no_bound(self.at)]
            last_kept = max(0, size - 1)
        else:
            last_kept = size
        if exhausted and self.end_bound:
            if self.until is None:
                rows.append(_no_bound((rows[-1].time if rows else self.at) + self.step * _SECOND))
            else:
                rows += store.rows(self.name, self.until, self.step, 1) or [_no_bound(self.until)]
        count = self.count if self.until is not None else self.count - size
        if len(rows) <= size or (self.until is None and not count):
            return rows[:size], None
        at = rows[size - 1].time + self.step if last_kept else self.at
        return rows[:size], replace(self, at=at, count=count, start_bound=False)


def _no_bound(time: int) -> Row:
    return Row(time, Status.BadBoundNotFound, b"\0")


class History:
    def __init__(self, space: AddressSpace, recorder: Recorder) -> None:
        self._space = space
        self._recorder = recorder

    async def read(self, call: Call) -> Any:
        asked = call.parameters
        check_count(asked.NodesToRead, limits.HISTORY_NODES)
        if check_timestamps(asked.TimestampsToReturn) == encoding.NEITHER:
            raise Refused(Status.BadTimestampsToReturnInvalid)
        return self._results(call)  # while the connection's other requests go on

    async def _results(self, call: Call) -> Any:
        results = []
        for wanted in call.parameters.NodesToRead:
            try:
                results.append(await self._one(call, wanted))
            except Refused as refusal:
                results.append(ua.HistoryReadResult(ua.StatusCode(refusal.status)))
        return ua.HistoryReadResponse(Results=results)

    async def _one(self, call: Call, wanted: Any) -> Any:
        asked, points = call.parameters, call.session.history_reads
        node, details = self._space.get(wanted.NodeId), asked.HistoryReadDetails
        if not call.session.user.may(Access.read, node.station):
            raise Refused(Status.BadUserAccessDenied)
        cursor = points.take(wanted.ContinuationPoint) if wanted.ContinuationPoint else None
        if asked.ReleaseContinuationPoints:
            return ua.HistoryReadResult()
        raw = isinstance(details, ua.ReadRawModifiedDetails) and not details.IsReadModified
        if not (node.tag and node.tag.history and (raw or cursor)):
            raise Refused(Status.BadHistoryOperationUnsupported)
        cursor = cursor or _Cursor.begin(node.id.Identifier, details)
        if cursor.name != node.id.Identifier:
            raise Refused(Status.BadContinuationPointInvalid)
        ranges = parse_range(wanted.IndexRange)
        row_bytes = 40 + 16 * node.tag.span.length
        most = max(
            1, min(limits.HISTORY_VALUES, call.most_bytes // len(asked.NodesToRead) // row_bytes)
        )
        try:
            rows, rest = await self._recorder.query(lambda store: cursor.page(store, most))
        except Unavailable:
            raise Refused(Status.BadDataUnavailable) from None
        values = [_value(row, ranges, asked.TimestampsToReturn) async for row in paced(rows)]
        return ua.HistoryReadResult(
            ua.StatusCode(Status.Good if rows else Status.GoodNoData),
            rest and points.keep(rest, call.request_id),
            encoding.extension("HistoryData", encoding.array(values)),
        )


def _value(row: Row, ranges: IndexRange, timestamps: int) -> bytes:
    _, status, value = row
    if ranges:
        value, status = encode(*variant.decode(value), ranges, status)
    return encoding.data_value(value, status, row.time / _SECOND, timestamps, row.time / _SECOND)
