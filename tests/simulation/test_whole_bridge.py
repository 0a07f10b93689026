"""The whole bridge under the seeded simulation. `--plants 500` runs it long.

A failure names its seed, and that seed always takes the same course.
"""

import pytest

from opcua_bridge.alarms import alarm
from opcua_bridge.alarms.annunciator import Annunciator
from opcua_bridge.devices import mt4
from opcua_bridge.history.recorder import Recorder
from opcua_bridge.line.base import BaseLine
from opcua_bridge.line.master.line import MasterLine
from opcua_bridge.line.passive.base import PassiveLine
from opcua_bridge.model.clock import Clock
from opcua_bridge.model.follower import Follower
from opcua_bridge.model.reading import GOOD
from opcua_bridge.model.tag import Tag
from opcua_bridge.ua.space import conditions
from tests.kit.factory import complaints
from tests.simulation.simulation import simulate

MOST_SEEDS = 60  # in which a missing fix must show


def pytest_generate_tests(metafunc):
    if "seed" in metafunc.fixturenames:
        metafunc.parametrize("seed", range(metafunc.config.getoption("--plants")))


def test_every_output_is_true(seed, tmp_path, caplog):
    judge = simulate(seed, tmp_path)
    assert not judge.lies
    assert all(judge.checked[kind] for kind in ("value", "activation", "level", "history", "MQTT"))
    ours = [record for record in caplog.records if record.name.startswith("opcua_bridge")]
    assert [record.getMessage() for record in ours if record.levelname == "ERROR"] == []
    assert sum("did not run" in each for each in complaints(caplog)) == len(judge.freezes)


def nothing(*arguments):
    return None


def verdict_before_outage(tag, sample, decode=Tag.decode):
    as_if_live = decode(tag, sample._replace(quality=GOOD))
    return as_if_live if sample.words and as_if_live.quality is not GOOD else decode(tag, sample)


async def bind_without_the_removed(annunciator, bind=Annunciator.bind):
    wanted = await annunciator._definitions()
    annunciator._kept = {
        name: annunciator._kept[name] for name in wanted.keys() & annunciator._kept.keys()
    }
    await bind(annunciator)


# What takes each fix out, and the kinds of lie that then follow.
FIXES = {
    "order of qualities": (Tag, "decode", verdict_before_outage, ("outage", "activation")),
    "meters' markers": (mt4, "_MARKERS", {}, ("standing value",)),
    "moved tag": (Follower, "_withdraw_outdated", nothing, ("moved",)),
    "alarm's variables": (conditions, "status_of_part", lambda *_: 0, ("alarm quality",)),
    "disabled fields": (conditions, "_is_available", lambda *_: True, ("disabled",)),
    "changed alarm": (alarm, "_as_listed", lambda s: (s.id, s.level), ("alarm's settings",)),
    "removed alarm": (Annunciator, "bind", bind_without_the_removed, ("alarm in history", "list")),
    "probes": (BaseLine, "carry_on_with", nothing, ("standing value", "reload as restart")),
    "noticing lost time": (Clock, "check", nothing, ("value", "gap")),
    "master's lost time": (MasterLine, "_lose_time", nothing, ("value", "no outage")),
    "slave's lost time": (PassiveLine, "_lose_time", nothing, ("late reply", "value")),
    "history's lost time": (Recorder, "_mark_lost_time", nothing, ("gap",)),
    "delay in lost time": (Clock, "lost_since", nothing, ("activation",)),
    "mark of lost rows": (Recorder, "_with_hole", lambda _, rows, *period: rows, ("lost rows",)),
}
# The search starts at these seeds, which saves time where the lie is rare.
FIRST_SEED = {
    "order of qualities": 1,
    "meters' markers": 7,
    "moved tag": 4,
    "changed alarm": 1,
    "removed alarm": 1,
    "delay in lost time": 13,
}


@pytest.mark.parametrize("fix", FIXES)
def test_without_a_fix_the_simulation_finds_a_lie(fix, tmp_path_factory, monkeypatch):
    *patch, kinds = FIXES[fix]
    monkeypatch.setattr(*patch)
    first = FIRST_SEED.get(fix, 0)
    for seed in range(first, first + MOST_SEEDS):
        judge = simulate(seed, tmp_path_factory.mktemp("plant"), "lost rows" in kinds)
        if any(lie.startswith(kinds) for lie in judge.lies):
            print(f"Seed {seed} finds it.")
            return
    pytest.fail("No seed finds it.")
