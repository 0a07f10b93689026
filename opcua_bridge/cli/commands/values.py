"""`read` and `watch`: the device, with no OPC UA client."""

import asyncio
import logging
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import typer

from opcua_bridge.cli import changes, logs, process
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
from opcua_bridge.model.codecs import NUMBER_TYPES
from opcua_bridge.model.errors import InputError
from opcua_bridge.model.pacing import together
from opcua_bridge.model.reading import Reading, Rejected, is_bad
from opcua_bridge.system.loop import run_loop

if TYPE_CHECKING:
    from opcua_bridge.commissioning.names import StationTag
    from opcua_bridge.config import Config

Names = Annotated[
    list[str], typer.Argument(metavar="NAME...", help="As in the NodeId: Press1.D0100.")
]


def read(
    config: ConfigFile,
    names: Names,
    as_type: Annotated[
        str | None,
        typer.Option("--as", metavar="TYPE", help="Show the words as this type, or all."),
    ] = None,
    as_json: Json = False,
    user: User = None,
) -> None:
    """Read tags, words or bits from the device.

    If a running bridge has the port, that bridge is asked.

    \b
    Examples:
      opcua-bridge read plant.yaml Press1.Temperature Press1.D0100 Press1.D0100.03
      opcua-bridge read plant.yaml Press1.D0200-D0219
      opcua-bridge read plant.yaml Press1.D0200 --as all
    """
    from opcua_bridge.commissioning.names import find_all
    from opcua_bridge.commissioning.readings import TagReader

    loaded = load(config)
    targets = find_all(loaded, names)
    if as_type:
        targets = _as_type(loaded, targets, as_type)

    reader = TagReader(loaded, targets, login_as(user), warn)
    with logs.logging_to_stderr(logging.ERROR):
        readings = run_loop(reader.read())
    results = zip(targets, readings, strict=True)
    with_type = bool(as_type)
    if as_json:
        print_json([_record(target, reading, with_type) for target, reading in results])
    else:
        print_table(_row(target, reading, with_type) for target, reading in results)
    bad = [is_bad(reading.quality) for reading in readings]
    failed = all(bad) if as_type == "all" else any(bad)  # Of all the types, most will not fit.
    if failed:
        raise typer.Exit(1)


def _as_type(config: "Config", targets: "list[StationTag]", typed: str) -> "list[StationTag]":
    """Make tags of another type at the same addresses. `all` leaves out what fits no frame."""
    from opcua_bridge.commissioning.names import retyped
    from opcua_bridge.config import fields
    from opcua_bridge.devices import device_for

    try:
        type_ = fields.keyword(("all", *NUMBER_TYPES, "string")).convert(typed)
    except ValueError as error:
        raise InputError(f"--as: {error}") from None
    stations = {station.name: station for line in config.lines for station in line.stations}
    readable = []
    for target in targets:
        bounds = device_for(stations[target.station]).bounds()
        for each in retyped(config, target, type_):
            try:
                bounds.check_span(each.tag.span)
            except Rejected as rejection:
                if type_ != "all":
                    raise InputError(f"{each} cannot be read as {type_}: {rejection}.") from None
            else:
                readable.append(each)
    if not readable:
        raise InputError(f"A {type_} there would reach past the last word.")
    return readable


def watch(
    config: ConfigFile,
    names: Names,
    count: Annotated[int | None, typer.Option(min=1, help="Stop after this many lines.")] = None,
    as_json: Json = False,
    user: User = None,
    only_changes: Annotated[
        bool,
        typer.Option("--changes", help="Show only changes, and mute what changes by itself."),
    ] = False,
    learn: Annotated[
        float,
        typer.Option(
            min=0, max=3600, metavar="SECONDS", help="With --changes: how long to learn that."
        ),
    ] = 5.0,
) -> None:
    """Print tags, words or bits each time they change, until Ctrl+C.

    If a running bridge has the port, that bridge is asked.

    \b
    Examples:
      opcua-bridge watch plant.yaml Press1.Temperature Press1.D0100.03
      opcua-bridge watch plant.yaml Meter1.Value --json --count 10
      opcua-bridge watch plant.yaml Press1.D0000-D9999 --changes
    """
    from opcua_bridge.commissioning.changes import ChangeFinder
    from opcua_bridge.commissioning.names import find_all
    from opcua_bridge.commissioning.readings import TagReader

    loaded = load(config)
    targets = find_all(loaded, names)
    reader = TagReader(loaded, targets, login_as(user), warn)

    finder = ChangeFinder(targets) if only_changes else None

    async def follow() -> None:
        # Each item prints one line. None means that a signal has asked us to stop.
        lines: asyncio.Queue[Callable[[], None] | None] = asyncio.Queue()
        process.stop_signal().add_done_callback(lambda _: lines.put_nowait(None))

        def take(target: "StationTag", reading: Reading) -> None:
            if not finder:
                lines.put_nowait(lambda: _print_change(target, reading, as_json))
                return
            change = finder.take(target, reading)
            if change:
                lines.put_nowait(lambda: changes.print_value_change(change, as_json))

        async def show() -> None:
            printed = 0
            while count is None or printed < count:
                print_line = await lines.get()
                if print_line is None:
                    return
                print_line()
                printed += 1

        work = [show(), reader.watch(take)]
        if finder:
            work.append(changes.guide(finder, learn))
        await together(*work)

    with logs.logging_to_stderr(logging.ERROR):
        run_loop(follow())


def _print_change(target: "StationTag", reading: Reading, as_json: bool) -> None:
    if as_json:
        print_json(_record(target, reading), indent=None)
    else:
        time_of_day = local_time(reading.time).time().isoformat(timespec="milliseconds")
        print_table([[time_of_day, *_row(target, reading)]])


def _row(target: "StationTag", reading: Reading, with_type: bool = False) -> list[object]:
    type_ = target.tag.codec if with_type else None  # The table leaves out an empty column.
    return [target, type_, target.tag.shown(reading.value), reading.quality.name]


def _record(target: "StationTag", reading: Reading, with_type: bool = False) -> dict[str, Any]:
    tag = target.tag
    value = tag.plain(reading.value)
    record = {"name": str(target), "value": value, "unit": tag.unit}
    if tag.states:
        record["state"] = tag.state(value)
    record["quality"] = reading.quality.name
    record["time"] = local_time(reading.time).isoformat(timespec="milliseconds")
    if with_type:
        record["as"] = str(tag.codec)
    return record
