"""Real pseudo-terminals, sockets and ser2net."""

import asyncio
import contextlib
import os
import shutil
import socket
import time
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest
import serial
import serial.rfc2217

from opcua_bridge.links import open_link, tcp
from opcua_bridge.links.link import PortError, Receiver
from opcua_bridge.model.settings import PortSettings
from opcua_bridge.simulator.bus import Bus
from opcua_bridge.simulator.master import MasterPanel
from opcua_bridge.simulator.ports import on_pty, on_tcp
from tests.kit.client import until
from tests.kit.command import started
from tests.kit.needs import WINDOWS, needs, posix
from tests.kit.site import free_port

WORD = "Press1.D0100"


def one_panel(port, **line):
    return [
        {
            "port": str(port),
            "timeout_ms": 300,
            **line,
            "stations": [{"name": "Press1", "station": 1, "writable": "all"}],
        }
    ]


@posix("pseudo-terminals")
async def test_a_port_that_is_missing_at_start_then_plugged_unplugged_and_plugged(site, caplog):
    link = site.folder / "usb-FTDI-if00"
    await site.start(connected=False, lines=one_panel(link))
    scada = await site.connect()
    await scada.watch(WORD)
    for site.panel.memory[100] in (1, 2):
        await scada.sees(WORD, "BadNoCommunication")
        assert await scada.read("Lines.Line1.PortOpen") is False
        async with on_pty(Bus([site.panel]), link):
            await scada.sees(WORD, site.panel.memory[100])
    assert caplog.text.count("does not exist") == 1


@posix("pseudo-terminals")
async def test_a_port_that_is_taken_at_start_is_used_once_it_is_free(site, caplog):
    port = await site.plug(Bus([site.panel]))
    with serial.Serial(port, exclusive=True):
        await site.start(connected=False, lines=one_panel(port))
        scada = await site.connect()
        await scada.watch(WORD)
        await scada.sees(WORD, "BadNoCommunication")
        assert "is in use by" in await scada.read("Lines.Line1.LastError")
    await scada.sees(WORD, 0)
    assert caplog.text.count("is in use by") == 1


async def test_a_file_that_is_no_serial_port_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(PortError, match="Check that it is a serial port"):
        await open_link(PortSettings(str(tmp_path / "file")), Receiver(print))


@posix("pseudo-terminals")
async def test_serial_settings_and_kernel_modes_reach_the_port(site, monkeypatch):
    asked = []
    monkeypatch.setattr(serial.Serial, "set_low_latency_mode", lambda self, on: asked.append(on))
    monkeypatch.setattr(
        serial.Serial, "_set_rs485_mode", lambda self, mode: asked.append(mode.rts_level_for_tx)
    )
    port = await site.plug(Bus([site.panel], 19200))
    await site.start(lines=one_panel(port, baudrate=19200, stop_bits=2, rs485=True))
    assert asked[:2] == [True, True]


@posix("pseudo-terminals")
async def test_rs485_on_a_port_without_it_warns_and_works(site, caplog):
    await site.start(line={"rs485": True})
    assert "has no RS-485 direction control" in caplog.text


async def test_a_descriptor_above_1023_works(site):
    resource = pytest.importorskip("resource")
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 4096)), hard))
    for _ in range(1100):
        site.stack.callback(os.close, os.open(os.devnull, os.O_RDONLY))
    await site.start()
    assert await (await site.connect()).write(WORD, 5) == "Good"


async def test_a_converter_that_restarts_or_goes_half_open_is_reconnected(site):
    bus, number = Bus([site.panel]), free_port()
    await site.start(connected=False, lines=one_panel(f"tcp://127.0.0.1:{number}"))
    scada = await site.connect()
    await scada.watch(WORD)
    await scada.sees(WORD, "BadNoCommunication")
    async with on_tcp(bus, port=number):
        await scada.sees(WORD, 0)
        bus.output = lambda data: None  # until the next connection
        await scada.sees(WORD, "BadNoCommunication")
        await scada.sees(WORD, 0, timeout=30)


async def test_bytes_stuck_in_tcp_are_withdrawn_and_never_arrive():
    with socket.create_server(("127.0.0.1", 0)) as converter:
        receiver = Receiver(print)
        link = await open_link(
            PortSettings(f"tcp://127.0.0.1:{converter.getsockname()[1]}"), receiver
        )
        connection, _ = converter.accept()
        assert WINDOWS or not link.retract()
        link.write(bytes(1_000_000))  # more than the converter takes unread
        link.write(b"the write")
        link.retract()
        await receiver.lost
        await link.close()
        arrived = b""
        with connection, contextlib.suppress(ConnectionResetError):
            while data := connection.recv(1 << 20):
                arrived += data
    assert b"the write" not in arrived


@needs(shutil.which("ser2net"), "ser2net is not installed")
async def test_rfc2217_through_ser2net_sets_the_baud_rate_and_survives_a_restart(site):
    pty, number = await site.plug(Bus([site.panel], 38400)), free_port()
    settings = site.folder / "ser2net.yaml"
    settings.write_text(
        f"connection: &panel\n  accepter: telnet(rfc2217),tcp,127.0.0.1,{number}\n"
        f"  connector: serialdev(nouucplock),{pty},9600n81,local\n"
    )
    await site.start(
        connected=False,
        lines=one_panel(f"rfc2217://127.0.0.1:{number}", baudrate=38400, timeout_ms=1000),
    )
    scada = await site.connect()
    await scada.watch(WORD)
    for value in (0xFFFF, 7):
        await scada.sees(WORD, "BadNoCommunication")
        async with started(
            "-n", "-u", "-c", settings, "-P", site.folder / "pid", program=["ser2net"]
        ):
            await until(lambda: scada.values(WORD)[-1] != "BadNoCommunication", 30)
            assert await scada.write(WORD, value) == "Good"
            await scada.sees(WORD, value)


@pytest.mark.parametrize("role", ["master", "slave"])
@posix("pseudo-terminals")
async def test_settings_that_another_program_changed_are_set_again(site, role):
    import termios

    cable = Bus([site.panel]) if role == "master" else MasterPanel(timeout=0.2)
    port = await site.plug(cable)
    if role == "slave":
        site.stack.callback(asyncio.create_task(cable.play([1])).cancel)
    site.stack.callback(os.close, other := os.open(port, os.O_RDWR | os.O_NOCTTY))
    line = {"silence_ms": 500} if role == "slave" else {}
    await site.start(lines=one_panel(port, role=role, **line))
    health = site.bridge.plant.stations["Press1"].station.health
    settings = termios.tcgetattr(other)
    settings[4:6] = termios.B9600, termios.B9600
    termios.tcsetattr(other, termios.TCSANOW, settings)
    await until(lambda: not health.connected)
    await until(lambda: health.connected)


@posix("pseudo-terminals")
async def test_other_programs_are_kept_off_the_port_while_it_is_open(site):
    import fcntl

    port = await site.plug(Bus([site.panel]))
    site.stack.callback(os.close, other := os.open(port, os.O_RDWR | os.O_NOCTTY))

    def exclusive():
        return any(fcntl.ioctl(other, 0x80045440, bytes(4)))  # TIOCGEXCL

    link = await open_link(PortSettings(port), Receiver(print))
    assert exclusive()
    await link.close()
    assert not exclusive()


async def test_a_name_may_be_slow_to_resolve_and_have_a_dead_address_first(site, monkeypatch):
    number = urlsplit(await site.stack.enter_async_context(on_tcp(Bus([site.panel])))).port

    def resolve(host, port, *_, **__):
        if host != "converter":
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        time.sleep(1)  # the delay is the fault under test
        return [(socket.AF_INET, socket.SOCK_STREAM, 6, "", (f"127.0.0.{n}", port)) for n in (2, 1)]

    monkeypatch.setattr(tcp, "CONNECT_TIMEOUT", 0.9)
    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    await (await open_link(PortSettings(f"tcp://converter:{number}"), Receiver(print))).close()
    for scheme in ("tcp", "rfc2217"):
        with pytest.raises(PortError, match="The name misspelt cannot be resolved"):
            await open_link(PortSettings(f"{scheme}://misspelt:{number}"), Receiver(print))


@pytest.mark.parametrize("options", ["", "?timeout=3"])
async def test_an_rfc2217_server_that_confirms_neither_purge_nor_control_opens(options):
    async def serve(reader, writer):
        def write(data):
            if not data.startswith((b"\xff\xfa\x2c\x70", b"\xff\xfa\x2c\x69")):
                writer.write(data)

        manager = serial.rfc2217.PortManager(far_end, SimpleNamespace(write=write))
        with contextlib.suppress(ConnectionError), contextlib.closing(writer):
            while data := await reader.read(999):
                writer.write(b"".join(manager.filter(data)))

    far_end, echoed = serial.serial_for_url("loop://"), []
    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        url = f"rfc2217://127.0.0.1:{server.sockets[0].getsockname()[1]}{options}"
        link = await open_link(PortSettings(url, 19200), Receiver(echoed.append))
        link.write(b"!")
        await until(lambda: echoed)
        await link.close()
    assert (echoed, far_end.baudrate) == ([b"!"], 19200)
