"""Where a running bridge takes writes and acknowledgements that do not come by OPC UA.

They pass the same checks as a client's, and enter the same audit trail.
"""

import asyncio
import secrets
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from opcua_bridge.access.users import User
from opcua_bridge.actions import trail
from opcua_bridge.actions.writes import (
    CheckedWrite,
    Outcome,
    check_write,
    in_doubt,
    outcomes_of,
    refused,
)
from opcua_bridge.model.events import MOST_COMMENT_CHARACTERS, AlarmRefusal, Written
from opcua_bridge.model.plant import Plant
from opcua_bridge.model.reading import GOOD, Quality, Rejected
from opcua_bridge.model.station import LONGEST_WRITE_WAIT

_NOT_SENT = refused(Quality.BadOperationAbandoned, "another value did not pass its check")
_WOULD_BE_SENT = Outcome(GOOD, written=False)
_TOO_LATE = refused(Quality.BadTimeout, "the request reached the bridge too late")
_WITHDRAWN = in_doubt("it was withdrawn while it waited")


class Person(NamedTuple):
    user: Callable[[], User]  # It gives the rights of this moment, which a reload may change.
    peer: str


class WriteOrder(NamedTuple):
    name: str  # as in the NodeId, after the station's name
    value: object  # as typed, or from JSON
    layout: str | None = None  # what the sender takes the tag to be


@dataclass(slots=True)
class Attempt:
    order: WriteOrder
    checked: CheckedWrite | None  # None if it has failed its check.
    outcome: Outcome
    was_queued: bool = False


class _Waiting(NamedTuple):
    person: Person
    station: str


class Desk:
    def __init__(self, plant: Plant, audit: trail.Trail) -> None:
        self._plant = plant
        self._audit = audit
        self._waiting: dict[asyncio.Future[list[Quality]], _Waiting] = {}

    def check(self, person: Person, station: str, orders: Sequence[WriteOrder]) -> list[Attempt]:
        """Say of each write whether it would be accepted. Nothing is sent.

        A refusal ends the attempt, so it is recorded here.
        """
        user = person.user()
        attempts = [self._attempt(user, station, order) for order in orders]
        for attempt in attempts:
            if attempt.checked:
                attempt.outcome = _WOULD_BE_SENT
            else:
                self._record(user, person.peer, station, attempt)
        return attempts

    async def write(
        self, person: Person, station: str, orders: Sequence[WriteOrder], began: float
    ) -> list[Attempt]:
        """Send all of the writes in their order, or none if one of them fails its check.

        `began` is a time on the loop's clock before which the person cannot have asked. The wait
        is counted from then. Cancelling this withdraws what has not been sent.
        """
        user = person.user()
        attempts = [self._attempt(user, station, order) for order in orders]
        try:
            if all(attempt.checked for attempt in attempts):
                await self._send(person, station, attempts, self._time_left(began))
        finally:
            for attempt in attempts:
                self._record(user, person.peer, station, attempt)
        return attempts

    def withdraw_forbidden_writes(self) -> None:
        """Cancel the queued writes for which a reload has taken the right away."""
        for answer, waiting in self._waiting.items():
            if not waiting.person.user().may_write(waiting.station):
                answer.cancel()

    async def acknowledge(self, person: Person, alarm: str, event_id: bytes, comment: str) -> str:
        """Acknowledge the occurrence that has this event. Returns the name of the status."""
        user = person.user()
        status = "Good"
        try:
            await self._acknowledge(user, alarm, event_id, comment)
        except AlarmRefusal as refusal:
            status = str(refusal)
        acknowledgement = trail.Acknowledgement(
            alarm=alarm[: trail.LONGEST_NODE_ID],
            event_id=event_id,
            comment=comment,
            user=str(user),
            peer=person.peer,
            status=status,
        )
        self._audit.person_acknowledged(acknowledgement)
        return status

    async def _acknowledge(self, user: User, alarm: str, event_id: bytes, comment: str) -> None:
        state = self._plant.alarms.get(alarm)
        control = self._plant.alarm_control
        if not (state and control):
            raise AlarmRefusal("BadNodeIdUnknown")
        if not user.may_write(state.station):
            raise AlarmRefusal("BadUserAccessDenied")
        if len(comment) > MOST_COMMENT_CHARACTERS:
            raise AlarmRefusal("BadInvalidArgument")
        await control.acknowledge(alarm, str(user), event_id.hex(), comment)

    def _attempt(self, user: User, station: str, order: WriteOrder) -> Attempt:
        try:
            checked = self._checked(user, station, order)
        except Rejected as rejection:
            outcome = refused(rejection.quality, str(rejection))
            return Attempt(order, checked=None, outcome=outcome)
        return Attempt(order, checked=checked, outcome=_NOT_SENT)

    def _checked(self, user: User, station: str, order: WriteOrder) -> CheckedWrite:
        entry = self._plant.stations.get(station)
        tag = entry.catalog.find(order.name) if entry else None
        if not (entry and tag):
            raise Rejected(Quality.BadNodeIdUnknown, "the running bridge has no such tag")
        if not tag.writable:
            raise Rejected(Quality.BadNotWritable, "the running bridge has it as read-only")
        if not user.may_write(station):
            raise Rejected(Quality.BadUserAccessDenied, f"{user} may not write to {station}")
        layout = entry.catalog.layout_of(tag)
        if order.layout not in (None, layout):
            reason = f"the running bridge has it as {layout}, and not as {order.layout}"
            raise Rejected(Quality.BadConfigurationError, reason)
        return check_write(station, tag, order.value)

    def _time_left(self, began: float) -> float:
        if self._plant.clock.lost_since(began):
            return 0.0
        return began + LONGEST_WRITE_WAIT - asyncio.get_running_loop().time()

    async def _send(
        self, person: Person, name: str, attempts: list[Attempt], timeout: float
    ) -> None:
        if timeout <= 0:
            for attempt in attempts:
                attempt.outcome = _TOO_LATE
            return
        for attempt in attempts:
            attempt.was_queued = True
            attempt.outcome = _WITHDRAWN  # This stands unless the station answers.
        station = self._plant.stations[name].station
        changes = [attempt.checked.change for attempt in attempts if attempt.checked]
        answer = station.write(changes, timeout)
        self._waiting[answer] = _Waiting(person, name)
        try:
            await asyncio.wait([answer])
        finally:
            del self._waiting[answer]
            answer.cancel()
            if not answer.cancelled():
                outcomes = outcomes_of(station, answer.result())
                for attempt, outcome in zip(attempts, outcomes, strict=True):
                    attempt.outcome = outcome

    def _record(self, user: User, peer: str, station: str, attempt: Attempt) -> None:
        name = f"{station}.{attempt.order.name}"
        checked = attempt.checked
        quality = attempt.outcome.quality
        message = trail.write_message(
            user=str(user),
            peer=peer,
            value=checked.value if checked else attempt.order.value,
            target=trail.node_id_of(name),
            status=quality.name,
        )
        written = Written(
            id=secrets.token_hex(16),
            time=time.time(),
            station=station,
            name=name[: trail.LONGEST_NODE_ID],
            user=str(user),
            kind=checked.tag.codec.kind if checked else "Null",
            value=checked.value if checked else None,
            status=int(quality),
            message=message,
        )
        self._audit.person_wrote(written, accepted=attempt.was_queued)
