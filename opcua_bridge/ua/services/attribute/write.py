"""The Write service, and the record of every attempt.

Each operation is checked and encoded first. Those that pass are queued on their stations, with
the time that the client will still wait: a write must not reach a machine after its sender has
given up. The response follows when every station has answered.
"""

import asyncio
import itertools
import math
import struct
from collections.abc import Awaitable
from dataclasses import dataclass
from typing import Any, NamedTuple

from asyncua import ua

from opcua_bridge.access.users import CLIENTS, User
from opcua_bridge.model.codecs import FLOAT_KINDS
from opcua_bridge.model.pacing import paced
from opcua_bridge.model.reading import Change, Quality, Rejected
from opcua_bridge.model.station import LONGEST_WRITE_WAIT, Station
from opcua_bridge.model.tag import Tag
from opcua_bridge.ua import limits, transit
from opcua_bridge.ua.audit import Audit
from opcua_bridge.ua.session import Request, Session
from opcua_bridge.ua.space.address_space import AddressSpace
from opcua_bridge.ua.space.index_range import IndexRange, parse_range
from opcua_bridge.ua.space.node import Attribute
from opcua_bridge.ua.space.plant import DeviceVariable
from opcua_bridge.ua.status import Refused, Status, check_count

# This many seconds after the process was frozen, all that waited in the sockets has been read.
SOCKETS_DRAINED = 0.25

_NUMBERS = range(ua.VariantType.SByte, ua.VariantType.Double + 1)


@dataclass(slots=True)
class _Attempt:
    """One operation of a request. It has a station and a change if it has passed the checks."""

    write: ua.WriteValue
    station: Station | None = None
    change: Change | None = None
    status: int = Status.BadTimeout  # This stands if it is too late to send, or is withdrawn.


class _Batch(NamedTuple):
    """Consecutive attempts that were queued together on one station."""

    attempts: list[_Attempt]
    outcome: asyncio.Future[list[Quality]]


class WriteService:
    def __init__(self, space: AddressSpace, audit: Audit, convert: bool) -> None:
        self.convert = convert  # A number of another type is taken, if it converts exactly.
        self._space = space
        self._audit = audit
        self._recording: set[asyncio.Task[None]] = set()

    async def write(
        self, request: Request, parameters: ua.WriteParameters
    ) -> Awaitable[ua.WriteResponse]:
        """Check and queue the writes. Return what to await for the response.

        They are queued before the connection's next request is looked at, which keeps their order.
        """
        check_count(parameters.NodesToWrite, limits.OPERATIONS)
        session = request.session
        user = session.user
        attempts = [self._check(write, user) async for write in paced(parameters.NodesToWrite)]
        # The client may have hung up behind this request. One turn of the loop shows that.
        await asyncio.sleep(0)
        timeout = self._time_left(request)
        batches = _queue(session, attempts, timeout) if timeout > 0 else []
        if session.user is not user:  # A reload came while they were being checked.
            session.withdraw_forbidden_writes()
        response = self._response(request, user, attempts, batches)
        if request.network_delay > transit.LATE and not batches:
            return _after_a_pause(response)
        return response

    async def recorded(self) -> None:
        """Wait until every finished write has been logged and handed to history."""
        await asyncio.gather(*self._recording)

    def _time_left(self, request: Request) -> float:
        """Return how much longer the client will wait for this request, as best we can tell."""
        if request.session.closed or request.channel.closed:
            return 0.0
        waited_before_arrival = request.network_delay
        loss = self._space.plant.clock.lost_since(request.arrived_at - SOCKETS_DRAINED)
        if loss:  # The request may have lain in the socket for all of that time.
            waited_before_arrival = max(request.network_delay, request.arrived_at - loss.began)
        return request.time_left(LONGEST_WRITE_WAIT) - waited_before_arrival

    def _response(
        self, request: Request, user: User, attempts: list[_Attempt], batches: list[_Batch]
    ) -> asyncio.Future[ua.WriteResponse]:
        """Return a future for the response. Cancelling it withdraws what has not been sent.

        The attempts are recorded either way. This is done with callbacks, since a task that is
        cancelled before its first step would run no code at all.
        """
        response: asyncio.Future[ua.WriteResponse] = asyncio.get_running_loop().create_future()
        outcomes = asyncio.gather(*(batch.outcome for batch in batches), return_exceptions=True)
        response.add_done_callback(lambda _: outcomes.cancel())

        def settle(_: object) -> None:
            outcomes.exception()  # A cancelled gather holds one, and asyncio logs it if unread.
            for batch in batches:
                _take_outcome(batch)
            if not response.done():
                results = [ua.StatusCode(attempt.status) for attempt in attempts]
                response.set_result(ua.WriteResponse(Results=results))
            task = asyncio.create_task(self._record(request, user, attempts))
            self._recording.add(task)
            task.add_done_callback(self._recording.discard)

        outcomes.add_done_callback(settle)
        return response

    def _check(self, write: ua.WriteValue, user: User) -> _Attempt:
        """Return an attempt that either is ready to be queued, or has its Bad status."""
        try:
            variable = self._writable_variable(write, user)
            status = write.Value.StatusCode
            if status and status.value != Status.Good:  # A device cannot store a quality.
                raise Refused(Status.BadWriteNotSupported)
            variant = write.Value.Value or ua.Variant()
            change = self._change(variable.tag, variant, parse_range(write.IndexRange))
        except Refused as refusal:
            return _Attempt(write, status=refusal.status)
        except Rejected as rejection:
            return _Attempt(write, status=rejection.quality)
        return _Attempt(write, station=variable.station, change=change)

    def _writable_variable(self, write: ua.WriteValue, user: User) -> DeviceVariable:
        is_value = write.AttributeId == Attribute.Value
        variable = self._space.device_variable(write.NodeId) if is_value else None
        if variable is None:
            # A node or an attribute that does not exist is refused as such by these two calls.
            node = self._space.get(write.NodeId)
            if not is_value or node.node_class != ua.NodeClass.Variable:
                node.attribute(write.AttributeId, user)
            raise Refused(Status.BadNotWritable)
        if not variable.tag.writable:
            raise Refused(Status.BadNotWritable)
        if not user.may_write(variable.scope.station):
            raise Refused(Status.BadUserAccessDenied)
        return variable

    def _change(self, tag: Tag, variant: ua.Variant, ranges: IndexRange) -> Change:
        """Check a value against its tag, and encode it. Return the words to write."""
        elements = _elements_to_write(tag, ranges)
        values = self._values(tag, variant)
        if len(values) != len(elements):
            raise Refused(Status.BadIndexRangeDataMismatch if ranges else Status.BadTypeMismatch)
        return tag.encode(values, elements.start)

    def _values(self, tag: Tag, variant: ua.Variant) -> list[Any]:
        """Return a Variant's elements in the tag's type. A scalar gives a list of one."""
        tag_is_array = bool(tag.codec.count)
        is_matrix = variant.Dimensions is not None and len(variant.Dimensions) > 1
        values: list[Any] | None = variant.Value if variant.is_array else [variant.Value]
        if variant.is_array != tag_is_array or is_matrix or values is None:
            raise Refused(Status.BadTypeMismatch)
        kind = tag.codec.kind
        if variant.VariantType.name != kind:
            are_numbers = variant.VariantType.value in _NUMBERS and ua.VariantType[kind] in _NUMBERS
            if not (self.convert and are_numbers):
                raise Refused(Status.BadTypeMismatch)
            return [_convert_exactly(value, kind) for value in values]
        if kind == "String":
            return ["" if text is None else text for text in values]
        return values

    async def _record(self, request: Request, user: User, attempts: list[_Attempt]) -> None:
        async for attempt in paced(attempts):
            scope = self._space.scope(attempt.write.NodeId)
            if scope.station not in self._space.plant.stations:
                scope = CLIENTS
            self._audit.wrote(
                request,
                user,
                attempt.write,
                scope=scope,
                status=attempt.status,
                accepted=attempt.station is not None,
            )


def _queue(session: Session, attempts: list[_Attempt], timeout: float) -> list[_Batch]:
    """Queue the attempts that have passed the checks, in their order. Return their batches."""
    batches = []
    accepted = [attempt for attempt in attempts if attempt.station]
    for station, run in itertools.groupby(accepted, key=lambda attempt: attempt.station):
        assert station
        together = list(run)
        changes = [attempt.change for attempt in together if attempt.change]
        outcome = station.write(changes, timeout)
        session.writes[outcome] = station.settings.name
        outcome.add_done_callback(session.writes.pop)
        batches.append(_Batch(together, outcome))
    return batches


def _take_outcome(batch: _Batch) -> None:
    if batch.outcome.cancelled():
        return
    for attempt, quality in zip(batch.attempts, batch.outcome.result(), strict=True):
        attempt.status = quality


async def _after_a_pause(response: asyncio.Future[ua.WriteResponse]) -> ua.WriteResponse:
    """Delay the refusal of a write that seemed to come too late.

    Perhaps the client's clock was only set back. If it tries again after this pause, `transit.py`
    sees the same offset hold steady, and that write is served.
    """
    await asyncio.sleep(transit.STEADY)
    return await response


def _elements_to_write(tag: Tag, ranges: IndexRange) -> range:
    """Return the indexes of the elements that a write replaces. A scalar is its own element 0."""
    count = tag.codec.count
    if not ranges:
        return range(count) if count else range(1)
    dimensions = 1 if count else 0
    if len(ranges) > dimensions and tag.codec.kind == "String":
        raise Refused(Status.BadWriteNotSupported)  # It would change a part of a text.
    part = ranges[0]
    if len(ranges) > dimensions or part.stop > count:
        raise Refused(Status.BadIndexRangeNoData)
    return range(part.start, part.stop)


def _convert_exactly(value: float, kind: str) -> float:
    """Convert a number to another built-in type. Refuse it if that would change its value."""
    if not math.isfinite(value):
        raise Refused(Status.BadOutOfRange)
    converted = float(value) if kind in FLOAT_KINDS else int(value)
    if kind == "Float":
        try:
            (converted,) = struct.unpack("<f", struct.pack("<f", converted))
        except OverflowError:
            raise Refused(Status.BadOutOfRange) from None
    if converted != value:
        raise Refused(Status.BadTypeMismatch)
    return converted
