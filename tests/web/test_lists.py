"""The routes that the page's long lists come from."""

import time

from opcua_bridge.simulator.bus import Bus
from opcua_bridge.simulator.devices import Panel
from tests.kit.client import until
from tests.kit.http import answer, ask
from tests.kit.site import reads
from tests.ua.test_security import PASSWORD, USERS

WEB = {"listen": "127.0.0.1:0"}
HEAT = {
    "name": "Oven.Heat",
    "address": 50,
    "unit": "°C",
    "description": "가열로 상부",
    "history": True,
    "alarm": {"low": -1, "high": 100},
}


async def start_two(site, **settings):
    site.second = Panel(2)
    stations = [{"name": "Press", "station": "1-2", "words": ["99-100"], "tags": [HEAT]}]
    port = await site.plug(Bus([site.panel, site.second]))
    await site.start(web=WEB, lines=[{"port": port, "stations": stations}], **settings)


async def names(site, query, **options):
    rows = (await answer(site, f"tags?{query}", **options))["rows"]
    return [f"{row['station']}.{row['name']}" for row in rows]


async def test_tags_are_found_by_several_words_without_asking_the_device(site):
    await start_two(site)
    rows = (await answer(site, "tags?station=Press1"))["rows"]
    assert [(row["folder"], row["name"], row["address"]) for row in rows] == [
        ("Oven", "Oven.Heat", "D0050"),
        ("Words.D0000-D0099", "D0099", "D0099"),
        ("Words.D0100-D0199", "D0100", "D0100"),
    ]
    assert await names(site, "station=Press1&start=1&count=1") == ["Press1.D0099"]
    assert await names(site, "q=상부 HEAT") == ["Press1.Oven.Heat", "Press2.Oven.Heat"]
    assert await names(site, "q=heat&start=1") == ["Press2.Oven.Heat"]
    assert await names(site, "q=heat press2") == ["Press2.Oven.Heat"]
    assert await names(site, "q=Press2.Oven.Heat") == ["Press2.Oven.Heat"]
    assert await names(site, "q=heat cold") == []
    assert await names(site, "station=Press1&q=D99.3") == ["Press1.D0099.03"]
    assert (await ask(site, f"tags?q={'a ' * 21}"))[0] == 400
    assert set(reads(site.panel)) <= {(50, 1)}


async def test_an_alarm_keeps_the_value_at_which_it_occurred_over_a_restart(site):
    site.panel.memory[50] = 120
    await site.start(web=WEB, tags=[HEAT])
    await until(lambda: site.bridge.plant.alarms["Press1.Oven.Heat.Alarm"].level)
    site.panel.memory[50] = 130
    await site.restart(web=WEB, tags=[HEAT])
    await until(lambda: not site.bridge.plant.alarms["Press1.Oven.Heat.Alarm"].quality)
    (row,) = (await answer(site, "alarms"))["rows"]
    assert (row["tag"], row["limit"]) == ("Oven.Heat", "High 100 °C")
    assert (row["trip_value"], row["value"]) == ("120 °C", "130 °C")
    site.panel.faults.silent = 1
    await until(lambda: site.bridge.plant.alarms["Press1.Oven.Heat.Alarm"].quality)
    (row,) = (await answer(site, "alarms"))["rows"]
    assert (row["value"], row["quality"]) == (None, "BadNoCommunication")


async def test_a_user_finds_only_the_tags_and_past_alarms_of_stations_that_it_may_read(site):
    site.panel.memory[50] = 120
    await start_two(site, server={"users": [{**USERS[1], "stations": {"Press1": "none"}}]})
    site.second.memory[50] = 121
    await until(lambda: all(state.level for state in site.bridge.plant.alarms.values()))
    viewer = {"login": ("viewer", PASSWORD)}
    assert await names(site, "q=heat", **viewer) == ["Press2.Oven.Heat"]
    assert (await ask(site, "tags?station=Press1", **viewer))[0] == 403
    assert (await ask(site, "values?station=Press1", {"names": ["D0099"]}, **viewer))[0] == 403
    past = await answer(site, "alarm-history", **viewer)
    assert [(row["station"], row["trip_value"]) for row in past["rows"]] == [("Press2", "121 °C")]


async def test_the_history_of_alarms_comes_in_pages_with_no_event_twice(site):
    await site.start(web=WEB, tags=[HEAT])
    state = site.bridge.plant.alarms["Press1.Oven.Heat.Alarm"]
    for number in range(250):  # They all have one time.
        site.bridge.recorder.keep(state._replace(comment=f"note {number}"))
    comments = []
    before = ""
    while before is not None:
        page = await answer(site, f"alarm-history?q=note&before={before}")
        comments += [row["comment"] for row in page["rows"]]
        before = page["next"]
    assert comments == [f"note {number}" for number in reversed(range(250))]
    assert (await ask(site, "alarm-history?before=yesterday"))[0] == 400


async def test_a_trend_has_no_value_in_the_future(site):
    site.panel.memory[50] = 7
    await site.start(web=WEB, tags=[HEAT])
    await until(lambda: not site.bridge.plant.alarms["Press1.Oven.Heat.Alarm"].quality)
    end = int(time.time()) + 500
    trend = await answer(site, f"trend?station=Press1&name=Oven.Heat&seconds=1000&end={end}")
    known = [index for index, (low, *_) in enumerate(trend["points"]) if low is not None]
    assert (len(trend["points"]), trend["points"][known[-1]][0]) == (1000, 7)
    assert trend["start"] + known[-1] * trend["step"] <= time.time()
