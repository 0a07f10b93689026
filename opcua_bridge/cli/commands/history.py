"""`history`: what was recorded, from the file itself, so the bridge may be running or not."""

import contextlib
import csv
import heapq
import io
import itertools
import json
import sqlite3
import sys
import time
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from opcua_bridge.cli import periods
from opcua_bridge.cli.commands.values import Names
from opcua_bridge.cli.output import ConfigFile, Json, load, local_time, printable
from opcua_bridge.model.codecs import shortest_float32
from opcua_bridge.model.errors import Failure, InputError
from opcua_bridge.model.reading import Quality
from opcua_bridge.model.text import finite, inert

if TYPE_CHECKING:
    from opcua_bridge.config import Config
    from opcua_bridge.history.series import HistoryValue
    from opcua_bridge.history.store import HistoryStore

MOST_INTERVALS = 10_000_000
# In OPC UA Part 13, these three see only the changes within a period. Someone at a terminal means
# the value that stood at its start to count too, so they get the aggregates that do that.
_WITH_STANDING_VALUE = {"Minimum": "Minimum2", "Maximum": "Maximum2", "Average": "TimeAverage"}
_QUALITIES = {int(each): each.name for each in Quality} | {
    0x40A40000: "UncertainDataSubNormal",
    0x80000000: "Bad",
    0x809B0000: "BadNoData",
    0x80D60000: "BadAggregateInvalidInputs",
}
_HISTORIAN_BITS = 0x1F  # These bits of a status say that a value is calculated, partial and so on.
_CODE_BITS = 0xFFFF0000


class _TagValue(NamedTuple):
    name: str
    value: "HistoryValue"


class _Query(NamedTuple):
    start: datetime
    end: datetime
    every: periods.Period | None  # None for each recorded row
    aggregate: str | None  # None for the value at the start of each period


def history(
    config: ConfigFile,
    names: Names,
    start: Annotated[
        str,
        typer.Option(
            "--from", metavar="TIME", help="Such as 2026-01-05T08:00, or 8h for that long ago."
        ),
    ] = "1h",
    end: Annotated[str, typer.Option("--to", metavar="TIME")] = "now",
    every: Annotated[
        str | None, typer.Option(metavar="PERIOD", help="A value for each 10s, 5m, 1h or the like.")
    ] = None,
    aggregate: Annotated[
        str | None, typer.Option(help="With --every: Average, Minimum, Maximum and so on.")
    ] = None,
    as_json: Json = False,
    file: Annotated[
        Path | None, typer.Option(help="Read this file, such as a backup or a damaged one.")
    ] = None,
    wide: Annotated[
        bool, typer.Option("--wide", help="A column for each tag. What is not Good is left empty.")
    ] = False,
) -> None:
    """Print the history of tags as CSV or JSON, also while the bridge runs.

    Times are this machine's local time, unless they end in Z or an offset. Whole days, as in
    7d, are days of the calendar.

    \b
    Examples:
      opcua-bridge history plant.yaml Press1.Heat --from 8h > heat.csv
      opcua-bridge history plant.yaml Press1.Heat --from 2026-01-05 --to 2026-01-06 --every 1m
      opcua-bridge history plant.yaml Press1.Heat Press2.Heat --every 1m --wide
    """
    from opcua_bridge.history.store import FILE_NAME
    from opcua_bridge.storage.faults import StorageFault

    loaded = load(config)
    now = time.time()
    query = _Query(
        start=periods.parse_time(start, now),
        end=periods.parse_time(end, now),
        every=periods.parse_period(every) if every else None,
        aggregate=_aggregate_named(aggregate) if aggregate else None,
    )
    _check(query)
    path = file or loaded.server.state_dir / FILE_NAME
    try:
        with contextlib.closing(_open(path, is_named=bool(file))) as store:
            stored_names = _stored_names(store, loaded, names)
            of_each_tag = [_rows(store, name, query) for name in stored_names]
            rows = heapq.merge(*of_each_tag, key=lambda row: row.value.time)
            if wide:
                columns = ["time", *dict.fromkeys(stored_names)]
                at_start = _rows_at_start(store, stored_names, query)
                records = _wide_records(itertools.chain(at_start, rows), stored_names, query)
            else:
                columns = ["time", "name", "value", "quality"]
                records = (_record(name, value) for name, value in rows)
            if as_json:
                _print_json(records)
            else:
                _print_csv(columns, records)
    except (sqlite3.Error, StorageFault) as error:
        raise _unreadable(path, error) from None


def _open(path: Path, *, is_named: bool) -> "HistoryStore":
    from opcua_bridge.history.store import HistoryStore

    try:
        return HistoryStore(path, read_only=True)
    except FileNotFoundError:
        if is_named:
            raise InputError(f"There is no {path}.") from None
        advice = "Give a tag `history: true`, and run the bridge."
        raise Failure(f"There is no {path} yet. {advice}") from None
    except OSError as error:
        raise _unreadable(path, error) from None


def _unreadable(path: Path, error: Exception) -> Failure:
    from opcua_bridge.storage.faults import Cause, fault_of

    fault = fault_of(error, path)
    if fault.cause is Cause.NO_PERMISSION:
        return Failure(f"{path} {fault}. Run this as the bridge's user.")
    if fault.cause is Cause.DAMAGED:
        return Failure(f"{path} {fault}. Other times or other tags may still be readable.")
    return Failure(fault.describe(path))


def _stored_names(store: "HistoryStore", config: "Config", typed: list[str]) -> list[str]:
    """Find the names that the store knows. It may still have a tag that has left the file."""
    from opcua_bridge.commissioning.names import find

    names = [name if store.has(name) else str(find(config, name)) for name in typed]
    for name in names:
        if not store.has(name):
            raise InputError(f"{name} has no history. Give the tag `history: true`.")
    return names


def _check(query: _Query) -> None:
    length = periods.microseconds(query.end) - periods.microseconds(query.start)
    too_many = query.every and length > MOST_INTERVALS * query.every.microseconds
    if length <= 0 or too_many:
        raise InputError(f"--to must be later than --from, by at most {MOST_INTERVALS:,} periods.")
    if query.aggregate and not query.every:
        raise InputError("--aggregate needs --every.")


def _aggregate_named(typed: str) -> str:
    from opcua_bridge.config import fields
    from opcua_bridge.history.aggregates import AGGREGATES

    try:
        name: str = fields.keyword(AGGREGATES).convert(typed)
    except ValueError as error:
        raise InputError(f"--aggregate: {error}") from None
    return _WITH_STANDING_VALUE.get(name, name)


def _rows(store: "HistoryStore", name: str, query: _Query) -> Iterator[_TagValue]:
    from opcua_bridge.history import variant
    from opcua_bridge.history.aggregates import aggregate
    from opcua_bridge.history.series import HistoryValue, Rules, Series

    if not query.every:
        first = periods.microseconds(query.start)
        until = periods.microseconds(query.end)
        for row in store.salvage(name, first, until):
            yield _TagValue(name, HistoryValue(row.time, row.status, *variant.decode(row.value)))
        return
    series = Series(store, name, Rules(), store.alive())
    for start, end in periods.intervals(query.start, query.end, query.every):
        if query.aggregate:
            yield _TagValue(name, aggregate(series, query.aggregate, start, end))
        else:
            yield _TagValue(name, series.at(start, simple=True))


def _rows_at_start(store: "HistoryStore", names: list[str], query: _Query) -> list[_TagValue]:
    """Return the values that stood at the start. A period's row has every tag anyway."""
    from opcua_bridge.history.series import Rules, Series

    if query.every:
        return []
    start = periods.microseconds(query.start)
    series = {name: Series(store, name, Rules(), store.alive()) for name in names}
    return [_TagValue(name, each.at(start, simple=True)) for name, each in series.items()]


def _wide_records(
    rows: Iterator[_TagValue], names: list[str], query: _Query
) -> Iterator[dict[str, Any]]:
    """Yield a record for each printed time at which a cell changes, or else for each period."""
    values: dict[str, Any] = dict.fromkeys(names)
    records = (_record(name, value) for name, value in rows)
    for when, together in itertools.groupby(records, key=lambda record: record["time"]):
        changed = values | {record["name"]: _good_value(record) for record in together}
        if query.every or changed != values:
            yield {"time": when, **changed}
        values = changed


def _good_value(record: dict[str, Any]) -> Any:
    """A wide table has no column for a quality."""
    return record["value"] if record["quality"] == "Good" else None


def _record(name: str, row: "HistoryValue") -> dict[str, Any]:
    value = row.value
    if row.kind == "Float" and isinstance(value, list):
        value = list(map(shortest_float32, value))
    elif row.kind == "Float":
        value = shortest_float32(value)
    when = local_time(row.time / 1e6)
    return {
        "time": when.isoformat(timespec="milliseconds"),
        "name": name,
        "value": finite(value),
        "quality": _quality_name(row.status),
    }


def _quality_name(status: int) -> str:
    """Name a status with its limit bits if there is such a name, and else by its code alone."""
    name = _QUALITIES.get(status & ~_HISTORIAN_BITS) or _QUALITIES.get(status & _CODE_BITS)
    return name or hex(status)


def _print_json(records: Iterator[dict[str, Any]]) -> None:
    """Print an array record by record, since there may be millions."""
    print("[", end="")
    separator = ""
    for record in records:
        print(f"{separator}\n  {json.dumps(record)}", end="")
        separator = ","
    print("\n]")


def _print_csv(columns: list[str], records: Iterator[dict[str, Any]]) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", newline="", line_buffering=False)
    on_terminal = sys.stdout.isatty()
    writer = csv.writer(sys.stdout)
    for row in itertools.chain([columns], (record.values() for record in records)):
        cells = map(_cell, row)
        # A file or a pipe gets the exact data, but a terminal would obey its control characters.
        writer.writerow(map(printable, cells) if on_terminal else cells)


def _cell(value: Any) -> str:
    if value is None:
        return ""
    return inert(value) if isinstance(value, str) else json.dumps(value)
