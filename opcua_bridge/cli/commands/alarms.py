"""`alarms` and `ack`: the alarms of a running bridge."""

from typing import Annotated, Any

import typer

from opcua_bridge.cli.output import (
    ConfigFile,
    Json,
    User,
    load,
    local_time,
    login_as,
    print_json,
    print_table,
    warn,
)
from opcua_bridge.model.errors import InputError
from opcua_bridge.model.events import MOST_COMMENT_CHARACTERS
from opcua_bridge.system.loop import run_loop

_HEADINGS = ["Since", "State", "Alarm", "Value now", "Limit", "Message", "Comment"]
# Either way it needs no more acknowledging, which is what the user wanted.
_DONE = ("Good", "BadConditionBranchAlreadyAcked")


def alarms(
    config: ConfigFile,
    every: Annotated[
        bool, typer.Option("--all", help="Also list those that are normal or disabled.")
    ] = False,
    as_json: Json = False,
    user: User = None,
) -> None:
    """List the running bridge's alarms that are active or not yet acknowledged.

    \b
    Examples:
      opcua-bridge alarms plant.yaml
      opcua-bridge alarms plant.yaml --all --json
    """
    from opcua_bridge.commissioning.alarm_list import alarms_of, bridge_with_alarms

    loaded = load(config)

    async def ask() -> tuple[list[dict[str, Any]], dict[str, int] | None]:
        async with bridge_with_alarms(loaded, login_as(user)) as bridge:
            rows = await alarms_of(bridge, show="all" if every else "listed")
            return rows, bridge.status["alarms"]

    rows, counts = run_loop(ask())
    if as_json:
        print_json([_record(row) for row in rows])
    elif rows:
        print_table([_HEADINGS, *map(_cells, rows)])
    elif counts:
        warn("No alarm is active or unacknowledged.")
    else:
        warn("The running bridge has no alarms. A tag gets one with the key `alarm`.")
    if counts and counts["disabled"] and not every:
        warn(f"Disabled alarms, which --all lists: {counts['disabled']}.")


def _cells(row: dict[str, Any]) -> list[object]:
    since = f"{local_time(row['since']):%Y-%m-%d %H:%M:%S}" if row["since"] else "-"
    value = row["value"] or "-"
    if row["quality"] != "Good":
        value += f" ({row['quality']})"
    limit = row["limit"] or "-"
    return [since, _state(row), row["name"], value, limit, row["message"], row["comment"]]


def _state(row: dict[str, Any]) -> str:
    if not row["enabled"]:
        return "disabled"
    if row["acknowledged"]:
        return "active, acknowledged" if row["active"] else "inactive"
    return "active, unacknowledged" if row["active"] else "cleared, unacknowledged"


def _record(row: dict[str, Any]) -> dict[str, Any]:
    """Times are given as `read --json` gives them."""
    record = dict(row)
    for key in ("since", "time"):
        record[key] = local_time(row[key]).isoformat(timespec="milliseconds") if row[key] else None
    return record


def ack(
    config: ConfigFile,
    names: Annotated[
        list[str] | None,
        typer.Argument(metavar="NAME...", help="The alarm or its tag: Press1.Heat."),
    ] = None,
    every: Annotated[
        bool, typer.Option("--all", help="Acknowledge every alarm that waits for it.")
    ] = False,
    comment: Annotated[str, typer.Option(help="A note that stays with the alarm.")] = "",
    as_json: Json = False,
    user: User = None,
) -> None:
    """Acknowledge alarms of the running bridge.

    \b
    Examples:
      opcua-bridge ack plant.yaml Press1.Heat
      opcua-bridge ack plant.yaml --all --comment "The fan is on again"
    """
    from opcua_bridge.commissioning import alarm_list

    if (names and every) or not (names or every):
        raise InputError("Give either the names of alarms, or --all.")
    if len(comment) > MOST_COMMENT_CHARACTERS:
        raise InputError(f"--comment takes up to {MOST_COMMENT_CHARACTERS:,} characters.")
    loaded = load(config)

    async def ask() -> list[dict[str, Any]]:
        async with alarm_list.bridge_with_alarms(loaded, login_as(user)) as bridge:
            rows = await alarm_list.alarms_of(bridge, show="unacknowledged" if every else "all")
            if names:
                rows = alarm_list.find_alarms(loaded, rows, names)
            return await alarm_list.acknowledge(bridge, rows, comment)

    results = run_loop(ask())
    if as_json:
        print_json(results)
    elif results:
        print_table([result["name"], result["reason"] or "acknowledged"] for result in results)
    else:
        warn("No alarm waits to be acknowledged.")
    if any(result["quality"] not in _DONE for result in results):
        raise typer.Exit(1)
