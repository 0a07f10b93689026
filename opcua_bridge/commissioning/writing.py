"""Sending checked writes in their order, to the device or through a running bridge.

Neighbours go together, so that a number in two raw words arrives whole. After a failure nothing
more is sent, since a recipe's last value may be the one that starts the machine.

The first write must be sent soon after the command began, and each later one soon after the step
before it. So nothing goes out when a bridge, or this command, wakes from a pause.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Sequence
from typing import TYPE_CHECKING, Any

from opcua_bridge.access.command_keys import command_user, readable_keys
from opcua_bridge.actions import trail
from opcua_bridge.actions.writes import (
    MOST_AT_ONCE,
    CheckedWrite,
    Outcome,
    in_doubt,
    outcomes_of,
    refused,
)
from opcua_bridge.commissioning.reach import stations_or_bridge
from opcua_bridge.config import Config
from opcua_bridge.model.errors import Failure
from opcua_bridge.model.reading import Quality
from opcua_bridge.model.station import LONGEST_WRITE_WAIT, Station
from opcua_bridge.system.privacy import account_name

if TYPE_CHECKING:
    from opcua_bridge.commissioning.running import Login, RunningBridge

NOT_SENT = refused(Quality.BadOperationAbandoned, "the command stopped before it")
_TOO_LATE = refused(Quality.BadTimeout, "the bridge or this command stood still for too long")
_UNANSWERED = in_doubt("the command ended before the answer came")

Run = list[int]  # the places of writes that go together


class Delivery:
    """`outcomes` has one for each write. It is true at every moment, even after a cancellation."""

    def __init__(
        self, config: Config, writes: Sequence[CheckedWrite], audit: Callable[[str], None]
    ) -> None:
        """`audit` is given a line for each write that no running bridge records."""
        self.outcomes = [NOT_SENT] * len(writes)
        self._config = config
        self._writes = writes
        self._audit = audit
        self._station_names = dict.fromkeys(write.station for write in writes)
        self._runs = _runs_of(config, writes)
        self._progressed_at = 0.0

    async def run(self, login: "Login | None") -> None:
        """Raises InputError or Failure if the stations cannot be reached."""
        self._progressed_at = asyncio.get_running_loop().time()
        async with contextlib.AsyncExitStack() as stack:
            try:
                async with asyncio.timeout(LONGEST_WRITE_WAIT):
                    target = await stack.enter_async_context(self._target(login))
            except TimeoutError:
                raise Failure(
                    "Nothing was written, since neither the port nor a running bridge answered "
                    f"within {LONGEST_WRITE_WAIT:g} s."
                ) from None
            if isinstance(target, dict):
                await self._send_directly(target)
            else:
                await self._send_through(target)

    @contextlib.asynccontextmanager
    async def _target(
        self, login: "Login | None"
    ) -> "AsyncIterator[dict[str, Station] | RunningBridge]":
        """A running bridge comes first, since it keeps the audit trail and may reopen its port."""
        config = self._config
        if not login and readable_keys(config.server.state_dir, config.path):
            from opcua_bridge.commissioning.running import at_command_port

            async with at_command_port(config) as bridge:
                if bridge and all(map(bridge.station, self._station_names)):
                    yield bridge
                    return
        async with stations_or_bridge(config, self._station_names, ["master"], login) as target:
            yield target

    async def _send_directly(self, stations: dict[str, Station]) -> None:
        for run in self._runs:
            if self._gives_up_at(run):
                return
            station = stations[self._writes[run[0]].station]
            changes = [self._writes[place].change for place in run]
            self._settle_all(run, _UNANSWERED)
            try:
                qualities = await station.write(changes, LONGEST_WRITE_WAIT - self._waited)
                self._settle(run, outcomes_of(station, qualities))
            finally:
                self._record(run)
            if not self._is_written(run):
                return
            self._note_progress()

    async def _send_through(self, bridge: "RunningBridge") -> None:
        """The bridge may run another version of the file, so it checks all before any is sent."""
        for name in self._station_names:
            bridge.require_station(name)
        if len(self._runs) > 1:
            for run in self._runs:
                if not await self._ticket_for(bridge, run):
                    return
                self._note_progress()
        for run in self._runs:
            # A ticket's time begins to run when it is given, so each run gets a new one.
            ticket = await self._ticket_for(bridge, run)
            if not ticket or self._gives_up_at(run):
                return
            await self._send_with(ticket, bridge, run)
            if not self._is_written(run):
                return
            self._note_progress()

    @property
    def _waited(self) -> float:
        return asyncio.get_running_loop().time() - self._progressed_at

    def _note_progress(self) -> None:
        """A step that has taken too long is no progress, and the next write is then too late."""
        if self._waited < LONGEST_WRITE_WAIT:
            self._progressed_at = asyncio.get_running_loop().time()

    def _gives_up_at(self, run: Run) -> bool:
        is_too_late = self._waited >= LONGEST_WRITE_WAIT
        if is_too_late:
            self._settle_all(run, _TOO_LATE)
        return is_too_late

    async def _ticket_for(self, bridge: "RunningBridge", run: Run) -> str | None:
        """Have the bridge check a run. Returns None if it refuses one of its writes."""
        answer = await bridge.post("check-write", self._request_for(run))
        for place, outcome in zip(run, _outcomes_in(answer), strict=True):
            if outcome.quality is not Quality.Good:
                self.outcomes[place] = outcome
        ticket: str | None = answer["ticket"]
        return ticket

    async def _send_with(self, ticket: str, bridge: "RunningBridge", run: Run) -> None:
        from opcua_bridge.commissioning.running import NoAnswer

        self._settle_all(run, _UNANSWERED)
        request = {**self._request_for(run), "ticket": ticket, "waited": self._waited}
        try:
            answer = await bridge.post("write", request)
        except NoAnswer:
            self._settle_all(run, in_doubt("no answer has come from the running bridge"))
        except Failure as refusal:
            reason = str(refusal).rstrip(". \n")
            self._settle_all(run, NOT_SENT._replace(reason=reason))
        else:
            self._settle(run, _outcomes_in(answer))

    def _request_for(self, run: Run) -> dict[str, Any]:
        writes = [self._writes[place] for place in run]
        station = writes[0].station
        catalog = self._config.catalogs[station]
        orders = [
            {"name": write.tag.name, "value": write.value, "layout": catalog.layout_of(write.tag)}
            for write in writes
        ]
        return {"station": station, "writes": orders}

    def _settle(self, run: Run, outcomes: Sequence[Outcome]) -> None:
        for place, outcome in zip(run, outcomes, strict=True):
            self.outcomes[place] = outcome

    def _settle_all(self, run: Run, outcome: Outcome) -> None:
        for place in run:
            self.outcomes[place] = outcome

    def _is_written(self, run: Run) -> bool:
        return all(self.outcomes[place].written for place in run)

    def _record(self, run: Run) -> None:
        for place in run:
            write = self._writes[place]
            message = trail.write_message(
                user=command_user(account_name()),
                peer="this machine",
                value=write.value,
                target=trail.node_id_of(write.name),
                status=self.outcomes[place].quality.name,
            )
            self._audit(message)


def _outcomes_in(answer: dict[str, Any]) -> list[Outcome]:
    return [
        Outcome(Quality[result["quality"]], result["written"], result["reason"])
        for result in answer["results"]
    ]


def _runs_of(config: Config, writes: Sequence[CheckedWrite]) -> list[Run]:
    """Gather the writes that follow each other in memory, up to as many words as a frame has."""
    most_words = {
        station.name: min(station.max_words, MOST_AT_ONCE)
        for line in config.lines
        for station in line.stations
    }
    runs: list[Run] = []
    for place, write in enumerate(writes):
        if runs and _follows(write, writes[place - 1]):
            words = _end_of(write) - writes[runs[-1][0]].change.start
            if words <= most_words[write.station]:
                runs[-1].append(place)
                continue
        runs.append([place])
    return runs


def _follows(write: CheckedWrite, previous: CheckedWrite) -> bool:
    """Whether both set whole words of one station, with no gap between them."""
    for change in (write.change, previous.change):
        if change.masks or change.rescaling:
            return False
    return write.station == previous.station and write.change.start == _end_of(previous)


def _end_of(write: CheckedWrite) -> int:
    return write.change.start + len(write.change.words)
