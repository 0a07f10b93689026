"""The Read service."""

import asyncio
import contextlib
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from asyncua import ua

from opcua_bridge.config.settings import Access, User
from opcua_bridge.model.pacing import paced
from opcua_bridge.model.reading import Quality, Sample, Span
from opcua_bridge.model.station import Station
from opcua_bridge.model.tag import Tag
from opcua_bridge.ua import limits
from opcua_bridge.ua.nodes import Attribute, Node
from opcua_bridge.ua.ranges import IndexRange, parse_range, select
from opcua_bridge.ua.session import Call
from opcua_bridge.ua.space import AddressSpace
from opcua_bridge.ua.stack import encoding
from opcua_bridge.ua.status import Refused, Status, check_count


class _FromDevice(NamedTuple):
    station: Station
    tag: Tag
    ranges: IndexRange


def readable(space: AddressSpace, wanted: Any, user: User) -> Node:
    """The node of a ReadValueId, if this user may read that of it."""
    node, value = space.get(wanted.NodeId), wanted.AttributeId == Attribute.Value
    if value and not user.may(Access.read, node.station):
        raise Refused(Status.BadUserAccessDenied)
    held = None if value and node.tag else node.attribute(wanted.AttributeId, user)
    if name := wanted.DataEncoding.Name:
        if not (value and held and held.kind == "ExtensionObject"):
            raise Refused(Status.BadDataEncodingInvalid)
        if name != "Default Binary":
            raise Refused(Status.BadDataEncodingUnsupported)
    return node


def check_timestamps(timestamps: int) -> int:
    if timestamps > encoding.NEITHER:
        raise Refused(Status.BadTimestampsToReturnInvalid)
    return int(timestamps)


def timestamps_for(attribute: int, asked: int) -> int:
    """Only a value has a source timestamp."""
    if attribute == Attribute.Value:
        return asked
    return encoding.SERVER if asked in (encoding.SERVER, encoding.BOTH) else encoding.NEITHER


def encode(kind: str, value: Any, ranges: IndexRange, status: int) -> tuple[bytes, int]:
    """A Variant and its status. A value that cannot be sent spoils nothing but itself."""
    try:
        return encoding.variant(kind, select(value, ranges) if ranges else value), status
    except Refused as refusal:
        return b"\0", refusal.status
    except Exception:
        return b"\0", Status.BadEncodingError


class Reads:
    def __init__(self, space: AddressSpace) -> None:
        self._space = space

    async def read(self, call: Call) -> Any:
        asked, user = call.parameters, call.session.user
        check_count(asked.NodesToRead, limits.OPERATIONS)
        timestamps = check_timestamps(asked.TimestampsToReturn)
        if not asked.MaxAge >= 0:
            raise Refused(Status.BadMaxAgeInvalid)
        results = [self._one(wanted, user, timestamps) async for wanted in paced(asked.NodesToRead)]
        if all(isinstance(result, bytes) for result in results):
            return ua.ReadResponse(Results=results)
        return self._from_devices(call, results, timestamps)

    def _one(self, wanted: Any, user: User, timestamps: int) -> bytes | _FromDevice:
        try:
            ranges = parse_range(wanted.IndexRange)
            node = readable(self._space, wanted, user)
            if node.tag and node.station and wanted.AttributeId == Attribute.Value:
                return _FromDevice(
                    self._space.plant.stations[node.station].station, node.tag, ranges
                )
            value, status = encode(*node.attribute(wanted.AttributeId, user), ranges, Status.Good)
        except Refused as refusal:
            value, status = b"\0", refusal.status
        return encoding.data_value(
            value, status, time.time(), timestamps_for(wanted.AttributeId, timestamps)
        )

    async def _from_devices(
        self, call: Call, results: list[bytes | _FromDevice], timestamps: int
    ) -> Any:
        wanted: dict[Station, dict[Span, Sample]] = {}
        late = Sample((), Quality.BadTimeout, time.time())
        for result in results:
            if isinstance(result, _FromDevice):
                wanted.setdefault(result.station, {})[result.tag.span] = late

        async def fetch(station: Station, samples: dict[Span, Sample]) -> None:
            spans = list(samples)
            found = await station.read(spans, call.parameters.MaxAge / 1000)
            samples.update(zip(spans, found, strict=True))

        # Whatever the TimeoutHint: some clients wait longer than they say, and it harms nothing.
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(limits.LONGEST_READ_WAIT):
                await asyncio.gather(*(fetch(*each) for each in wanted.items()))

        def values() -> Iterator[bytes]:
            for result in results:
                if isinstance(result, _FromDevice):
                    station, tag, ranges = result
                    value, quality, when = tag.decode(wanted[station][tag.span])
                    variant, status = encode(tag.codec.kind, value, ranges, quality)
                    yield encoding.data_value(variant, status, when, timestamps)
                else:
                    yield result

        return ua.ReadResponse(Results=values())
