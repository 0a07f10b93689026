"""What an alarm says is true, in its variables, its events, its history and MQTT."""

import contextlib
import json
import sqlite3
import time
from asyncio import sleep
from types import SimpleNamespace

import pytest
from asyncua import ua

from opcua_bridge.alarms.store import AlarmStore
from opcua_bridge.protocols.m2i import encode
from opcua_bridge.protocols.messages import Read, Write
from opcua_bridge.simulator.bus import Bus
from opcua_bridge.simulator.devices import Meter, Panel
from tests.kit.alarms import ACKNOWLEDGE, Operator, select
from tests.kit.factory import MQTT, URL, Factory, complaints, told
from tests.kit.machine import on_machine
from tests.kit.passwords import quick_hash

ALARM = "P.Heat.Alarm"
ACTIVE = f"{ALARM}.ActiveState.Id"
HELD = "UncertainNoCommunicationLastUsableValue"
ENABLE, DISABLE, ADD_COMMENT = 9027, 9028, 9029
FIELDS = (
    *("EventId", "Message", "Severity", "LastSeverity", "Retain", "Quality", "HighLimit", "Time"),
    *("ActiveState/Id", "ActiveState/TransitionTime", "ActiveState/EffectiveDisplayName"),
    *("AckedState/Id", "EnabledState/Id", "Comment", "ClientUserId"),
)


def line(station=None, **alarm):
    tag = {"name": "Heat", "address": 10, "alarm": {"high": 250, **alarm}}
    return {
        "port": "COM1",
        "stations": [{"name": "P", "station": 1, "tags": [tag], **(station or {})}],
    }


NO_ALARM = line({"tags": [{"name": "Heat", "address": 10}]})


class View(Operator):
    """It returns the events that have come since it was last asked."""

    async def watch(self):
        self.subscription = await self.scada.watch(
            2253, attribute="EventNotifier", filter=select(FIELDS, of_type=2782)
        )
        return self

    async def events(self, seconds=1):
        await sleep(seconds)
        found = [dict(zip(FIELDS, each, strict=True)) for each in self.scada.seen.pop(2253, [])]
        return [each for each in found if each["EnabledState/Id"] is not None]

    async def refreshed(self):
        assert await self.call(2782, 3875, self.subscription) == "Good"
        return await self.events()

    async def act(self, method, event=None, comment=None):
        arguments = (event["EventId"], ua.LocalizedText(comment)) if event else ()
        assert await self.call(ALARM, method, *arguments) == "Good"


class Oven(Factory):
    def __init__(self, folder, heat=0, device=None):
        self.panel = device or Panel(1)
        super().__init__(folder, {"COM1": Bus([self.panel])})
        if not device:
            self.panel.memory[10] = heat

    async def view(self, *user):
        return await View(await self.connect(*user)).watch()

    async def both(self, scada, name):
        """Return the variable's value and quality, after checking that MQTT has the same."""
        await sleep(1)
        (value,) = await scada.read_all([name])
        assert told(value)[:2] == self.published[name][-1][:2]
        return told(value)[:2]


@on_machine
async def test_an_alarms_variables_are_only_as_good_as_its_input(tmp_path):
    async with Oven(tmp_path) as oven:
        oven.panel.faults.silent = 1
        await oven.start(line(), mqtt=MQTT)
        scada = await oven.connect()
        await scada.watch(ACTIVE)
        assert await scada.read(ACTIVE) == HELD
        await sleep(5)
        assert await oven.both(scada, ACTIVE) == (False, HELD)
        oven.panel.faults.silent = 0
        oven.panel.memory[10] = 260
        await sleep(6)
        assert await oven.both(scada, ACTIVE) == (True, "Good")
        oven.panel.faults.silent = 1
        await sleep(5)
        assert await oven.both(scada, ACTIVE) == (True, HELD)
        assert await scada.read(f"{ALARM}.LimitState.CurrentState") == HELD
        assert await oven.both(scada, f"{ALARM}.AckedState.Id") == (False, "Good")
        assert await oven.both(scada, f"{ALARM}.EnabledState.Id") == (True, "Good")
        assert scada.values(ACTIVE) == [HELD, True, HELD]


@on_machine
async def test_an_over_range_meter_that_dies_is_an_outage_everywhere(tmp_path):
    meter = Meter(1)
    meter.value = 9999
    alarm = {"high": 230, "delay_ms": 20_000}
    station = {"name": "M", "station": 1, "model": "mt4", "on_failure": "hold", "history": True}
    async with Oven(tmp_path, device=meter) as oven:
        await oven.start({"port": "COM1", "stations": [station | {"alarm": alarm}]}, mqtt=MQTT)
        view = await oven.view()
        await sleep(2)
        assert await oven.both(view.scada, "M.Value.Alarm.ActiveState.Id") == (
            False,
            "UncertainSubNormal",
        )
        meter.faults.silent = 1
        assert await view.events(60) == []
        assert await oven.both(view.scada, "M.Value") == (999.9, HELD)
        assert (await oven.history("M.Value"))[-1].quality == "BadNoCommunication"


@pytest.mark.parametrize("on_failure", ["bad", "hold"])
@on_machine
async def test_a_delay_stops_in_an_outage_and_starts_anew(tmp_path, on_failure):
    async with Oven(tmp_path, heat=260) as oven:
        await oven.start(line({"on_failure": on_failure}, delay_ms=20_000))
        view = await oven.view()
        await sleep(2)
        oven.panel.faults.silent = 1
        assert await view.events(60) == []
        oven.panel.faults.silent = 0
        assert await view.events(19) == []
        assert [each["ActiveState/Id"] for each in await view.events(8)] == [True]


@on_machine
async def test_a_held_value_raises_no_alarm(tmp_path):
    async with Oven(tmp_path, heat=240) as oven:
        await oven.start(line({"on_failure": "hold"}))
        view = await oven.view()
        await sleep(2)
        oven.panel.faults.silent = 1
        await sleep(10)
        await oven.reload(line({"on_failure": "hold"}, high=200))
        assert await view.events() == []


@pytest.mark.parametrize("timers_first", [False, True])
@on_machine
async def test_a_delay_does_not_run_on_in_lost_time(tmp_path, timers_first):
    async with Oven(tmp_path, heat=260) as oven:
        await oven.start(line(delay_ms=1200))
        view = await oven.view()
        await sleep(1.15)
        oven.panel.memory[10] = 0
        await oven.freeze(20, timers_first=timers_first)
        assert await view.events(5) == []


@on_machine
async def test_an_alarm_is_on_disk_before_anyone_hears_of_it(tmp_path):
    def note_what_is_stored(event):
        with contextlib.closing(AlarmStore(tmp_path / "state" / "alarms.sqlite")) as store:
            heard.append((event, store.load().get(ALARM)))

    heard = []
    async with Oven(tmp_path) as oven:
        await oven.start(line())
        await sleep(1)
        oven.bridge.plant.event_listeners.append(note_what_is_stored)
        oven.panel.memory[10] = 260
        await sleep(1)
    ((announced, stored),) = heard
    assert stored == announced


@on_machine
async def test_a_comment_stays_under_its_authors_name(tmp_path):
    password = quick_hash("pw")
    users = [
        {"name": name, "password_hash": password, "access": "write"} for name in ("kim", "lee")
    ]
    async with Oven(tmp_path) as oven:
        await oven.start(line(), server={"endpoint": URL, "users": users})
        kim = await oven.view("kim", "pw")
        lee = await oven.view("lee", "pw")
        oven.panel.memory[10] = 260
        (raised,) = await kim.events()
        await kim.act(ADD_COMMENT, raised, "Fan is off")
        await lee.act(ACKNOWLEDGE, raised)
        await lee.act(ADD_COMMENT, raised, "Fan is on")
        remarks = [(each["Comment"].Text, each["ClientUserId"]) for each in await kim.events()]
    assert remarks == [("Fan is off", "kim"), ("Fan is off", "kim"), ("Fan is on", "lee")]


@pytest.mark.parametrize(("heat_meanwhile", "active"), [(260, True), (0, False)])
@on_machine
async def test_disable_claims_nothing_and_enable_evaluates_first(tmp_path, heat_meanwhile, active):
    async with Oven(tmp_path, heat=260) as oven:
        await oven.start(line(), mqtt=MQTT)
        view = await oven.view()
        await view.events()
        await view.act(DISABLE)
        oven.panel.memory[10] = heat_meanwhile
        (disabled,) = await view.events()
        assert (disabled["EnabledState/Id"], disabled["Retain"]) == (False, False)
        assert (disabled["ActiveState/Id"], disabled["AckedState/Id"]) == (None, None)
        assert disabled["Quality"].name == "BadConditionDisabled"
        assert await oven.both(view.scada, ACTIVE) == (None, "BadConditionDisabled")
        await view.act(ENABLE)
        (enabled,) = await view.events()
        assert (enabled["ActiveState/Id"], enabled["Quality"].name) == (active, "Good")
        assert await oven.both(view.scada, ACTIVE) == (active, "Good")


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"severity": 900}, {"Severity": 900, "LastSeverity": 500, "ActiveState/Id": True}),
        ({"high": 255}, {"Message": "P.Heat is too high; its limit is 255", "HighLimit": 255}),
        ({"high": 300}, {"Message": "P.Heat is back within its limits", "ActiveState/Id": False}),
        ({"high": 270, "deadband": 20}, {"ActiveState/Id": False}),
        ({"message": "Too hot"}, {"Message": "Too hot", "ActiveState/Id": True}),
        ({"high_high": 255}, {"ActiveState/EffectiveDisplayName": "Active/HighHigh"}),
    ],
)
@on_machine
async def test_a_changed_alarm_sends_one_true_event(tmp_path, change, expected, restart):
    async with Oven(tmp_path) as oven:
        await oven.start(line())
        view = await oven.view()
        oven.panel.memory[10] = 260
        (before,) = await view.events()
        if restart:
            await oven.stop()
            await oven.start(line(**change))
            view = await oven.view()
        else:
            await oven.reload(line(**change))
        (after,) = await view.events()
        assert await view.refreshed() == [after]
    assert after["EventId"] != before["EventId"]
    assert {name: getattr(after[name], "Text", after[name]) for name in expected} == expected


@pytest.mark.parametrize("disabled", [False, True])
@pytest.mark.parametrize("restart", [False, True])
@on_machine
async def test_a_removed_alarm_ends_and_leaves_nothing_to_a_namesake(tmp_path, restart, disabled):
    async with Oven(tmp_path, heat=260) as oven:
        await oven.start(line())
        view = await oven.view()
        await sleep(1)
        if disabled:
            await view.act(DISABLE)
        if restart:
            await oven.stop()
            await oven.start(NO_ALARM)
        else:
            await oven.reload(NO_ALARM)
        await sleep(1)
        last = (await oven.events())[-1]
        assert (last.name, last.retained, last.level) == (ALARM, False, "")
        await oven.stop()
        await oven.start(line())
        await sleep(1)
        assert await (await oven.connect()).read(ACTIVE) is True


@on_machine
async def test_a_file_with_no_alarm_starts_though_its_old_alarms_are_damaged(tmp_path, caplog):
    async with Oven(tmp_path, heat=7) as oven:
        await oven.start(line())
        await oven.stop()
        (tmp_path / "state" / "alarms.sqlite").write_bytes(b"damaged" * 1000)
        await oven.start(NO_ALARM)
        assert await (await oven.connect()).read("P.Heat") == 7
    assert "alarms.sqlite is damaged" in complaints(caplog)[0]


@on_machine
async def test_the_log_names_the_disabled_alarms_at_a_start(tmp_path, caplog):
    async with Oven(tmp_path) as oven:
        await oven.start(line())
        await (await oven.view()).act(DISABLE)
        await oven.stop()
        await oven.start(line())
    (warning,) = complaints(caplog)
    assert "disabled" in warning and ALARM in warning


@on_machine
async def test_the_quality_follows_an_acknowledgement_before_the_first_reading(tmp_path):
    async with Oven(tmp_path, heat=260) as oven:
        await oven.start(line())
        await sleep(1)
        await oven.stop()
        oven.panel.turnaround = 0.9
        await oven.start(line())
        view = await oven.view()
        (unread,) = await view.refreshed()
        await view.act(ACKNOWLEDGE, unread)
        qualities = [each["Quality"].name for each in [unread, *await view.events(10)]]
    assert qualities == ["BadWaitingForInitialData", "BadWaitingForInitialData", "Good"]


@on_machine
async def test_an_event_says_when_the_alarm_began_and_which_limit_it_is(tmp_path):
    async with Oven(tmp_path) as oven:
        await oven.start(line(high_high=280))
        view = await oven.view()
        events = []
        for heat in (260, 290, 0):
            oven.panel.memory[10] = heat
            events += await view.events()
        await oven.kill()
        await oven.start(line(high_high=280))
        view = await oven.view()
        await sleep(1)
        await view.act(ACKNOWLEDGE, events[-1])
        events += await view.events()
        kept = [each for each in await oven.events() if getattr(each, "name", "") == ALARM]
    names = [each["ActiveState/EffectiveDisplayName"].Text for each in events]
    assert names == ["Active/High", "Active/HighHigh", "Inactive", "Inactive"]
    began = events[0]["Time"]
    ended = events[2]["Time"]
    assert [each["ActiveState/TransitionTime"] for each in events] == [began, began, ended, ended]
    assert kept[-1].transition_at == pytest.approx(ended.timestamp(), abs=1e-5)
    assert ended.timestamp() < time.time() - 2


@pytest.mark.parametrize(
    ("station", "messages"),
    [
        (
            {
                "tags": [
                    {
                        "name": "Mode",
                        "address": 10,
                        "states": {0: "Run", 1: "Jam"},
                        "alarm": {"when": "Jam"},
                    }
                ]
            },
            ["P.Mode is Jam", "P.Mode is no longer Jam"],
        ),
        (
            {
                "tags": [
                    {"name": "Door", "address": 10, "alarm": {"when": 1, "message": "Door open"}}
                ]
            },
            ["Door open", "Cleared: Door open"],
        ),
    ],
)
@on_machine
async def test_the_message_fits_the_state(tmp_path, station, messages):
    async with Oven(tmp_path) as oven:
        await oven.start(line(station))
        view = await oven.view()
        events = []
        for value in (1, 0):
            oven.panel.memory[10] = value
            events += await view.events()
    assert [each["Message"].Text for each in events] == messages


# The fields that release 0.2.0 stored. It refuses any other.
RELEASED_FIELDS = {
    "id": "ab" * 12 + "00000001",
    "time": 1.8e9,
    "name": ALARM,
    "limits": [["High", 250.0]],
    "severity": 500,
    "message": "P.Heat is too high; its limit is 250",
    "quality": 0,
    "enabled": True,
    "level": "High",
    "acknowledged": False,
    "active_at": 1.8e9 - 60,
    "quality_at": 1.8e9 - 90,
    "comment": "Fan is off",
    "comment_at": 1.8e9,
    "user": "kim",
}


@on_machine
async def test_alarms_are_read_from_and_stored_for_the_last_release(tmp_path):
    state = tmp_path / "state"
    state.mkdir()
    with contextlib.closing(sqlite3.connect(state / "alarms.sqlite")) as db, db:
        db.execute("CREATE TABLE alarms (name TEXT PRIMARY KEY, state TEXT NOT NULL)")
        db.execute("INSERT INTO alarms VALUES (?, ?)", (ALARM, json.dumps(RELEASED_FIELDS)))
        db.execute("PRAGMA user_version = 1")
    async with Oven(tmp_path, heat=260) as oven:
        await oven.start(line())
        view = await oven.view()
        assert await view.events() == []
        (kept,) = await view.refreshed()
        assert (kept["EventId"].hex(), kept["ClientUserId"]) == (RELEASED_FIELDS["id"], "kim")
        assert kept["ActiveState/TransitionTime"].timestamp() == RELEASED_FIELDS["active_at"]
        await view.act(ACKNOWLEDGE, kept)
    for file, query in {
        "alarms.sqlite": "SELECT state FROM alarms",
        "history.sqlite": "SELECT fields FROM events WHERE kind = 'AlarmState'",
    }.items():
        with contextlib.closing(sqlite3.connect(state / file)) as db:
            ((stored,),) = db.execute(query)
        assert {"time", *json.loads(stored)} == set(RELEASED_FIELDS)


@pytest.mark.parametrize("restart", [False, True])
@on_machine
async def test_new_settings_in_an_outage_claim_no_return_to_normal(tmp_path, restart):
    async with Oven(tmp_path, heat=260) as oven:
        await oven.start(line())
        await sleep(1)
        oven.panel.faults.silent = 1
        await sleep(5)
        only_low = line({"tags": [{"name": "Heat", "address": 10, "alarm": {"low": 100}}]})
        if restart:
            await oven.stop()
        await (oven.start if restart else oven.reload)(only_low)
        await sleep(5)
        (listed,) = await (await oven.view()).refreshed()
    assert listed["Message"].Text == "P.Heat.Alarm cannot be judged, since its input has no value"


@on_machine
async def test_a_station_that_is_taken_out_of_service_is_not_said_to_be_back(tmp_path):
    async with Oven(tmp_path) as oven:
        oven.panel.faults.silent = 1
        await oven.start(line({"offline_alarm": True}))
        view = await oven.view()
        await view.events(5)
        await oven.reload(line({"offline_alarm": True, "enabled": False}))
        assert [each["Message"].Text for each in await view.events()] == ["P is out of service"]


@on_machine
async def test_an_alarm_that_goes_from_high_to_low_begins_anew(tmp_path):
    async with Oven(tmp_path, heat=260) as oven:
        await oven.start(line(low=100))
        view = await oven.view()
        await view.events()
        oven.panel.memory[10] = 0
        (low,) = await view.events()
    assert low["ActiveState/TransitionTime"] == low["Time"]


@on_machine
async def test_the_times_of_an_alarms_events_never_run_backwards(tmp_path):
    cable = SimpleNamespace(receive=lambda data: None)
    async with Factory(tmp_path, {"COM1": cable}) as factory:
        await factory.start(line() | {"role": "slave"})
        view = await View(await factory.connect()).watch()
        cable.output(encode(Write(1, 10, (260,))))
        await sleep(10)
        cable.output(encode(Read(1, 0, 1)))
        times = [each["Time"] for each in await view.events()]
    assert times[0] < times[1] < times[2]


@on_machine
async def test_mqtt_hears_of_an_alarm_that_was_removed_during_a_stop(tmp_path):
    async with Oven(tmp_path, heat=260) as oven:
        await oven.start(line(), mqtt=MQTT)
        await sleep(1)
        await oven.stop()
        await oven.start(NO_ALARM, mqtt=MQTT)
        await sleep(1)
    assert [each.shown for each in oven.published[ACTIVE]] == [True, "BadOutOfService"]
