"""Whose turn it is on a master line."""

import logging
import math
from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

from opcua_bridge.line.planner import Block
from opcua_bridge.line.polled import PolledStation, WriteQueue
from opcua_bridge.line.polls import Poll
from opcua_bridge.line.writes import WriteFrame
from opcua_bridge.model.station import LineHealth

log = logging.getLogger(__name__)

POLL_SHARE = 0.25  # seconds that polls are owed for each second of writes and reads
MOST_OWED = 0.025  # so a burst of up to 100 ms goes through unbroken
RELIEVED = 0.9  # an overload is over below this load, so that one on the edge is logged once

_PROBE_AT = attrgetter("contact.probe_at")


class Turn(NamedTuple):
    station: PolledStation
    work: WriteFrame | Block | Poll | None  # a write, a client's read, a poll or a probe


class Turns:
    def __init__(
        self, name: str, health: LineHealth, stations: Sequence[PolledStation], writes: WriteQueue
    ) -> None:
        self.stretch = 1.0  # by how much every interval is lengthened, to fit the line
        self.wake_at = 0.0  # when there will be work, after `next` has found none
        self._name = name
        self._health = health
        self._stations = list(stations)
        self._writes = writes
        self._owed = 0.0
        self._reads_waited = self._probed_last = False

    def next(self, now: float) -> Turn | None:
        """Writes, then reads that a client waits for, then probes and polls by deadline."""
        self._health.writes_waiting = len(self._writes)
        write, read = self._write(), self._read()
        if self._owed < MOST_OWED and (urgent := write or read):
            return urgent
        if write and read:  # a flood of writes must not shut reads out either
            self._reads_waited = not self._reads_waited
            if self._reads_waited:
                return read
        routine = self._routine(now)
        if not routine:
            self._owed = 0.0
        return routine or write or read

    def following(self, now: float) -> Turn | None:
        """The turn after the poll that is on the wire, unless a client is waiting for one."""
        self._probed_last = False
        return None if self._write() or self._read() else self._routine(now)

    def taken(self, turn: Turn, seconds: float) -> None:
        if isinstance(turn.work, WriteFrame | Block):
            self._owed = min(self._owed + seconds * POLL_SHARE, 4 * MOST_OWED)
        else:
            self._owed = max(0.0, self._owed - seconds)
        if isinstance(turn.work, Block):  # stations take turns at being read
            self._stations.remove(turn.station)
            self._stations.append(turn.station)
        self._probed_last = turn.work is None

    def weigh(self) -> None:
        """Compare what is asked of the line with what it can carry."""
        needs = [
            s.polls.needs(s.costs) for s in self._stations if s.polls.active and s.health.connected
        ]
        load = sum(share for _, share in needs)
        self._health.cycle_time = sum(seconds for seconds, _ in needs)
        self.stretch = max(1.0, load)
        if load > 1 and not self._health.overloaded:
            log.warning(
                "%s is overloaded: clients ask for more than the wire carries, so all polls slow "
                "down in proportion. Ask for longer intervals, or raise the baud rate.",
                self._name,
            )
        self._health.overloaded = load > (RELIEVED if self._health.overloaded else 1)

    def _write(self) -> Turn | None:
        for frame, station in self._writes.items():
            if station.contact.trusted:
                return Turn(station, frame)
        return None

    def _read(self) -> Turn | None:
        for station in self._stations:
            if station.fetches and station.contact.trusted:
                return Turn(station, next(iter(station.fetches)))
        return None

    def _routine(self, now: float) -> Turn | None:
        poll = self._poll(now)
        station = min(self._stations, key=_PROBE_AT)
        self.wake_at = min(self.wake_at, station.contact.probe_at)
        if station.contact.probe_at <= now and not (poll and self._probed_last):
            return Turn(station, None)
        return poll

    def _poll(self, now: float) -> Turn | None:
        best, best_rank, replan_at = None, (True, math.inf), math.inf
        for station in self._stations:
            if not (station.contact.trusted and station.polls.active):
                continue
            if station.polls.outdated and now < station.polls.replan_at:
                replan_at = min(replan_at, station.polls.replan_at)
            elif station.polls.outdated:
                station.replan(now)
                self.weigh()
            for poll in station.polls.heads():
                early = poll.due > now
                rank = early, poll.due + (0 if early else poll.urgency * self.stretch)
                resting = early and poll.block in station.tries
                if rank < best_rank and not (resting and self.stretch > 1):
                    best, best_rank = Turn(station, poll), rank
        early, self.wake_at = best_rank[0], min(best_rank[1], replan_at)
        return None if early and self.stretch == 1 else best  # an overloaded line never idles
