"""HistoryRead of raw values, as Part 11 of the specification has it."""

import time
from collections.abc import Awaitable
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

from asyncua import ua

from opcua_bridge.history import variant
from opcua_bridge.history.recorder import Recorder, Unavailable
from opcua_bridge.history.store import FAR, SECOND, HistoryStore, Row
from opcua_bridge.model.pacing import paced
from opcua_bridge.ua import limits
from opcua_bridge.ua.session import Call
from opcua_bridge.ua.space.address_space import AddressSpace
from opcua_bridge.ua.space.index_range import IndexRange, encode, parse_range
from opcua_bridge.ua.stack import encoding
from opcua_bridge.ua.status import Refused, Status, check_count

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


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
    def begin(cls, name: str, details: ua.ReadRawModifiedDetails) -> "_Cursor":
        start, end = (
            (each - _EPOCH) // timedelta(microseconds=1) if each.year > 1601 else None
            for each in (details.StartTime, details.EndTime)
        )
        count, bounds = details.NumValuesPerNode, details.ReturnBounds
        if start is not None and end is not None:
            step = -1 if end < start else 1
            return cls(name, start, step, end + (end == start), count, bounds, bounds)
        if not count:  # a missing bound is open
            first, last = -FAR if start is None else start, FAR if end is None else end
            return cls(
                name, first, 1, last, 0, bounds and start is not None, bounds and end is not None
            )
        if start is not None:
            return cls(name, start, 1, None, count, bounds, bounds)
        if end is not None:
            return cls(name, end, -1, None, count, bounds, bounds)
        return cls(name, round(time.time() * SECOND), -1, None, count, False, False)  # the latest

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
                rows.append(_no_bound((rows[-1].time if rows else self.at) + self.step * SECOND))
            else:
                rows += store.rows(self.name, self.until, self.step, 1) or [_no_bound(self.until)]
        count = self.count if self.until is not None else self.count - size
        if len(rows) <= size or (self.until is None and not count):
            return rows[:size], None
        at = rows[size - 1].time + self.step if last_kept else self.at
        return rows[:size], replace(self, at=at, count=count, start_bound=False)


def _no_bound(time: int) -> Row:
    return Row(time, Status.BadBoundNotFound, b"\0")


class HistoryReadService:
    def __init__(self, space: AddressSpace, recorder: Recorder) -> None:
        self._space = space
        self._recorder = recorder

    async def read(
        self, call: Call, asked: ua.HistoryReadParameters
    ) -> Awaitable[ua.HistoryReadResponse]:
        check_count(asked.NodesToRead, limits.HISTORY_NODES)
        if encoding.timestamps_asked(asked.TimestampsToReturn) == encoding.NEITHER:
            raise Refused(Status.BadTimestampsToReturnInvalid)
        return self._results(call, asked)  # while the connection's other requests go on

    async def _results(self, call: Call, asked: ua.HistoryReadParameters) -> ua.HistoryReadResponse:
        results, user = [], call.session.user
        for wanted in asked.NodesToRead:
            try:
                results.append(await self._one(call, asked, wanted))
            except Refused as refusal:
                results.append(ua.HistoryReadResult(ua.StatusCode(refusal.status)))
        for index, wanted in enumerate(asked.NodesToRead if call.session.user is not user else ()):
            if not call.session.user.sees(self._space.scope(wanted.NodeId)):  # since a reload
                results[index] = ua.HistoryReadResult(ua.StatusCode(Status.BadUserAccessDenied))
        return ua.HistoryReadResponse(Results=results)

    async def _one(
        self, call: Call, asked: ua.HistoryReadParameters, wanted: ua.HistoryReadValueId
    ) -> ua.HistoryReadResult:
        points = call.session.history_reads
        node, details = self._space.get(wanted.NodeId), asked.HistoryReadDetails
        if not call.session.user.sees(node.scope):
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
    return encoding.data_value(value, status, row.time / SECOND, timestamps, row.time / SECOND)
