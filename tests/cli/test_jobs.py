"""An engineer's jobs while the bridge runs: a setpoint, a recipe, an alarm."""

import asyncio
import json
import logging
import os
import signal

import pytest

from opcua_bridge.commissioning import writing
from opcua_bridge.commissioning.recipe import read_recipe
from opcua_bridge.config import load_config
from opcua_bridge.model.errors import Failure, InputError
from opcua_bridge.protocols.messages import Write
from opcua_bridge.simulator.bus import Bus
from tests.kit.client import until
from tests.kit.command import command, started
from tests.kit.needs import posix
from tests.kit.site import TAGS, free_port, writes
from tests.ua.test_security import PASSWORD, USERS

AS_KIM = {"env": {**os.environ, "LOGNAME": "kim", "SUDO_USER": "kim"}}
HEAT = {"name": "가열.온도", "address": 50, "scale": 0.1, "unit": "°C", "alarm": {"high": 100}}
DOOR = {"name": "Door", "address": "D51.00", "alarm": {"when": True}}


def recipe_file(site, values):
    file = site.folder / "recipe.json"
    file.write_text(json.dumps([{"name": name, "value": value} for name, value in values.items()]))
    return file


async def test_a_setpoint_is_written_through_a_bridge_with_users_and_no_page(site, caplog):
    caplog.set_level(logging.INFO)
    await site.start(server={"users": USERS})
    ended = await command("write", site.file, "Press1.Oven.Setpoint", "1.5", **AS_KIM)
    assert ended == (0, "Press1.Oven.Setpoint  Good\n", "")
    assert writes(site.panel) == [(200, (0, 0x3FC0))]
    assert "kim (command line) at 127.0.0.1:" in caplog.text
    assert "wrote 1.5 to ns=2;s=Press1.Oven.Setpoint: Good" in caplog.text


async def test_a_write_with_no_bridge_is_in_the_log_file(site):
    await site.configure(server={"log_file": "bridge.log"})
    assert (await command("write", site.file, "D5", 7, **AS_KIM)).code == 0
    line = "kim (command line) at this machine wrote 7 to ns=2;s=Press1.D0005: Good\n"
    assert (site.folder / "bridge.log").read_text().endswith(line)


async def test_who_may_not_read_state_dir_writes_as_a_user_of_the_page(site):
    web = {"listen": f"127.0.0.1:{free_port()}", "access": "write"}
    server = {"users": USERS, "anonymous": "read"}
    await site.start(web=web, server=server)
    await site.configure(web=web, server={**server, "state_dir": "elsewhere"})
    ended = await command("write", site.file, "D5", 1)
    assert (ended.code, "anonymous may not write to Press1" in ended.err) == (1, True)
    ended = await command("write", site.file, "D5", 2, "--user", "scada", stdin=PASSWORD.encode())
    assert (ended.code, writes(site.panel)) == (0, [(5, (2,))])


async def test_a_recipe_is_saved_and_restored_with_neighbours_in_one_frame(site):
    site.panel.memory[100:103] = 1, 2, 3
    site.panel.memory[200:202] = 0xCCCD, 0x3DCC  # 0.1
    site.panel.memory[300] = 0x4241
    await site.start()
    names = "D0100-D0102", "Oven.Setpoint", "Recipe", "Profile", "D0110.03"
    saved = await command("read", site.file, *names, "--json")
    file = site.folder / "recipe.json"
    file.write_text(saved.out, "utf-16", newline="\r\n")  # as PowerShell saves it
    before = list(site.panel.memory)
    for word in (100, 101, 102, 200, 300, 407):
        site.panel.memory[word] = 9
    site.panel.memory[110] = 8
    ended = await command("write", site.file, "--from", file)
    assert (ended.code, ended.out.count("Good  written")) == (0, 7)
    assert list(site.panel.memory) == before
    assert writes(site.panel)[0] == (100, (1, 2, 3))


async def test_nothing_of_a_recipe_is_sent_if_the_bridge_runs_another_file(site):
    await site.start()
    moved = {**TAGS[1], "address": "D0210"}
    await site.configure(tags=[moved])
    file = recipe_file(site, {"D5": 1, "Oven.Setpoint": 2})
    ended = await command("write", site.file, "--from", file)
    assert (ended.code, writes(site.panel)) == (1, [])
    assert "the running bridge has it as D0200 float32, and not as D0210" in ended.err


@pytest.mark.parametrize("running", [True, False])
async def test_a_recipe_stops_at_the_first_failure_and_says_what_was_written(site, running):
    stations = [{"name": "Oven", "station": "1-2", "writable": "all"}]
    lines = [{"port": await site.plug(Bus([site.panel])), "timeout_ms": 300, "stations": stations}]
    await site.configure(lines=lines)
    if running:
        await site.start(connected=False, lines=lines)
        oven = site.bridge.plant.stations["Oven2"].station
        await until(lambda: oven.announced is False)
    file = recipe_file(site, {"Oven1.D5": 1, "Oven2.D5": 2, "Oven1.D9": 3})
    ended = await command("write", site.file, "--from", file, "--json")
    assert [each["written"] for each in json.loads(ended.out)] == [True, False, False]
    assert (ended.code, writes(site.panel)) == (1, [(5, (1,))])
    assert "Oven2.D0005 was not written: no reply" in ended.err
    assert "1 of 3 values are written" in ended.err


async def test_after_ctrl_c_a_recipe_says_which_value_is_in_doubt(site):
    await site.start(line={"timeout_ms": 60_000})
    deliver = site.bus.output
    site.bus.output = lambda data: len(writes(site.panel)) < 2 and deliver(data)
    file = recipe_file(site, {"D5": 1, "D7": 2, "D9": 3})
    async with started("write", site.file, "--from", file, "--json") as process:
        await until(lambda: len(writes(site.panel)) == 2)
        ended = await process.end(signal.SIGINT)
    assert [each["written"] for each in json.loads(ended.out)] == [True, None, False]
    assert (ended.code, "Press1.D0007 may or may not be written" in ended.err) == (1, True)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "is not JSON"),
        ("[]", "must be a list"),
        ('{"D5": 1}', "must be a list"),
        ("[" * 100_000, "must be a list"),
        (json.dumps([0] * 20_001), "more than 20,000"),
        (json.dumps([{"name": "D5", "value": "x" * 9999}]), r"'x{1,200}\.\.\.x{1,200}' is not a"),
        ('[{"name": "D5"}]', 'needs a "name" and a "value"'),
        ('[{"name": "D5", "value": 1, "name": "D6", "value": 2}]', '"name" twice'),
        ('[{"name": "D5", "value": 1}, {"name": "D0005", "value": 2}]', "another value earlier"),
        ('[{"name": "D5", "value": null}]', "has no value"),
        ('[{"name": "D5", "value": 1, "quality": "UncertainSubNormal"}]', "save it again"),
        ('[{"name": "D5", "value": 1, "as": "bcd16"}]', "saved with --as"),
        ('[{"name": "Oven.Setpoint", "value": 1, "unit": "°F"}]', "no longer its unit"),
        ('[{"name": "Oven.Setpoint", "value": NaN}]', "does not fit"),
        ('[{"name": "Temperature", "value": 1}]', "give the tag `access: rw`"),
        ('[{"name": "Profile", "value": [1]}]', "a list of 8 values"),
        ('[{"name": "D5", "value": 1.5}, {"name": "D6", "value": -1}]', "(?s)value 1:.*value 2:"),
    ],
    ids=lambda text: text[:30],
)
async def test_a_recipe_with_a_mistake_is_refused_whole(site, text, words):
    config = load_config(await site.configure())
    file = site.folder / "recipe.json"
    file.write_text(text, "utf-8")
    with pytest.raises(InputError, match=words):
        read_recipe(config, file)


async def test_alarms_are_listed_and_acknowledged(site):
    site.panel.memory[50:52] = 1234, 1
    await site.start(tags=[HEAT, DOOR])
    alarms = site.bridge.plant.alarms
    await until(lambda: all(state.level for state in alarms.values()))
    listed = (await command("alarms", site.file)).out
    assert "active, unacknowledged  Press1.가열.온도.Alarm  123.4 °C   High 100 °C" in listed

    ended = await command("ack", site.file, "Press1.가열.온도", "Press1.Dor")
    assert (ended.code, "did you mean Press1.Door.Alarm?" in ended.err) == (2, True)
    ended = await command("ack", site.file, "Press1.가열.온도", "--comment", "팬 교체", **AS_KIM)
    assert ended == (0, "Press1.가열.온도.Alarm  acknowledged\n", "")
    heat = alarms["Press1.가열.온도.Alarm"]
    assert (heat.acknowledged, heat.user, heat.comment) == (True, "kim (command line)", "팬 교체")
    assert (await command("ack", site.file, "--all")).out == "Press1.Door.Alarm  acknowledged\n"

    await site.stop()
    ended = await command("alarms", site.file, "--json")
    assert (ended.code, "No running bridge was found" in ended.err) == (1, True)


async def test_watch_stops_when_a_reload_gives_its_tag_another_meaning(site):
    await site.start(tags=[HEAT, DOOR])
    await site.configure(tags=[{**HEAT, "scale": 10}, DOOR])
    async with started("watch", site.file, "가열.온도", "Door") as watching:
        await watching.says("has Press1.가열.온도 as D0050 uint16 . 0.1 °C. Its value is shown as")
        await site.reload(tags=[HEAT, {**DOOR, "address": "D52.00"}])
        ended = await watching.end()
    assert (ended.code, "A reload has changed Press1.Door" in ended.err) == (1, True)


async def test_a_state_that_the_running_bridge_names_otherwise_is_not_written(site):
    mode = {"name": "Mode", "address": 5, "access": "rw"}
    await site.start(tags=[{**mode, "states": {0: "Stopped", 1: "Running"}}])
    await site.configure(tags=[{**mode, "states": {1: "Stopped", 0: "Running"}}])
    ended = await command("write", site.file, "Mode", "Stopped")
    assert (ended.code, writes(site.panel)) == (1, [])


@posix("SIGSTOP")
async def test_a_write_does_not_wait_for_a_bridge_that_stands_still(site, monkeypatch):
    monkeypatch.setattr(writing, "LONGEST_WRITE_WAIT", 0.3)
    config = load_config(await site.configure())
    bridge = await site.run()
    await bridge.says("Press1: connected")
    delivery = writing.Delivery(config, read_recipe(config, recipe_file(site, {"D5": 1})), print)
    bridge.process.send_signal(signal.SIGSTOP)
    asyncio.get_running_loop().call_later(1, bridge.process.send_signal, signal.SIGCONT)
    with pytest.raises(Failure, match="Nothing was written"):
        await delivery.run(login=None)
    await asyncio.sleep(1)
    assert writes(site.panel) == []


async def test_a_recipe_does_not_go_on_after_a_long_silence(site, monkeypatch):
    await site.start(line={"timeout_ms": 60_000})
    config = site.bridge.config
    recipe = read_recipe(config, recipe_file(site, {"D5": 1, "D7": 2}))
    answer = site.panel.answer

    def answer_and_let_the_time_run_out(request):
        if isinstance(request, Write):
            monkeypatch.setattr(writing, "LONGEST_WRITE_WAIT", 0)
        return answer(request)

    site.panel.answer = answer_and_let_the_time_run_out
    delivery = writing.Delivery(config, recipe, print)
    await delivery.run(login=None)
    assert [outcome.written for outcome in delivery.outcomes] == [True, False]
    assert writes(site.panel) == [(5, (1,))]


async def test_a_recipe_may_not_change_a_scale_after_the_value_that_uses_it(site):
    heat = {"name": "Heat", "address": 40030, "decimals_at": 40031, "access": "rw"}
    station = {"model": "modbus", "bits": None, "writable": [40031], "tags": [heat]}
    config = load_config(await site.configure(**station))
    with pytest.raises(InputError, match=r"Press1.400031 is the scale of Press1.Heat"):
        read_recipe(config, recipe_file(site, {"Heat": 25, "40031": 1}))
    assert len(read_recipe(config, recipe_file(site, {"40031": 1, "Heat": 25}))) == 2


@posix("SIGHUP")
async def test_a_write_is_in_the_log_file_though_its_terminal_has_closed(site):
    await site.configure(server={"log_file": "bridge.log"}, line={"timeout_ms": 60_000})
    deliver = site.bus.output
    site.bus.output = lambda data: not writes(site.panel) and deliver(data)
    async with started("write", site.file, "Oven.Setpoint", 7) as process:
        await until(lambda: writes(site.panel))
        await process.end(signal.SIGHUP)
    assert "Press1.Oven.Setpoint: BadTimeout" in (site.folder / "bridge.log").read_text()
