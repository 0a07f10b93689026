import asyncio
import contextlib
import csv
import getpass
import io
import json
import os
import re
import shlex
import shutil
import signal

import pytest
from argon2 import PasswordHasher
from asyncua import Server, ua
from typer.main import get_command

from opcua_bridge.cli import app
from opcua_bridge.simulator.bus import Bus
from opcua_bridge.simulator.ports import on_tcp
from tests.kit.client import until
from tests.kit.command import COMMAND, command, started
from tests.kit.needs import needs, posix
from tests.kit.site import TAGS, writes


def leaves(group):
    for each in group.commands.values():
        yield from leaves(each) if hasattr(each, "commands") else [each]


@pytest.mark.parametrize("leaf", list(leaves(get_command(app))), ids=lambda leaf: leaf.name)
def test_every_command_has_an_example_in_its_help(leaf):
    assert re.search(rf"Examples?:\n\s+opcua-bridge (\w+ )?{leaf.name}", leaf.help)


async def test_check_prints_tags_requests_and_cycle_time_and_warns_of_overload(site):
    await site.configure(bits=None, words=["1000-1063"])
    ended = await command("check", site.file)
    assert (ended.code, ended.err, list(site.panel.requests)) == (0, "", [])
    assert re.search(r"ns=2;s=Press1.Temperature +int16 \* 0.1 +D0010 +ro +°C +0..400", ended.out)
    assert re.search(r"read 64 from D1000 +every 100 ms +24.0 ms", ended.out)
    await site.configure(tags=None, bits=None, words=["0-639"])
    ended = await command("check", site.file, "--json")
    # Blocks of 64 and 63 words take turns, so these take 11 requests of 20 bytes, and 4 a word.
    assert (ended.code, json.loads(ended.out)["lines"][0]["cycle_ms"]) == (0, 241.3)
    assert "cannot meet the intervals" in ended.err


async def test_read_by_name_or_address_and_in_every_type(site):
    await site.configure()
    site.panel.memory[10], site.panel.memory[200:202] = 2203, (0x3FC0, 0)
    ended = await command(
        "read", site.file, "Press1.Temperature", "ns=2;s=Press1.D0010", "sys10.1", "--json"
    )
    assert [(each["name"], each["value"]) for each in json.loads(ended.out)] == [
        ("Press1.Temperature", 220.3),
        ("Press1.D0010", 2203),
        ("Press1.D0010.01", True),
    ]
    ended = await command("read", site.file, "Press1.D0200", "--as", "all")
    assert (ended.code, len(ended.out.splitlines())) == (0, 19)
    assert re.search(r"float32 high_first +1.5 +Good", ended.out)
    ended = await command("read", site.file, "Press1.Temprature")
    assert (ended.code, "did you mean Temperature?" in ended.err) == (2, True)


async def test_write_honours_writable_and_the_type(site):
    await site.configure(
        writable=[5], tags=[*TAGS, {"name": "Trim", "address": 6, "type": "int16", "access": "rw"}]
    )
    for name, value, code in (
        ("D0005", "0x10", 0), ("D0005.00", "on", 0), ("Trim", "-2", 0),
        ("Profile", "1,2,3,4,5,6,7,8", 0),
        ("D0006", "1", 2), ("Temperature", "1", 2), ("D0005", "65536", 2), ("D0005", "1.5", 2),
    ):  # fmt: skip
        assert (await command("write", site.file, f"Press1.{name}", value)).code == code, (
            name,
            value,
        )
    assert writes(site.panel) == [(5, (16,)), (5, (17,)), (6, (0xFFFE,)), (400, tuple(range(1, 9)))]


async def test_a_silent_station_is_exit_code_1(site):
    await site.configure(line={"timeout_ms": 50})
    site.panel.faults.silent = 1
    assert "Press1: no reply" in (await command("watch", site.file, "D1", "--count", 1)).err
    for arguments in (("read", site.file, "Press1.D0001"), ("write", site.file, "Press1.D0001", 1)):
        ended = await command(*arguments)
        assert (ended.code, "BadNoCommunication" in ended.out, "no reply" in ended.err) == (
            1,
            True,
            True,
        )


async def test_watch_prints_changes_until_it_is_stopped(site):
    await site.configure()
    async with started("watch", site.file, "Press1.Temperature") as process:
        await process.says("0.0 °C  Good")
        site.panel.memory[10] = 5
        await process.says("0.5 °C  Good")
        ended = await process.end(signal.SIGINT)
    assert (ended.code, len(ended.out.splitlines())) == (0, 2)


@pytest.mark.parametrize("link", ["serial", "tcp"])
async def test_commands_say_that_a_running_bridge_holds_the_port(site, link):
    if link == "tcp":
        site.port = await site.stack.enter_async_context(on_tcp(Bus([site.panel])))
    await site.configure()
    await (await site.run()).says("Press1: connected")
    await site.configure(server={"state_dir": "elsewhere"})  # So the bridge's key is not found.
    for arguments in (
        ("read", site.file, "D1"),
        ("write", site.file, "D1", 1),
        ("watch", site.file, "D1"),
        ("scan", site.port),
        ("diagnose", site.file),
    ):
        ended = await command(*arguments)
        assert (ended.code, "is in use by a running bridge" in ended.out + ended.err) == (
            1,
            True,
        ), ended


async def test_an_exported_nodeset_imports_into_asyncua(site):
    await site.configure(bits=[3], tags=[*TAGS, {"name": '<온도 & "x">', "address": 1}])
    assert (await command("export", site.file, "--output", site.folder / "plant.xml")).code == 0
    server = Server()
    await server.init()
    await server.import_xml(site.folder / "plant.xml")
    press = await server.nodes.objects.get_child("2:Press1")
    assert await press.read_type_definition() == ua.NodeId("TopPanelType", 3)
    assert await (await press.get_child(["2:Temperature", "0:EURange"])).read_value() == ua.Range(
        0, 400
    )
    assert (
        await server.get_node("ns=2;s=Press1.Temperature.EngineeringUnits").read_value()
    ).UnitId == 4408652
    assert await server.get_node("ns=2;s=Press1.D0003.15").read_data_type() == ua.NodeId(1)
    assert (
        await server.get_node('ns=2;s=Press1.<온도 & "x">').read_browse_name()
    ).Name == '<온도 & "x">'


async def test_exported_csv_is_safe_to_open_in_excel(site):
    await site.configure(
        bits=None,
        tags=[
            {
                "name": "온도",
                "address": 1,
                "unit": "-",
                "description": "=cmd|'/c calc'!A0",
                "range": [-5, 5],
            }
        ],
    )
    ended = await command("export", site.file, "--format", "csv")
    assert ended.out.startswith("\ufeffNodeId,")
    assert [
        "ns=2;s=Press1.온도",
        "Press1.온도",
        "UInt16",
        "ro",
        "'-",
        "-5.0",
        "5.0",
        "'=cmd|'/c calc'!A0",
    ] in list(csv.reader(io.StringIO(ended.out)))
    assert ",-,-5.0" in (await command("export", site.file, "--format", "csv", "--verbatim")).out
    for output in (site.file, site.folder / "nodes.xlsx"):
        assert (await command("export", site.file, "--output", output)).code == 2


async def test_a_large_export_says_its_size_beforehand(site):
    await site.configure(tags=None, bits=["0-1199"])
    ended = await command("export", site.file, "-o", output := site.folder / "nodes.xml")
    nodes, size = re.search(r"about ([\d,]+) nodes.*about (\d+) MB", ended.err).groups()
    assert (nodes, int(size)) == ("20,400", pytest.approx(output.stat().st_size / 1e6, abs=1))


@posix("pseudo-terminals")
async def test_on_a_terminal_each_connection_is_printed_once(site):
    await site.configure()
    ours, terminal = os.openpty()
    site.stack.callback(os.close, ours)
    process = await asyncio.create_subprocess_exec(
        *COMMAND, "run", site.file, stdout=terminal, stderr=terminal
    )
    os.close(terminal)
    shown = b""
    with contextlib.suppress(OSError):  # the terminal's end
        while data := await asyncio.to_thread(os.read, ours, 999):
            if b"connected" in data:
                process.terminate()
            shown += data
    assert (await process.wait(), shown.count(b"connected")) == (0, 1)


async def test_schema_prints_json():
    assert "LineKeys" in json.loads((await command("schema")).out)["$defs"]


async def test_user_hash_prints_a_hash_of_the_password():
    ended = await command("user", "hash", stdin="비밀 1\r\n".encode())
    assert PasswordHasher().verify(ended.out.strip(), "비밀 1")
    assert (await command("user", "hash", stdin=b"\n")).code == 2


@needs(shutil.which("systemd-analyze"), "systemd-analyze is not installed")
async def test_the_service_unit_passes_systemd_analyze(site):
    site.file = site.folder / 'a "b" 100% $HOME' / "plant.yaml"
    site.file.parent.mkdir()
    await site.configure()
    (unit := site.folder / "opcua-bridge.service").write_text(
        (await command("service", site.file, "--user", "daemon")).out
    )
    assert await command("verify", unit, program=["systemd-analyze"]) == (0, "", "")
    assert {"Type=notify", "WatchdogSec=30", "ProtectSystem=strict"} <= set(
        unit.read_text().splitlines()
    )
    assert r"a \"b\" 100%% $$HOME/plant.yaml" in unit.read_text()


@posix("pseudo-terminals")
async def test_simulate_serves_on_a_pseudo_terminal_with_its_faults(site):
    link = site.folder / "panels"
    async with started(
        "simulate", "--station", 3, "--link", link, "--fault", "echo", "--fault", "noise=1"
    ) as process:
        await process.says("port: ")
        await site.start(lines=[{"port": str(link), "stations": [{"name": "P", "station": 3}]}])
        assert await (await site.connect()).read("P.D0000") > 0
        assert {
            str(frame.meaning) for frame in site.bridge.plant.lines["Line1"].trace if not frame.sent
        } >= {"stray bytes", "station 3: read 1 from D0000"}
        assert ((await process.end(signal.SIGTERM)).code, link.is_symlink()) == (0, False)
    ended = await command("simulate", "--fault", "corupt")
    assert (ended.code, "did you mean corrupt" in ended.err) == (2, True)


@pytest.mark.parametrize("fault", ["master", "hidden-master"])
async def test_simulate_plays_a_second_master(site, fault, caplog):
    faults = (f"--fault={each}" for each in (fault, "batch", "gaps=0.1"))
    async with started("simulate", "--tcp", "127.0.0.1:0", *faults) as process:
        port = (await process.says(r"port: (\S+)\n"))[1]
        await site.start(False, lines=[{"port": port, "stations": [{"name": "P", "station": 1}]}])
        await until(lambda: "another master" in caplog.text)
        scada = await site.connect()
        assert await scada.read("P.D0007") == "BadCommunicationError"
        assert "another master" in await scada.read("P.Diagnostics.LastError")


@posix("systemd")
async def test_the_unit_makes_state_dir_private_and_leaves_its_mode_alone(site):
    await site.configure()
    unit = (await command("service", site.file, "--user", getpass.getuser())).out
    for mode in (0o700, 0o710):
        for line in re.findall(r"ExecStartPre=\+(.*)", unit):
            assert (await command(program=shlex.split(line))).code == 0
        assert (site.folder / "state").stat().st_mode & 0o777 == mode
        (site.folder / "state").chmod(0o710)
