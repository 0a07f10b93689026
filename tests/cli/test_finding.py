"""`scan` and `diagnose`."""

import asyncio
import errno
import json
import re
import socket

import pytest
import serial

from opcua_bridge.commissioning import scan, wire
from opcua_bridge.commissioning.diagnose import diagnose
from opcua_bridge.config import load_config
from opcua_bridge.model.settings import LineSettings, PortSettings, StationSettings
from opcua_bridge.protocols.m2i import encode
from opcua_bridge.protocols.messages import Ack, Data, Read
from opcua_bridge.simulator.bus import Bus
from opcua_bridge.simulator.devices import Faults, Meter, Panel, Unit
from opcua_bridge.simulator.master import MasterPanel
from tests.kit.clock import now, on_fake_clock
from tests.kit.command import command
from tests.kit.needs import WINE, posix
from tests.kit.site import writes


@posix("pseudo-terminals")
@pytest.mark.long
async def test_from_an_unknown_line_through_scan_and_run_to_a_read_with_no_file_edited(site):
    """On the default endpoint, as the file says nothing else; so no other test may use 4840."""
    with socket.socket() as probe:
        if not probe.connect_ex(("127.0.0.1", 4840)):
            pytest.skip("port 4840 is taken; is `make demo` running?")
    panels = Panel(0, 5120), Panel(42)
    panels[1].memory[9999] = 1234
    port = await site.plug(Bus(panels, 9600))
    ended = await command("scan", port, "--output", site.file, "--json", "--listen", 0.5)
    found = json.loads(ended.out)
    assert (ended.code, found["baudrate"]) == (0, 9600)
    assert [(each["station"], each["model"]) for each in found["stations"]] == [
        (0, "xtop"),
        (42, "top"),
    ]
    await site.run()
    assert await (await site.connect()).read("Panel42.D9999") == 1234
    assert not any(map(writes, panels))
    assert (await command("scan", port, "--output", site.file)).code == 2


@pytest.mark.skipif(WINE, reason="Wine lacks a function with which pyserial lists ports")
async def test_scan_with_no_port_lists_the_ports():
    ended = await command("scan", "--json")
    assert ended.code == 0
    assert all(
        each.keys() == {"port", "stable_name", "description"} for each in json.loads(ended.out)
    )


class Cable:
    """For the fake clock: it carries frames only at its own settings."""

    def __init__(self, monkeypatch, *devices, baudrate=115200, parity="none"):
        self.bus, self.settings, self.sent = (
            Bus(devices or [Panel(100)], baudrate),
            (baudrate, parity),
            [],
        )
        monkeypatch.setattr(wire, "open_link", self._open)

    async def _open(self, port, receiver):
        self.in_step = (port.baudrate, port.parity) == self.settings
        self.bus.output = lambda data: receiver.data_received(
            data if self.in_step else b"\xf8" * len(data)
        )
        return self

    def write(self, data):
        self.sent.append(data)
        if self.in_step:
            self.bus.receive(data)

    async def close(self):
        self.bus.output = lambda data: None

    def chatter(self, *messages, every=1.1):
        self.bus.output(b"".join(map(encode, messages)))
        asyncio.get_running_loop().call_later(every, lambda: self.chatter(*messages, every=every))


async def scanned(baudrate=None):
    return await scan.scan("port", baudrate, lambda doing, done: None)


@pytest.mark.parametrize("baudrate", scan.BAUDRATES)
@on_fake_clock
async def test_one_baud_rate_takes_at_most_30_seconds_of_asking(monkeypatch, baudrate):
    Cable(monkeypatch)
    began, result = now(), await scanned(baudrate)
    assert now() - began - wire.LISTEN <= 30
    assert not result.stations
    assert bool(result.notes) == (baudrate < 9600), result.notes


@on_fake_clock
async def test_scan_finds_meters_their_parity_firmware_and_response_time(monkeypatch):
    meters = Meter(1), Meter(50, "new"), Meter(99)
    meters[0].turnaround, meters[2].outputs = 0.008, None
    cable = Cable(monkeypatch, *meters, baudrate=19200, parity="even")
    cable.bus.echo = True
    result = await scanned()
    assert str(result.port) == "19200 8E1"
    assert [each[:3] for each in result.stations] == [
        (1, "mt4", "old"),
        (50, "mt4", "new"),
        (99, "mt4", None),
    ]
    assert result.stations[0].response_time == pytest.approx(0.008, abs=0.001)


@on_fake_clock
async def test_scan_finds_a_slow_panel(monkeypatch):
    panel = Panel(77)
    panel.turnaround = 0.4
    Cable(monkeypatch, panel)
    result = await scanned()
    assert [each[:2] for each in result.stations] == [(77, "top")]
    assert "timeout_ms: 1200" in scan.config_text(result)


@pytest.mark.parametrize(
    ("messages", "role"), [([Read(4, 0, 1)], "slave"), ([Read(4, 0, 1), Data(4, (1,))], "listen")]
)
@on_fake_clock
async def test_scan_sends_nothing_where_another_master_talks(monkeypatch, messages, role):
    cable = Cable(monkeypatch, baudrate=38400)
    cable.chatter(*messages)
    result = await scanned()
    assert (cable.sent, result.role, result.port.baudrate, result.stations[0].number) == (
        [],
        role,
        38400,
        4,
    )


def line(url="port", role="master", **station):
    return LineSettings("L", PortSettings(url), (StationSettings("P", 1, **station),), role)


async def cause_of(settings):
    (finding,) = await diagnose(settings, lambda name: None)
    return finding.cause, finding.advice


def changed(panel, **changes):
    vars(panel).update(changes)
    return panel


@pytest.mark.parametrize(
    ("panel", "echo", "cause", "advice"),
    [
        (Panel(1), False, "ok", "It answers in"),
        (Panel(1), True, "ok", "It answers in"),
        (Panel(100), False, "silence", "TOP Slave driver"),
        (Panel(100), True, "only our own echo", "no device answers"),
        (Panel(63), True, "wrong station number", "but 63 answers"),
        (changed(Panel(1), faults=Faults(corrupt=0.5)), False, "checksum errors", "termination"),
        (changed(Panel(1), faults=Faults(refuse=1)), False, "checksum errors", "10 of 10"),
        (changed(Panel(1), recovery=0.05), False, "lost replies", "send_wait_ms"),
        (changed(Panel(1), turnaround=1.4), False, "slow replies", "timeout_ms"),
        (changed(Panel(1), faults=Faults(gaps=1)), False, "ok", "It answers in"),
        (Panel(1, max_words=20), False, "long reads failing", "max_words: 16"),
        (Panel(1, 5120), False, "wrong model", "model: xtop"),
    ],
)
@on_fake_clock
async def test_diagnose_names_the_cause_and_the_remedy(monkeypatch, panel, echo, cause, advice):
    Cable(monkeypatch, panel).bus.echo = echo
    found = await cause_of(line())
    assert (found[0], advice in found[1], writes(panel)) == (cause, True, []), found


@on_fake_clock
async def test_diagnose_knows_garbage(monkeypatch):
    cable = Cable(monkeypatch)
    cable.write = lambda data: cable.bus.output(b"\x00\xfc\x80\xfe\xf8")
    cause, advice = await cause_of(line())
    assert (cause, "baud rate" in advice, "polarity" in advice) == ("garbage", True, True)


@pytest.mark.parametrize(
    ("role", "messages", "cause"),
    [
        ("master", [Read(1, 0, 1)], "another master"),
        ("master", [Data(1, (1,))], "another master"),
        ("master", [Ack(1)], "another master"),
        ("slave", [Read(1, 0, 1)], "ok"),
        ("slave", [], "silence"),
        ("slave", [Read(2, 0, 1)], "wrong station number"),
        ("slave", [Read(1, 0, 1), Data(1, (1,))], "another slave"),
        ("listen", [Read(1, 0, 1), Data(1, (1,))], "ok"),
        ("listen", [Read(1, 0, 1)], "no replies"),
    ],
)
@on_fake_clock
async def test_diagnose_only_listens_where_a_panel_is_the_master(
    monkeypatch, role, messages, cause
):
    cable = Cable(monkeypatch)
    cable.chatter(*messages)
    assert ((await cause_of(line(role=role)))[0], cable.sent) == (cause, [])


@posix("pseudo-terminals")
async def test_diagnose_names_what_is_wrong_with_a_port(site, monkeypatch):
    port = await site.plug(MasterPanel())
    assert (await cause_of(line(f"{port}-missing")))[0] == "no port"
    with serial.Serial(port, exclusive=True):
        assert (await cause_of(line(port)))[0] == "port busy"

    def refuse(*_):  # root is never refused
        raise PermissionError(errno.EACCES, "Permission denied")

    with monkeypatch.context() as patch:
        patch.setattr(serial.serialposix.os, "open", refuse)
        cause, advice = await cause_of(line(port))
    assert (cause, "usermod -aG dialout" in advice) == ("no permission", True)


async def test_the_diagnose_command(site):
    await site.configure()
    site.panel.faults.refuse = 1
    ended = await command("diagnose", site.file, "--json")
    assert (ended.code, json.loads(ended.out)[0]["cause"]) == (1, "checksum errors")


@pytest.mark.parametrize("message", [Read(4, 0, 1), Data(4, (1,))])
@on_fake_clock
async def test_scan_and_diagnose_wait_out_a_master_that_pauses_for_five_seconds(
    monkeypatch, message
):
    cable = Cable(monkeypatch)
    cable.chatter(message, every=5.05)
    assert (await scanned()).other_master
    assert (await cause_of(line()))[0] == "another master"
    assert not cable.sent


@on_fake_clock
async def test_scan_finds_panels_that_pause_inside_their_replies(monkeypatch):
    Cable(monkeypatch, *(changed(Panel(n), faults=Faults(gaps=1)) for n in (2, 3)))
    assert [each[:2] for each in (await scanned()).stations] == [(2, "top"), (3, "top")]


@on_fake_clock
async def test_diagnose_notices_two_devices_with_one_number(monkeypatch):
    bus = Cable(monkeypatch, Panel(1)).bus
    bus._deliver = lambda data: bus.output(data * 2)
    assert "no two devices" in (await cause_of(line()))[1]


@on_fake_clock
async def test_scan_finds_units_up_to_247_and_calls_only_a_meter_an_mt4(monkeypatch):
    units = Unit(5), Unit(247, 0)  # one answers function 04, and one has only exceptions
    Cable(monkeypatch, Meter(1), *units, baudrate=9600, parity="odd")
    assert [each[:2] for each in (await scanned(9600)).stations] == [
        (1, "mt4"),
        (5, "modbus"),
        (247, "modbus"),
    ]
    assert not any(map(writes, units))


def test_scan_writes_a_range_for_a_run_of_identical_devices(tmp_path):
    meters = [scan.Found(n, "mt4", "old", n / 1000, "Meter") for n in (1, 2, 3, 5, 6)]
    meters[-1] = meters[-1]._replace(firmware="new")
    text = scan.config_text(scan.Result(PortSettings("COM1", 9600), stations=meters))
    assert re.findall(r"station: (\S+)", text) == ["1-3", "5", "6"]
    (tmp_path / "plant.yaml").write_text(text)
    (line,) = load_config(tmp_path / "plant.yaml").lines
    assert [(each.name, each.number) for each in line.stations] == [
        (f"Meter{n}", n) for n in (1, 2, 3, 5, 6)
    ]
