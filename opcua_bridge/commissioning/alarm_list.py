"""The alarms of a running bridge, for `alarms` and `ack`."""

import contextlib
from collections.abc import AsyncIterator, Sequence
from typing import Any

from opcua_bridge.actions.writes import MOST_AT_ONCE
from opcua_bridge.commissioning.names import plain_name
from opcua_bridge.commissioning.reach import how_to_reach
from opcua_bridge.commissioning.running import Login, RunningBridge, running_bridge
from opcua_bridge.config import Config
from opcua_bridge.config.problems import closest
from opcua_bridge.model.catalog import OFFLINE_ALARM
from opcua_bridge.model.errors import Failure, InputError

ROWS_AT_ONCE = 1000

Row = dict[str, Any]  # as /api/alarms has it


@contextlib.asynccontextmanager
async def bridge_with_alarms(config: Config, login: Login | None) -> AsyncIterator[RunningBridge]:
    """Raises Failure if none runs, since stored alarms would say nothing of the present."""
    async with running_bridge(config, login) as bridge:
        if not bridge:
            raise Failure(
                f"No running bridge was found, and only that has alarms. {how_to_reach(config)}"
            )
        yield bridge


async def alarms_of(bridge: RunningBridge, show: str) -> list[Row]:
    rows: dict[str, Row] = {}  # The list may shift between two pages.
    start = 0
    while True:
        page = await bridge.get("alarms", show=show, start=str(start), count=str(ROWS_AT_ONCE))
        rows |= {row["name"]: row for row in page["rows"]}
        start += ROWS_AT_ONCE
        if start >= page["total"]:
            return list(rows.values())


def find_alarms(config: Config, rows: Sequence[Row], names: Sequence[str]) -> list[Row]:
    """Look up each alarm by its own name or its tag's. Raises InputError.

    A station's name stands for its offline alarm, and the name of a sole station may be left out.
    """
    by_name = {row["name"]: row for row in rows}
    found = {}
    for typed in names:
        known = [name for name in _spellings(config, typed) if name in by_name]
        if not known:
            likely = closest(f"{typed}.Alarm", by_name)
            hint = f"did you mean {likely}?" if likely else "`alarms --all` lists them"
            raise InputError(f"{typed}: the running bridge has no such alarm; {hint}")
        found[known[0]] = by_name[known[0]]
    return list(found.values())


def _spellings(config: Config, typed: str) -> list[str]:
    name = plain_name(typed)
    spellings = [name, f"{name}.Alarm", f"{name}.{OFFLINE_ALARM}"]
    if len(config.catalogs) == 1:
        (station,) = config.catalogs
        spellings += [f"{station}.{name}", f"{station}.{name}.Alarm"]
    return spellings


async def acknowledge(bridge: RunningBridge, rows: Sequence[Row], comment: str) -> list[Row]:
    """Acknowledge the occurrences that these rows show. Returns a result for each."""
    results = []
    for start in range(0, len(rows), MOST_AT_ONCE):
        some = rows[start : start + MOST_AT_ONCE]
        alarms = [{"name": row["name"], "event": row["event"]} for row in some]
        answer = await bridge.post("acknowledge", {"alarms": alarms, "comment": comment})
        results += answer["results"]
    return results
