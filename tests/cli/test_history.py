"""The `history` command, on a file that was recorded earlier."""

import contextlib
import json
import os
import sys
import time
from datetime import datetime

import pytest

from opcua_bridge.cli import periods
from opcua_bridge.cli.commands.history import history
from opcua_bridge.history import variant
from opcua_bridge.history.rows import SECOND, Row
from opcua_bridge.history.store import FILE_NAME, HistoryStore
from tests.kit.command import command
from tests.kit.needs import posix

FILE = "lines: [{port: COM1, stations: [{name: P, station: 1}]}]"


def record(folder, kind, values):
    """`values` are by their times, in seconds since 1970. Returns the file to give the command."""
    rows = [
        ("P.Tag", Row(round(second * SECOND), 0, variant.encode(kind, value)))
        for second, value in values.items()
    ]
    with contextlib.closing(HistoryStore(folder / "state" / FILE_NAME)) as store:
        store.add(rows, 2**60)
    path = folder / "plant.yaml"
    path.write_text(FILE)
    return path


@pytest.mark.parametrize(
    ("aggregate", "expected"),
    [
        ("Maximum", [300, 20]),
        ("Minimum", [20, 20]),
        ("Average", [160, 20]),
        ("Maximum2", [300, 20]),
        ("Count", [1, 0]),
    ],
)
def test_aggregates_count_the_standing_value(tmp_path, capsys, aggregate, expected):
    path = record(tmp_path, "Double", {86_400: 300, 86_404: 20})
    start = "1970-01-02T00:00:02Z"
    end = "1970-01-02T00:00:10Z"
    history(path, ["P.Tag"], start, end, every="4s", aggregate=aggregate, as_json=True)
    rows = json.loads(capsys.readouterr().out)
    assert [row["value"] for row in rows] == expected
    assert {row["quality"] for row in rows} == {"Good"}


@pytest.fixture
def berlin():
    """Summer time in 2026 starts on 29 March at 02:00, and ends on 25 October at 03:00."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    ("start", "end", "every", "expected"),
    [
        pytest.param(
            "2026-10-24",
            "2026-10-27",
            "1d",
            {"10-24T00:00+02": 24, "10-25T00:00+02": 25, "10-26T00:00+01": 24},
            id="the end of summer time",
        ),
        pytest.param(
            "2026-03-28T02:30",
            "2026-03-31T02:30",
            "1d",
            {"03-28T02:30+01": 24, "03-29T03:30+02": 23, "03-30T02:30+02": 24},
            id="the missing hour",
        ),
        pytest.param(
            "2026-10-24T02:30",
            "2026-10-26T02:30",
            "1d",
            {"10-24T02:30+02": 24, "10-25T02:30+02": 25},
            id="the repeated hour",
        ),
        pytest.param(
            "2026-10-25T02:30+01:00",
            "2026-10-26T02:30",
            "1d",
            {"10-25T02:30+01": 24},
            id="the second pass of the repeated hour",
        ),
        pytest.param(
            "2026-10-19",
            "2026-10-28",
            "7d",
            {"10-19T00:00+02": 169, "10-26T00:00+01": 48},
            id="weeks",
        ),
        pytest.param(
            "2d", "now", "1d", {"10-24T12:00+02": 25, "10-25T12:00+01": 24}, id="days ago"
        ),
        pytest.param(
            "2026-10-25T00:00+02:00",
            "2026-10-27",
            "1d",
            {"10-25T00:00+02": 25, "10-26T00:00+01": 24},
            id="the local offset",
        ),
        pytest.param(
            "2026-10-25T00:00Z",
            "2026-10-27T00:00Z",
            "1d",
            {"10-25T02:00+02": 24, "10-26T01:00+01": 24},
            id="days of UTC",
        ),
        pytest.param(
            "2026-10-25T00:00+09:00",
            "2026-10-27T00:00+09:00",
            "1d",
            {"10-24T17:00+02": 24, "10-25T16:00+01": 24},
            id="days of another zone",
        ),
        pytest.param(
            "2026-10-25",
            "2026-10-26",
            "24h",
            {"10-25T00:00+02": 24, "10-25T23:00+01": 1},
            id="hours are elapsed time",
        ),
        pytest.param(
            "2026-10-25", "2026-10-26", "999999999d", {"10-25T00:00+02": 25}, id="past the calendar"
        ),
    ],
)
@posix("time.tzset")
def test_days_are_those_of_the_calendar(
    berlin, tmp_path, capsys, monkeypatch, start, end, every, expected
):
    """`expected` has each period's start, and its hours."""
    path = record(tmp_path, "Double", {0: 1})
    now = datetime.fromisoformat("2026-10-26T12:00:00.123456").timestamp()
    monkeypatch.setattr(time, "time", lambda: now)
    history(path, ["P.Tag"], start, end, every=every, aggregate="Total", as_json=True)
    rows = json.loads(capsys.readouterr().out)
    hours = {row["time"][5:16] + row["time"][-6:-3]: row["value"] / 3600 for row in rows}
    assert hours == expected


def test_more_days_ago_than_the_calendar_has_is_the_beginning(tmp_path, capsys):
    history(record(tmp_path, "Double", {5: 1}), ["P.Tag"], "999999999d", as_json=True)
    assert [row["value"] for row in json.loads(capsys.readouterr().out)] == [1]


HOSTILE = "a\x1b[2J\x9b\r\nb"


@posix("pseudo-terminals")
def test_a_terminal_gets_a_devices_text_escaped(tmp_path):
    path = record(tmp_path, "String", {time.time() - 60: HOSTILE})
    screen, terminal = os.openpty()
    with open(terminal, "w") as out, contextlib.redirect_stdout(out):
        history(path, ["P.Tag"])
        print("the end", file=sys.stdout, flush=True)
        shown = b""
        while b"the end" not in shown:
            shown += os.read(screen, 4096)
    os.close(screen)
    assert rb",a\x1b[2J\x9b\r\nb,Good" in shown


def test_a_pipe_gets_a_devices_text_as_it_is(tmp_path, capsys):
    history(record(tmp_path, "String", {time.time() - 60: HOSTILE}), ["P.Tag"])
    assert f',"{HOSTILE}",Good' in capsys.readouterr().out


async def test_a_file_that_was_kept_aside_is_exported_by_its_name(site):
    await site.configure(tags=[{"name": "Heat", "address": 10, "history": True}])
    aside = site.folder / "history.damaged-20270105-1.sqlite"
    with contextlib.closing(HistoryStore(aside)) as store:
        store.add([("Press1.Heat", Row(2 * 10**15, 0, variant.encode("UInt16", 7)))], 0)
    period = "--from", "2033-01-01", "--to", "2034-01-01"
    ended = await command("history", site.file, "Heat", "--file", aside, *period)
    assert ended.out.split()[-1].endswith(",Press1.Heat,7,Good")


def test_a_period_before_now_may_be_written_in_capitals():
    assert periods.parse_time("1H", 1e9) == periods.parse_time("1h", 1e9)


@pytest.mark.parametrize(
    ("every", "expected"),
    [(None, ["1,10", "2,10", "2,", "3,30"]), ("2s", ["1,10", "2,", "3,30"])],
)
def test_wide_has_a_column_for_each_tag_and_leaves_gaps_empty(tmp_path, capsys, every, expected):
    def row(second, value, status=0):
        return Row((86_400 + second) * SECOND, status, variant.encode("UInt16", value))

    path = record(tmp_path, "UInt16", {86_400: 1, 86_403: 2, 86_406: 3})
    held = 0x408F0000
    with contextlib.closing(HistoryStore(tmp_path / "state" / FILE_NAME)) as store:
        store.add([("P.B", each) for each in (row(1, 10), row(4, 10, held), row(6, 30))], 2**60)
    history(
        path, ["P.Tag", "P.B"], "1970-01-02T00:00:02Z", "1970-01-02T00:00:08Z", every, wide=True
    )
    header, *lines = capsys.readouterr().out.splitlines()
    assert header == "time,P.Tag,P.B"
    assert [line.partition(",")[2] for line in lines] == expected


def test_wide_has_the_standing_values_though_nothing_changed(tmp_path, capsys):
    path = record(tmp_path, "UInt16", {86_400: 1, 86_409: 2})
    history(path, ["P.Tag"], "1970-01-02T00:00:02Z", "1970-01-02T00:00:08Z", wide=True)
    _, line = capsys.readouterr().out.splitlines()
    assert line.endswith(",1")
