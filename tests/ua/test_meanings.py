"""States, bit fields, invalid values, clamping, and stations out of service."""

import json
import struct

import pytest
from asyncua import Server, ua

from opcua_bridge.config import ConfigError, load_config
from opcua_bridge.simulator.bus import Bus
from opcua_bridge.simulator.devices import Panel
from tests.kit.client import shown, until
from tests.kit.command import command

MODE = {
    "name": "Mode",
    "address": 20,
    "access": "rw",
    "states": {0: "Stopped", 1: "Running", 5: "Fault"},
}
DOOR = {
    "name": "Door",
    "address": "21.03",
    "states": {0: "Closed", 1: "Open"},
    "alarm": {"when": "Open"},
}


async def test_states(site):
    await site.start(tags=[MODE, DOOR])
    scada = await site.connect()
    (found,) = await scada.browse_all(["Press1"])
    types = {each.BrowseName.Name: each.TypeDefinition.Identifier for each in found.References}
    assert (types["Mode"], types["Door"]) == (11238, 2373)
    named = await scada.read("Press1.Mode.EnumValues")
    assert {each.Value: each.DisplayName.Text for each in named} == MODE["states"]
    assert (await scada.read("Press1.Door.TrueState")).Text == "Open"
    await scada.watch("Press1.Mode", "Press1.Mode.ValueAsText")
    assert [await scada.write("Press1.Mode", n) for n in (2, 5)] == ["BadOutOfRange", "Good"]
    await scada.sees("Press1.Mode.ValueAsText", ua.LocalizedText("Fault"))
    site.panel.memory[20] = 7
    await scada.sees("Press1.Mode", 7)
    await site.reload(tags=[MODE | {"states": {7: "New"}}])
    await scada.sees("Press1.Mode.ValueAsText", ua.LocalizedText("New"))
    await until(
        lambda: scada.seen["Press1.Mode"][-1].StatusCode.value == 0x4000
    )  # SemanticsChanged


async def test_the_commands_know_states_and_alarms(site):
    await site.configure(tags=[MODE, DOOR], bits=None)
    assert (
        "0=Closed; 1=Open" in (out := (await command("check", site.file)).out)
        and "alarm: when 1" in out
    )
    assert (await command("write", site.file, "Mode", "fault")).code == 0
    assert "5 (Fault)" in (await command("read", site.file, "Mode")).out
    assert (
        json.loads((await command("watch", site.file, "Door", "--json", "--count", 1)).out)["state"]
        == "Closed"
    )
    table = (await command("export", site.file, "--format", "csv")).out
    assert (
        "0=Stopped; 1=Running; 5=Fault" in table
        and "Press1.Door.Alarm.AckedState.Id,Boolean" in table
    )
    await command("export", site.file, "--output", site.folder / "nodes.xml")
    await (server := Server()).init()
    await server.import_xml(site.folder / "nodes.xml")
    index = await server.get_namespace_index("urn:opcua-bridge:plant")
    named = await server.get_node(ua.NodeId("Press1.Mode.EnumValues", index)).read_value()
    assert [each.DisplayName.Text for each in named] == list(MODE["states"].values())


async def test_a_bit_field_leaves_its_neighbours_alone(site):
    gear = {"name": "Gear", "address": "22.04", "width": 4, "access": "rw"}
    await site.start(tags=[gear, gear | {"name": "Signed", "type": "int16"}])
    scada, site.panel.memory[22] = await site.connect(), 0xABCD
    assert [await scada.read(f"Press1.{name}") for name in ("Gear", "Signed")] == [12, -4]
    assert [await scada.write("Press1.Gear", n) for n in (16, 3)] == ["BadOutOfRange", "Good"]
    assert site.panel.memory[22] == 0xAB3D
    assert [await scada.write("Press1.Signed", n, "Int16") for n in (8, -9, -8)] == [
        *["BadOutOfRange"] * 2,
        "Good",
    ]
    assert site.panel.memory[22] == 0xAB8D


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"type": "int16", "scale": 0.1, "invalid": [32767]}, [0x7FFF]),
        ({"type": "int16", "invalid": "0x8000"}, [0x8000]),
        ({"type": "bcd16", "invalid": ["0xFFFF", 9999]}, [0x9999]),
        ({"type": "float32", "invalid": -9999.9}, struct.unpack("<2H", struct.pack("<f", -9999.9))),
        ({"type": "float32", "invalid": "NaN"}, [0xFFFF, 0xFFFF]),
        ({"type": "int16", "width": 4, "invalid": "0xF"}, [0x123F]),
    ],
)
async def test_an_invalid_value_is_a_sensor_failure(site, keys, words):
    await site.start(tags=[{"name": "T", "address": 0, **keys}])
    scada = await site.connect()
    assert await scada.read("Press1.T") == 0
    site.panel.memory[: len(words)] = words
    assert await scada.read("Press1.T") == "BadSensorFailure"


async def test_tables_and_kepwares_bytes_and_clamps(site):
    (site.folder / "ours.csv").write_text(
        "name;address;width;states;invalid;alarm_when;alarm_high;alarm_message\n"
        'Mode;D0020.04;2;"0=Off; 1=On; 2=Fault";3;Fault;;\nHeat;D0010;;;"1; 2";;250,5;Hot\n'
    )
    (site.folder / "k.csv").write_text(
        "Tag Name,Address,Data Type,Respect Data Type,Scaling,Raw Low,Raw High,Scaled Low,"
        "Scaled High,Clamp Low,Clamp High\n"
        "B,D0030,Byte,1\nC,D0030,Char,1\nLevel,D0030,Word,1,Linear,0,4095,0,100,1,1\n"
    )
    await site.start(tags=[], tag_files=["ours.csv", "k.csv"])
    tags = site.bridge.config.catalogs["Press1"].tags
    assert (tags["Mode"].alarm.when, tags["Heat"].alarm.limits, tags["Heat"].codec.invalid) == (
        2,
        (("High", 250.5),),
        (1, 2),
    )
    site.panel.memory[30] = 0x12FE
    byte, char, level = await (await site.connect()).read_all(
        ["Press1.B", "Press1.C", "Press1.Level"]
    )
    assert (shown(byte), shown(char), level.Value.Value, level.StatusCode.value) == (
        254,
        -2,
        100,
        0x40940600,
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"states": {70000: "A"}}, "does not fit"),
        ({"states": "0=A 1=B"}, "put ; between"),
        ({"states": {0: "A"}, "scale": 2}, "not scaled"),
        ({"address": "0.01", "states": {1: "A"}}, "a name for 0 and a name for 1"),
        ({"address": "0.14", "width": 4}, "past the word's end"),
        ({"type": "int16", "invalid": 65535}, "does not fit"),
        ({"alarm": {}}, "either `when`, or limits"),
        ({"alarm": True}, "an alarm is a set of"),
        ({"alarm": {"hihg": 1}}, "did you mean high"),
        ({"alarm": {"high": 1, "low": 2}}, "in order"),
        ({"alarm": {"high": 3, "low": 2, "deadband": 1}}, "deadband"),
        ({"type": "float32", "alarm": {"when": 1}}, "use `high` or `low`"),
        ({"clamp": "low"}, "has a `range`"),
    ],
)
async def test_mistakes(site, keys, message):
    with pytest.raises(ConfigError, match=message):
        load_config(await site.configure(tags=[{"name": "T", "address": 0, **keys}]))


async def test_out_of_service_nothing_is_sent_and_nothing_has_failed(site, caplog):
    port = await site.plug(Bus([site.panel, spare := Panel(2)]))

    def lines(enabled):
        stations = [
            {"name": "A", "station": 1},
            {
                "name": "B",
                "station": 2,
                "writable": "all",
                "offline_alarm": True,
                "enabled": enabled,
            },
        ]
        return [
            {"name": "L", "port": port, "stations": stations},
            {"port": "none", "enabled": False, "stations": [{"name": "C", "station": 1}]},
        ]

    await site.start(lines=lines(False), connected=False)
    scada = await site.connect()
    await scada.watch("A.D0000", "B.D0000", "C.D0000", interval=200)
    await scada.sees("A.D0000", 0)
    assert (
        scada.values("B.D0000")
        == scada.values("C.D0000")
        == [await scada.write("B.D0000", 1)]
        == ["BadOutOfService"]
    )
    assert (await scada.read(2267), await scada.read("B.Diagnostics.Alarm.ActiveState.Id")) == (
        255,
        False,
    )
    assert not spare.requests and "WARNING" not in caplog.text
    await site.reload(lines=lines(True))
    await scada.sees("B.D0000", 0)
