"""Part 9, through a real client."""

import asyncio
import contextlib
import signal
import sqlite3
import time
from datetime import UTC, datetime, timedelta

import pytest
from asyncua import ua

from opcua_bridge.alarms.detector import Detector
from opcua_bridge.model.events import AlarmSettings
from opcua_bridge.protocols.messages import Write
from opcua_bridge.simulator.bus import Bus
from opcua_bridge.simulator.devices import Meter
from opcua_bridge.simulator.master import MasterPanel
from tests.kit.alarms import FIELDS, Operator, select
from tests.kit.client import BOTH, node, until
from tests.kit.clock import on_fake_clock
from tests.kit.command import KILL
from tests.kit.passwords import quick_hash

DOOR = {
    "name": "Door",
    "address": "D0021.03",
    "poll_ms": 10,
    "alarm": {"when": True, "message": "Door open"},
}
HEAT = {
    "name": "Oven.Heat",
    "address": 10,
    "poll_ms": 10,
    "unit": "°C",
    "alarm": {"high": 250, "high_high": 280},
}
ALARM = "Press1.Door.Alarm"
ACTIVE, ACKED, CLEARED, GONE = (
    (True, False, True),
    (True, True, True),
    (False, False, True),
    (False, True, False),
)


@pytest.fixture
async def operator(site):
    await site.start(tags=[DOOR, HEAT], line={"timeout_ms": 200, "retries": 1})
    return await Operator(await site.connect()).watch()


async def events(scada, notifier=2253, count=0, backwards=False):
    ends = [datetime.now(UTC) + timedelta(hours=n) for n in (-1, 1)][:: -1 if backwards else 1]
    details, found, point = ua.ReadEventDetails(count, *ends, select()), [], None
    while True:
        wanted = ua.HistoryReadValueId(node(notifier), ContinuationPoint=point)
        (result,) = (
            await scada.ask(
                "HistoryRead",
                HistoryReadDetails=details,
                TimestampsToReturn=BOTH,
                NodesToRead=[wanted],
                ReleaseContinuationPoints=False,
            )
        ).Results
        result.StatusCode.check()
        found += (
            dict(zip(FIELDS, (f.Value for f in e.EventFields), strict=True))
            for e in result.HistoryData.Events
        )
        if not (point := result.ContinuationPoint):
            return found


async def test_the_sequence_of_annex_b(site, operator):
    site.panel.memory[21] = 8
    assert await operator.state() == ACTIVE
    first = operator.last
    assert (first[""], first["Message"].Text, first["EventType"]) == (
        node(ALARM),
        "Door open",
        node(10637),
    )
    assert await operator.scada.read(f"{ALARM}.ActiveState.Id") is True
    assert await operator.acknowledge(first, "seen") == "Good"
    assert (
        await operator.state(),
        operator.last["Comment"].Text,
        operator.last["ClientUserId"],
    ) == (ACKED, "seen", "anonymous")
    assert await operator.acknowledge(first) == "BadConditionBranchAlreadyAcked"
    for site.panel.memory[21], state in ((0, GONE), (8, ACTIVE), (0, CLEARED)):
        assert await operator.state() == state
    assert await operator.acknowledge(first) == "BadEventIdUnknown"
    assert await operator.refresh() == await operator.refresh(2253) == [operator.last]
    latest = operator.last["EventId"]
    assert (
        await operator.call(ALARM, 9111, latest.hex(), ua.LocalizedText()) == "BadInvalidArgument"
    )
    assert (
        await operator.call(ALARM, 9029, latest, ua.LocalizedText("x" * 1001))
        == "BadInvalidArgument"
    )
    assert await operator.call(ALARM, 9029, latest, ua.LocalizedText("later")) == "Good"
    assert await operator.state() == CLEARED
    assert await operator.call(ALARM, f"{ALARM}.Acknowledge", latest, ua.LocalizedText()) == "Good"
    assert (await operator.state(), operator.last["Comment"].Text, await operator.refresh()) == (
        GONE,
        "later",
        [],
    )


async def test_a_graver_level_must_be_acknowledged_again(site, operator):
    site.panel.memory[10] = 260
    assert (await operator.state(), operator.last["LimitState/CurrentState/Id"]) == (
        ACTIVE,
        node(9331),
    )
    high = operator.last
    assert high["Message"].Text == "Press1.Oven.Heat is too high; its limit is 250 °C"
    site.panel.memory[10] = 290
    assert (await operator.state(), operator.last["LimitState/CurrentState/Id"]) == (
        ACTIVE,
        node(9329),
    )
    assert (await operator.acknowledge(high), await operator.acknowledge(operator.last)) == (
        "BadEventIdUnknown",
        "Good",
    )
    site.panel.memory[10] = 260
    assert [await operator.state() for _ in "12"] == [ACKED, ACKED]


@on_fake_clock
async def test_deadband_and_delay():
    settings = AlarmSettings(None, (("HighHigh", 280), ("High", 250), ("Low", 100)), 2, 0.5)
    detector, levels = Detector(settings, "", lambda: None), []
    for value, seconds in (
        (251, 0.4),
        (250, 1),
        (251, 0.3),
        (290, 0.3),
        (290, 0.3),
        (279, 1),
        (249, 1),
        (248, 0),
        (99, 1),
        (101, 1),
        (102, 0),
    ):
        detector.feed(value)
        await asyncio.sleep(seconds)
        levels.append(detector.level)
    assert levels == ["", "", "", "High", "HighHigh", "HighHigh", "High", "", "Low", "Low", ""]
    detector.feed(300)
    detector.suspend()
    await asyncio.sleep(1)
    assert detector.level == ""


async def test_disable_and_enable(site, operator):
    site.panel.memory[21] = 8
    assert await operator.state() == ACTIVE
    assert [await operator.call(ALARM, 9028) for _ in "12"] == [
        "Good",
        "BadConditionAlreadyDisabled",
    ]
    assert (await operator.state())[2] is False
    assert await operator.acknowledge(operator.last) == "BadConditionDisabled"
    assert await operator.scada.read(f"{ALARM}.ActiveState.Id") == "BadConditionDisabled"
    assert await operator.call(ALARM, f"{ALARM}.Enable") == "Good"
    assert await operator.state() == ACTIVE


async def test_an_outage_clears_nothing_and_can_be_an_alarm_itself(site):
    site.panel.memory[21] = 8
    await site.start(tags=[DOOR], offline_alarm=True, line={"timeout_ms": 200, "retries": 0})
    operator = await Operator(scada := await site.connect(), "Press1").watch()
    await scada.watch(f"{ALARM}.ActiveState.Id")
    await scada.sees(f"{ALARM}.ActiveState.Id", True)
    for site.panel.faults.silent, quality, offline in (
        (1, "BadNoCommunication", True),
        (0, "Good", False),
    ):

        def latest():
            return {e[-1].Identifier: (e[4], e[6].name) for e in scada.seen[operator.notifier]}

        wanted = {ALARM: (True, quality), "Press1.Diagnostics.Alarm": (offline, "Good")}
        await until(lambda wanted=wanted: latest() == wanted)
    await scada.sees(f"{ALARM}.ActiveState.Id", True)
    assert False not in scada.values(f"{ALARM}.ActiveState.Id")
    assert all(each[4] for each in scada.seen["Press1"] if each[-1] == node(ALARM))


async def test_a_pulse_that_only_anothers_faster_poll_saw_is_reported(site):
    await site.start(tags=[DOOR | {"poll_ms": 3_600_000}])
    operator = await Operator(scada := await site.connect()).watch(publish=1000)
    for value in (True, False):
        assert await scada.write("Press1.D0021.03", value) == "Good"
        assert await scada.read("Press1.Door") is value
    assert [await operator.state() for _ in "12"] == [ACTIVE, CLEARED]


async def test_on_a_slave_line_and_on_a_meter(site):
    panel, meter = MasterPanel(), Meter(1)
    await site.start(
        connected=False,
        lines=[
            {
                "name": "A",
                "port": await site.plug(panel),
                "role": "slave",
                "stations": [{"name": "Press1", "station": 1, "tags": [DOOR]}],
            },
            {
                "name": "B",
                "port": await site.plug(Bus([meter], 9600), "meter"),
                "stations": [{"name": "M", "station": 1, "model": "mt4", "alarm": {"high": 230}}],
            },
        ],
    )
    operator = await Operator(await site.connect()).watch()
    await until(lambda: panel.ask(Write(1, 21, (8,))))
    assert (await operator.state(), operator.last[""]) == (ACTIVE, node(ALARM))
    meter.value = 9999  # over range
    assert (await operator.state(), operator.last[""]) == (ACTIVE, node("M.Value.Alarm"))


@pytest.mark.parametrize("ending", [signal.SIGTERM, KILL])
async def test_unacknowledged_alarms_and_their_event_ids_survive(site, ending):
    await site.configure(tags=[DOOR, HEAT])
    process = await site.run()
    operator, before = await Operator(await site.connect()).watch(), []
    for site.panel.memory[10], site.panel.memory[21] in ((260, 0), (260, 8), (260, 0)):
        before.append(await operator.next())
    await process.end(ending)
    await site.run()
    operator = await Operator(await site.connect()).watch()
    await operator.until_read(ALARM, "Press1.Oven.Heat.Alarm")
    assert await operator.refresh() == [before[2], before[0]]
    assert await operator.acknowledge(before[1]) == "Good"
    assert await operator.state() == GONE


async def test_a_client_that_refreshed_before_the_first_reading_hears_of_it(site):
    panel = MasterPanel()
    line = {"port": await site.plug(panel), "role": "slave", "silence_ms": 60_000}
    await site.configure(
        lines=[line | {"stations": [{"name": "Press1", "station": 1, "tags": [DOOR]}]}]
    )
    process = await site.run()
    operator = await Operator(await site.connect()).watch()
    await until(lambda: panel.ask(Write(1, 21, (8,))))
    before = await operator.next()
    await process.end(KILL)
    await site.run()
    operator = await Operator(await site.connect()).watch()
    (unread,) = await operator.refresh()
    assert unread["Quality"].name == "BadWaitingForInitialData"
    await until(lambda: panel.ask(Write(1, 21, (8,))))
    assert await operator.next() == before


async def test_a_store_from_a_later_release_is_left_whole(site):
    path = site.folder / "state" / "alarms.sqlite"
    path.parent.mkdir()
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA user_version = 2")
    before = path.read_bytes()
    await site.start(tags=[DOOR])
    assert "format version 2" in await (await site.connect()).read("Storage.LastError")
    assert path.read_bytes() == before


async def test_a_reload_keeps_adds_and_retires_alarms(site):
    site.panel.memory[21], site.panel.memory[10] = 8, 260
    await site.start(tags=[])
    operator = await Operator(await site.connect()).watch()
    await site.reload(tags=[DOOR])
    assert await operator.state() == ACTIVE
    first = operator.last
    await site.reload(tags=[DOOR | {"poll_ms": 20}, HEAT])
    assert (await operator.state(), operator.last[""]) == (ACTIVE, node("Press1.Oven.Heat.Alarm"))
    await site.reload(tags=[DOOR])
    await operator.until_read(ALARM)
    assert (await operator.state(), await operator.refresh()) == (GONE, [first])


async def test_a_flood_and_a_refresh_fit_any_queue(site):
    tags = [
        {"name": f"A{n}", "address": f"{n // 16}.{n % 16:02}", "alarm": {"when": 1}}
        for n in range(1200)
    ]
    await site.start(tags=tags)
    operator = await Operator(await site.connect()).watch(publish=500)
    site.panel.memory[:75] = [0xFFFF] * 75
    assert len({(await operator.next())[""] for _ in tags}) == len(await operator.refresh()) == 1200


async def test_who_may_see_and_who_may_act(site):
    users = [
        {
            "name": "other",
            "password_hash": quick_hash("pw"),
            "access": "write",
            "stations": {"Press1": "none"},
        }
    ]
    await site.start(tags=[DOOR], server={"anonymous": "read", "users": users})
    reader, other = [
        await Operator(await site.connect(*who)).watch() for who in ((), ("other", "pw"))
    ]
    site.panel.memory[21] = 8
    event = await reader.next()
    assert [await each.acknowledge(event) for each in (reader, other)] == [
        "BadUserAccessDenied"
    ] * 2
    assert (
        await reader.call(ALARM, 9028)
        == await other.call(2782, 3875, reader.subscription)
        == "BadUserAccessDenied"
    )
    assert await reader.scada.read(f"{ALARM}.Acknowledge", "UserExecutable") is False
    assert await other.scada.read(f"{ALARM}.ActiveState.Id") == "BadUserAccessDenied"
    assert await other.refresh() == await events(other.scada) == []


async def test_the_references_and_parts_of_part_9(operator):
    async def targets(name, link):
        (result,) = await operator.scada.browse_all([name], ReferenceTypeId=node(link))
        return [each.NodeId.Identifier for each in result.References]

    assert await targets(2253, 48) == ["Press1"]
    assert await targets("Press1", 36) == ["Press1.Door", "Press1.Oven.Heat"]
    heat = "Press1.Oven.Heat.Alarm"
    assert await targets("Press1.Oven.Heat", 9006) == [heat]
    assert await operator.scada.children("Press1.Oven") == ["Press1.Oven.Heat", heat]
    parts = await operator.scada.children(heat)
    assert {
        f"{heat}.{n}" for n in ("Acknowledge", "LimitState", "HighLimit", "InputNode", "BranchId")
    } <= set(parts)
    assert f"{heat}.LowLimit" not in parts
    statuses = {value.StatusCode.name for value in await operator.scada.read_all(parts)}
    assert statuses == {"Good", "BadAttributeIdInvalid"}  # methods and objects have no value
    assert await operator.scada.read(f"{heat}.HighLimit") == 250


async def test_an_event_has_the_same_microsecond_in_history(site, operator):
    """Two ways of rounding a time differ for one in eight."""
    now = int(time.time())
    times = [now + n * 0.001_000_24 for n in range(100)]
    state = site.bridge.plant.alarms[ALARM]
    for each in times:
        site.bridge.plant.tell(state._replace(time=each))
    live = [await operator.next() for _ in times]
    assert [each for each in await events(operator.scada) if each[""]] == live


async def test_alarms_station_states_and_writes_are_in_history(site, operator):
    assert await operator.scada.write("Press1.D0021", 8) == "Good"
    live = await operator.next()
    assert await operator.scada.write("Press1.Door", True) == "BadNotWritable"
    found = await events(operator.scada, "Press1")
    assert [each["EventType"].Identifier for each in found] == [
        "StationStateEventType",
        2100,
        10637,
    ]
    assert (found[1]["NewValue"], found[2]) == (8, live)
    assert (
        await events(operator.scada, count=2)
        == found
        == (await events(operator.scada, count=1, backwards=True))[::-1]
    )
