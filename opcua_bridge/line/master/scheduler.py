"""Which job gets a master line next."""

import logging
import math
from collections.abc import Mapping
from operator import attrgetter
from typing import NamedTuple

from opcua_bridge.line.master.planner import Block
from opcua_bridge.line.master.polls import Poll
from opcua_bridge.line.master.station import PolledStation
from opcua_bridge.line.master.writes import WriteFrame, WriteQueue
from opcua_bridge.model.station import LineHealth

log = logging.getLogger(__name__)

POLL_SHARE = 0.25  # seconds of credit that polls get for each second of writes and reads
CREDIT_DUE = 0.025  # so a burst of up to 100 ms goes through unbroken
EARLY = 0.1  # heartbeats this close go in one run, since waking the process costs more than one
RELIEVED = 0.9  # an overload is over below this load, so that one on the edge is logged once

_PROBE_AT = attrgetter("state.probe_at")


class Job(NamedTuple):
    station: PolledStation
    work: WriteFrame | Block | Poll | None  # a write, a client's read, a poll or a probe


class Scheduler:
    def __init__(
        self,
        name: str,
        health: LineHealth,
        stations: Mapping[int, PolledStation],
        writes: WriteQueue,
    ) -> None:
        self.stretch = 1.0  # by how much every interval is lengthened, to fit the line
        self.wake_at = 0.0  # when there will be work, after `next` has found none
        self._name = name
        self._health = health
        self._by_number = stations
        self._stations = list(stations.values())
        self._writes = writes
        self._poll_credit = 0.0
        self._reads_waited = self._probed_last = False

    def next(self, now: float) -> Job | None:
        """Writes, then reads that a client waits for, then probes and polls by deadline."""
        write, read = self._write(), self._read()
        if self._poll_credit < CREDIT_DUE and (urgent := write or read):
            return urgent
        if write and read:  # a flood of writes must not shut reads out either
            self._reads_waited = not self._reads_waited
            if self._reads_waited:
                return read
        routine = self._routine(now)
        if not routine:
            self._poll_credit = 0.0
        return routine or write or read

    def following(self, now: float) -> Job | None:
        """The job after the poll that is on the wire, unless a client is waiting for one."""
        self._probed_last = False
        return None if self._write() or self._read() else self._routine(now)

    def done(self, job: Job, seconds: float) -> None:
        if isinstance(job.work, WriteFrame | Block):
            self._poll_credit = min(self._poll_credit + seconds * POLL_SHARE, 4 * CREDIT_DUE)
        else:
            self._poll_credit = max(0.0, self._poll_credit - seconds)
        if isinstance(job.work, Block):  # stations take turns at being read
            self._stations.remove(job.station)
            self._stations.append(job.station)
        self._probed_last = job.work is None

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

    def _write(self) -> Job | None:
        for frame in self._writes.frames:
            if (station := self._by_number[frame.station]).state.online:
                return Job(station, frame)
        return None

    def _read(self) -> Job | None:
        for station in self._stations:
            if station.fetches and station.state.online:
                return Job(station, next(iter(station.fetches)))
        return None

    def _routine(self, now: float) -> Job | None:
        poll = self._poll(now)
        station = min(self._stations, key=_PROBE_AT)
        self.wake_at = min(self.wake_at, station.state.probe_at)
        early = EARLY if self._probed_last and station.state.online else 0.0
        if station.state.probe_at <= now + early and not (poll and self._probed_last):
            return Job(station, None)
        return poll

    def _poll(self, now: float) -> Job | None:
        best, best_rank, replan_at = None, (True, math.inf), math.inf
        for station in self._stations:
            if not (station.state.online and station.polls.active):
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
                    best, best_rank = Job(station, poll), rank
        early, self.wake_at = best_rank[0], min(best_rank[1], replan_at)
        return None if early and self.stretch == 1 else best  # an overloaded line never idles
