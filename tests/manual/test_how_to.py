"""Each section of docs/how-to.md is followed to the letter, with simulated devices."""

import re
import shlex
from pathlib import Path

import pytest
from asyncua import ua

from opcua_bridge.bridge import Bridge
from opcua_bridge.config import load_config
from opcua_bridge.protocols import modbus
from opcua_bridge.simulator.bus import Bus
from opcua_bridge.simulator.devices import Panel, Unit
from tests.kit.certificates import issue, secured
from tests.kit.client import until
from tests.kit.command import command, started
from tests.kit.site import writes

PAGE = (Path(__file__).parents[2] / "docs" / "how-to.md").read_text("utf-8")
INTRODUCTION, *_SECTIONS = PAGE.split("\n## ")
SECTIONS = {section.partition("\n")[0]: section for section in _SECTIONS}
FOLLOWED = set()


def blocks(text, kind):
    return re.findall(rf"(?s)```{kind}\n(.*?)```", text)


def commands_of(title):
    """Return the arguments of each command in a section."""
    FOLLOWED.add(title)
    lines = "".join(blocks(SECTIONS[title], "sh")).splitlines()
    return [shlex.split(line)[1:] for line in lines]


SETPOINT = commands_of("Change a setpoint")
RECIPE = commands_of("Save and restore a recipe")
BUTTON = commands_of("Find the word that a button changes")
ALARM = commands_of("Acknowledge an alarm")
COMPARISON = commands_of("Compare two tags over time")
IDENTICAL = commands_of("Describe many identical devices")
VENDOR = commands_of("Use a vendor's map")
SCADA = commands_of("Open the bridge to a SCADA, with a user")


def test_every_section_with_a_command_is_followed():
    assert {title for title, text in SECTIONS.items() if blocks(text, "sh")} == FOLLOWED


async def save_file(site, text, devices, baudrate=115200):
    """Save a section's file, with the simulator's port, and with servers that stay on loopback."""
    (block,) = blocks(text, "yaml")
    block = block.replace("/dev/ttyUSB0", await site.plug(Bus(devices, baudrate)))
    block = block.replace("0.0.0.0:4840", "127.0.0.1:0")
    if "server:" not in block:
        block += "server: {endpoint: 'opc.tcp://127.0.0.1:0'}\n"
    site.file.write_text(f"{block}web: off\n", "utf-8")


async def start_bridge(site):
    site.bridge = await site.stack.enter_async_context(Bridge(load_config(site.file)).running())
    await until(lambda: site.bridge.plant.stations["Press1"].station.health.connected)


async def output_of(site, arguments, **options):
    """Run a command as a shell would, which saves its output if a `>` asks for that."""
    is_saved = ">" in arguments
    ended = await command(*(arguments[:-2] if is_saved else arguments), cwd=site.folder, **options)
    assert ended.code == 0, ended
    if is_saved:
        (site.folder / arguments[-1]).write_text(ended.out, "utf-8")
    return ended.out


async def test_the_jobs_beside_a_running_bridge(site):
    site.panel.memory[10] = 260
    site.panel.memory[219] = 7
    await save_file(site, INTRODUCTION, [site.panel])
    await start_bridge(site)
    assert await output_of(site, *SETPOINT) == "Press1.Setpoint  Good\n"

    save, restore = RECIPE
    await output_of(site, save)
    site.panel.requests.clear()
    await output_of(site, restore)
    assert writes(site.panel) == [(100, (80,)), (200, (0,) * 19 + (7,))]

    show, acknowledge = ALARM
    assert "Press1.Heat is too high" in await output_of(site, show)
    assert "acknowledged" in await output_of(site, acknowledge)
    assert (await output_of(site, *COMPARISON)).splitlines()[-1].endswith(",260,80")


@pytest.mark.long
async def test_the_word_of_a_button(site):
    await save_file(site, INTRODUCTION, [site.panel])
    await start_bridge(site)
    async with started(*BUTTON[0], cwd=site.folder) as watching:
        await watching.says("Ready", timeout=90)
        site.panel.memory[150] = 8
        await watching.says("Press1.D0150  0 -> 8  bit 03 on")


async def test_many_identical_devices(site):
    ovens = [Panel(number) for number in range(1, 21)]
    ovens[-1].memory[10] = 1234
    await save_file(site, SECTIONS["Describe many identical devices"], ovens)
    check, read = IDENTICAL
    assert "Oven20" in await output_of(site, check)
    assert "Oven20.Heat  123.4 °C  Good" in await output_of(site, read)


async def test_a_vendors_map(site):
    section = SECTIONS["Use a vendor's map"]
    meter = Unit(1, 10)
    meter.tables[modbus.INPUT_REGISTERS].update({0: 0x4366, 1: 0x8000})  # 230.5
    (site.folder / "map.csv").write_text(*blocks(section, "csv"))
    await save_file(site, section, [meter], 9600)
    assert await output_of(site, *VENDOR) == "Meter.Voltage  230.5 V  Good\n"


async def test_a_scada_with_a_user(site):
    make_hash, show, trust = SCADA
    hashed = (await output_of(site, make_hash, stdin=b"correct horse\n")).strip().strip('"')
    section = SECTIONS["Open the bridge to a SCADA, with a user"]
    await save_file(site, re.sub(r"\$argon2[^\"]*", hashed, section), [site.panel])
    await start_bridge(site)
    pair = issue("scada")

    async def read():
        login = {"user": "scada", "password": "correct horse"}
        async with await secured(site.bridge.server.url, pair, **login) as scada:
            return await scada.read("Press1.D0001")

    with pytest.raises(ua.uaerrors.BadSecurityChecksFailed):
        await read()
    thumbprint = re.search(r"\b[0-9a-f]{16,}\b", await output_of(site, show))[0]
    await output_of(site, [*trust[:-1], thumbprint])
    assert await read() == 0
