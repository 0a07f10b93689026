"""The loop that Windows gets, listeners, the log file and private state, on any system."""

import asyncio
import selectors
import socket
import stat
import struct
import sys
import time
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from opcua_bridge.cli.logs import PARTS, RotatedFile
from opcua_bridge.links import tcp
from opcua_bridge.simulator.bus import Bus
from opcua_bridge.simulator.devices import Meter, Panel
from opcua_bridge.simulator.ports import on_tcp
from opcua_bridge.system import loop as loops
from tests.kit.client import until
from tests.kit.clock import Wired
from tests.kit.command import command
from tests.kit.needs import WINDOWS, posix
from tests.kit.site import free_port

WORD = "Press1.D0100"
TICK = 1 / 64


def on_fine_loop(main):
    with asyncio.Runner(loop_factory=loops.FineLoop) as runner:
        return runner.run(main)


def test_a_short_wait_does_not_wait_for_the_tick(monkeypatch):
    """With a tick of 10 s, so that one which did would show as a count and not as a time."""
    select, ticks = selectors.SelectSelector.select, []

    def coarse(self, timeout):
        ready = select(self, timeout and 10)
        ticks.extend([timeout] * (bool(timeout) and not ready))
        return ready

    async def pauses():
        for seconds in (0.004, 0.03, 0.0005, 0.002):
            await asyncio.sleep(seconds)

    monkeypatch.setattr(selectors.SelectSelector, "select", coarse)
    on_fine_loop(pauses())
    assert not ticks


def test_a_meters_gap_is_kept_on_a_clock_that_ticks_coarsely(monkeypatch):
    info = time.get_clock_info("monotonic")
    info.resolution = TICK
    monkeypatch.setattr(time, "get_clock_info", lambda name: info)
    monkeypatch.setattr(time, "monotonic", lambda: time.perf_counter() // TICK * TICK)
    gaps, heard = [], [0.0]

    class Timed(Wired):
        async def _open(self, port, receiver):
            link = await super()._open(port, receiver)

            def output(data):
                heard[0] = time.perf_counter()
                receiver.data_received(data)

            self.bus.output = output
            return link

        def write(self, data):
            gaps.append(time.perf_counter() - heard[0])
            super().write(data)

    async def poll():
        Timed(Meter(1), station={"model": "mt4"}, baudrate=9600).watch(0, 0.01)
        await until(lambda: len(gaps) > 40)

    on_fine_loop(poll())
    assert min(gaps) >= 0.0042


async def test_clients_that_connect_and_reset_leave_both_ports_open(site):
    page = free_port()
    await site.configure(web={"listen": f"127.0.0.1:{page}"})
    await site.run()
    for number in (urlsplit(site.url).port, page) * 20:
        with socket.create_connection(("127.0.0.1", number)) as rude:
            linger = struct.pack("HH" if WINDOWS else "ii", 1, 0)
            rude.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
    scada = await site.connect()
    assert await scada.read(WORD) == 0
    socket.create_connection(("127.0.0.1", page)).close()


@pytest.mark.parametrize("which", [0, 1], ids=["opc ua", "page"])
async def test_a_listener_that_dies_ends_the_process(site, which):
    await site.configure(web={"listen": "127.0.0.1:0"})
    script = (
        "import asyncio, opcua_bridge.cli\n"
        "made, make = [], asyncio.BaseEventLoop.create_server\n"
        "async def create(loop, *a, **k):\n"
        "    made.append(await make(loop, *a, **k))\n"
        f"    len(made) == 2 and loop.call_later(0.5, made[{which}].close)\n"
        "    return made[-1]\n"
        "asyncio.BaseEventLoop.create_server = create\n"
        "opcua_bridge.cli.main()"
    )
    ended = await (await site.run(program=[sys.executable, "-c", script])).end()
    assert (ended.code, "has stopped listening" in ended.err) == (1, True)


async def test_an_unanswered_write_over_tcp_leaves_the_line_up(site, monkeypatch, caplog):
    """Even where the system cannot say whether the bytes have left."""
    monkeypatch.setattr(tcp, "may_hold_unsent", lambda sock: True)
    port = await site.stack.enter_async_context(on_tcp(Bus([site.panel, Panel(2)])))
    stations = [{"name": f"P{n}", "station": n, "writable": "all"} for n in (1, 2)]
    await site.start(lines=[{"port": port, "timeout_ms": 200, "stations": stations}])
    scada = await site.connect()
    await scada.watch("P2.D0001")
    await scada.sees("P2.D0001", 0)
    answer = site.panel.answer
    site.panel.answer = lambda request: None if hasattr(request, "words") else answer(request)
    assert await scada.write("P1.D0001", 5) == "BadTimeout"
    assert await scada.write("P2.D0001", 6) == "Good"
    await scada.sees("P2.D0001", 6)
    assert (scada.values("P2.D0001"), "cable" in caplog.text) == ([0, 6], False)


async def test_a_refused_connection_says_so(site, caplog):
    line = {"port": f"tcp://127.0.0.1:{free_port()}", "stations": [{"name": "P", "station": 1}]}
    await site.start(False, lines=[line])
    await until(lambda: "Cannot connect" in caplog.text)
    assert "refused" in caplog.text


async def test_log_file_has_the_audit_trail(site):
    await site.configure(server={"log_file": "logs/bridge.log"})
    process = await site.run()
    await process.says("Press1: connected")
    assert await (await site.connect()).write(WORD, 7) == "Good"
    log = site.folder / "logs" / "bridge.log"
    await until(lambda: f"wrote 7 to ns=2;s={WORD}: Good" in log.read_text("utf-8"))


async def test_a_log_file_that_cannot_be_written_is_named(site):
    ended = await command("run", await site.configure(server={"log_file": "plant.yaml/x.log"}))
    assert (ended.code, "Change `log_file`" in ended.err) == (1, True)


def test_the_log_is_capped_and_loses_nothing_to_a_viewer_that_holds_it(tmp_path, monkeypatch):
    def lines():
        parts = sorted(tmp_path.iterdir(), reverse=True)
        return [int(line) for part in parts for line in part.read_text().split()]

    def held(*_):
        raise PermissionError

    file = RotatedFile(tmp_path / "log", 100 * PARTS)
    for number in range(500):
        file.write(f"{number:9}\n")
    assert lines() == list(range(400, 500))
    with monkeypatch.context() as patch:
        patch.setattr(Path, "rename", held)
        for number in range(500, 600):
            file.write(f"{number:9}\n")
    assert lines() == list(range(400, 600))


async def test_state_dir_and_the_key_are_private(site):
    await site.start()
    state = site.folder / "state"
    for path, mode in ((state, 0o700), (state / "pki/own/private_key.pem", 0o600)):
        if WINDOWS:
            import win32security

            rights = win32security.GetFileSecurity(str(path), 4).GetSecurityDescriptorDacl()
            sids = [rights.GetAce(n)[2] for n in range(rights.GetAceCount())]
            everyone = {"S-1-1-0", "S-1-5-11", "S-1-5-32-545"}
            assert sids and not everyone & set(map(win32security.ConvertSidToStringSid, sids))
        else:
            assert stat.S_IMODE(path.stat().st_mode) == mode


@posix("systemd")
async def test_service_install_elsewhere_says_what_to_do_instead(site):
    ended = await command("service", "install", await site.configure())
    assert (ended.code, "prints a systemd unit" in ended.err) == (2, True)
