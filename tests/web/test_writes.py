"""Writing and acknowledging over HTTP keeps the promises that it has over OPC UA."""

import asyncio
import json
import logging
import signal
import socket
import stat

import pytest

from opcua_bridge.access.command_keys import key_path, readable_keys
from opcua_bridge.actions import desk
from opcua_bridge.config import load_config
from opcua_bridge.config.problems import ConfigError
from opcua_bridge.history.rows import FAR
from opcua_bridge.model.clock import LostTime
from opcua_bridge.model.events import Written
from opcua_bridge.web import command_port
from tests.kit.client import until
from tests.kit.http import answer, ask, order, outcomes, with_ticket
from tests.kit.needs import posix
from tests.kit.site import TAGS, free_port, writes
from tests.ua.test_security import PASSWORD, USERS

OPEN = {"listen": "127.0.0.1:0", "access": "write"}
HEAT = {"name": "Heat", "address": 50, "alarm": {"high": 100}}
WRITER = ("scada", PASSWORD)
VIEWER = ("viewer", PASSWORD)


async def test_a_file_without_the_key_opens_nothing_on_its_page(site):
    await site.start(web={"listen": "127.0.0.1:0"}, tags=[HEAT])
    alarms = {"alarms": [{"name": "Press1.Heat.Alarm", "event": "0" * 32}]}
    bodies = {"check-write": order(D0005=1), "write": order(D0005=1), "acknowledge": alarms}
    for route, body in bodies.items():
        status, text = await ask(site, route, body)
        assert (status, "access: write" in text) == (403, True)
    assert (await answer(site, "status"))["may_write"] == []


async def test_a_write_is_logged_kept_and_told_with_its_user(site, caplog):
    caplog.set_level(logging.INFO)
    await site.start(web=OPEN, server={"users": USERS}, tags=[*TAGS, HEAT])
    told = []
    site.bridge.server.events.listeners[told.append] = None
    body = await with_ticket(site, order(D0005="0x10", D0006=7), login=WRITER)
    assert outcomes(await answer(site, "write", body, login=WRITER)) == [("Good", True)] * 2
    assert writes(site.panel) == [(5, (16, 7))]

    kept = await site.bridge.recorder.query(lambda store: store.events.read((0, 0), 1, FAR, -1))
    first, _ = (event for _, event in kept if isinstance(event, Written))
    assert (first.user, first.name, first.value) == ("scada", "Press1.D0005", 16)
    assert first.message.endswith(" on the page wrote 16 to ns=2;s=Press1.D0005: Good")
    assert first.message in caplog.text
    assert [event.field("ClientUserId").value for event in told] == ["scada", "scada"]


async def test_a_user_keeps_to_the_rights_in_the_file(site, caplog):
    caplog.set_level(logging.INFO)
    await site.start(web=OPEN, server={"users": USERS})
    checked = await answer(site, "check-write", order(D0005=1), login=VIEWER)
    assert (checked["ticket"], outcomes(checked)) == (None, [("BadUserAccessDenied", False)])
    assert "wrote 1 to ns=2;s=Press1.D0005: BadUserAccessDenied" in caplog.text
    body = await with_ticket(site, order(D0005=1), login=WRITER)
    assert outcomes(await answer(site, "write", body, login=VIEWER)) == outcomes(checked)
    assert writes(site.panel) == []


async def test_one_bad_value_keeps_all_from_being_sent(site):
    await site.start(web=OPEN, writable=[5])
    ticketed = await with_ticket(site, order(D0005=1))
    values = {"D0005": 1, "D0006": 1, "Nothing": 1, "Recipe": 5, "Profile": [70_000] * 8}
    result = await answer(site, "write", {**ticketed, **order(**values)})
    assert [quality for quality, _ in outcomes(result)] == [
        "BadOperationAbandoned",
        "BadNotWritable",
        "BadNodeIdUnknown",
        "BadTypeMismatch",
        "BadOutOfRange",
    ]
    for value in (None, True, 1.5, 10**400, -1, [1], {"a": 1}, "", "1e99", float("nan")):
        assert not (await answer(site, "check-write", order(D0005=value)))["ticket"], value
    assert writes(site.panel) == []


async def test_a_request_that_is_malformed_or_too_large_is_refused(site):
    await site.start(web=OPEN)
    many = order(**{f"D{word:04}": 0 for word in range(257)})
    for body in ([], {"station": "Press1"}, order(), many, {**order(D0005=1), "other": 1}):
        assert (await ask(site, "check-write", body))[0] == 400
    assert (await ask(site, "check-write", order(Recipe="x" * 600_000)))[0] == 413


async def test_a_request_that_is_sent_again_is_not_written_again(site):
    await site.start(web=OPEN)
    body = await with_ticket(site, order(D0005=1))
    assert (await ask(site, "write", body))[0] == 200
    assert (await ask(site, "write", body))[0] == 409
    assert (await ask(site, "write", order(D0005=1)))[0] == 409
    assert writes(site.panel) == [(5, (1,))]


@pytest.mark.parametrize("cause", ["network", "pause"])
async def test_a_request_that_was_held_up_is_not_written(site, monkeypatch, cause):
    await site.start(web=OPEN)
    body = await with_ticket(site, order(D0005=1))
    if cause == "network":
        monkeypatch.setattr(desk, "LONGEST_WRITE_WAIT", 0.05)
        await asyncio.sleep(0.06)
    else:
        now = asyncio.get_running_loop().time()
        site.bridge.plant.clock._latest_loss = LostTime(now - 4, now)
    assert outcomes(await answer(site, "write", body)) == [("BadTimeout", False)]
    assert writes(site.panel) == []


@pytest.mark.parametrize("end", ["hangs up", "loses the right"])
async def test_a_waiting_write_is_withdrawn(site, caplog, end):
    caplog.set_level(logging.INFO)
    settings = {"web": OPEN, "line": {"timeout_ms": 60_000}}
    await site.start(server={"users": USERS}, **settings)
    body = await with_ticket(site, order(D0005=1), login=WRITER)
    held = []
    deliver = site.bus.output
    site.bus.output = held.append
    await until(lambda: held)  # The line now waits for the answer to a heartbeat.
    writing = asyncio.create_task(ask(site, "write", body, login=WRITER))
    await until(lambda: site.bridge.plant.lines["Line1"].health.writes_waiting)
    if end == "hangs up":
        writing.cancel()
    else:
        await site.reload(server={"users": [{**USERS[0], "access": "read"}]}, **settings)
    await until(lambda: "Press1.D0005: BadTimeout" in caplog.text)
    site.bus.output = deliver
    deliver(b"".join(held))
    await until(lambda: not site.bridge.plant.lines["Line1"].health.writes_waiting)
    await asyncio.gather(writing, return_exceptions=True)
    assert writes(site.panel) == []


@posix("SIGSTOP")
async def test_a_sender_that_left_while_the_bridge_stood_still_gets_nothing_written(site):
    port = free_port()
    await site.configure(web={**OPEN, "listen": f"127.0.0.1:{port}"})
    bridge = await site.run()
    await bridge.says("Press1: connected")
    url = f"http://127.0.0.1:{port}/"
    body = json.dumps(await with_ticket(site, order(D0005=1), url=url))
    bridge.process.send_signal(signal.SIGSTOP)
    with socket.create_connection(("127.0.0.1", port)) as sender:
        head = f"Host: localhost\r\nContent-Type: application/json\r\nContent-Length: {len(body)}"
        sender.sendall(f"POST /api/write HTTP/1.1\r\n{head}\r\n\r\n{body}".encode())
    bridge.process.send_signal(signal.SIGCONT)
    await answer(site, "write", await with_ticket(site, order(D0009=2), url=url), url=url)
    assert writes(site.panel) == [(9, (2,))]


async def test_a_request_from_another_site_is_refused(site):
    await site.start(web=OPEN)
    own = site.bridge.web_url.rstrip("/")
    for headers, status in (
        ({"Origin": own}, 200),
        ({"Origin": "https://proxy.example", "Sec-Fetch-Site": "same-origin"}, 200),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
        ({"Content-Type": "text/plain"}, 415),
    ):
        assert (await ask(site, "check-write", order(D0005=1), headers=headers))[0] == status


async def test_only_the_occurrence_that_was_listed_is_acknowledged(site, caplog):
    caplog.set_level(logging.INFO)
    await site.start(web=OPEN, server={"users": USERS}, tags=[HEAT])
    alarms = site.bridge.plant.alarms

    async def set_heat(value):
        site.panel.memory[50] = value
        await until(lambda: bool(alarms["Press1.Heat.Alarm"].level) == (value > 100))
        (row,) = (await answer(site, "alarms", login=WRITER))["rows"]
        return {"alarms": [{"name": row["name"], "event": row["event"]}], "comment": "seen"}

    async def acknowledge(body, login):
        (result,) = (await answer(site, "acknowledge", body, login=login))["results"]
        return result["quality"]

    earlier = await set_heat(101)
    await set_heat(0)
    later = await set_heat(102)
    assert await acknowledge(earlier, WRITER) == "BadEventIdUnknown"
    assert await acknowledge(later, VIEWER) == "BadUserAccessDenied"
    assert not alarms["Press1.Heat.Alarm"].acknowledged
    assert await acknowledge(later, WRITER) == "Good"
    state = alarms["Press1.Heat.Alarm"]
    assert (state.acknowledged, state.user, state.comment) == (True, "scada", "seen")
    assert "called Acknowledge on Press1.Heat.Alarm with 'seen': Good" in caplog.text


async def test_a_page_on_the_network_needs_to_be_told_that_anyone_may_write(site):
    web = {"listen": "0.0.0.0:8480", "insecure": True, "access": "write"}
    with pytest.raises(ConfigError, match="anyone who reaches this page could write"):
        load_config(await site.configure(web=web))
    assert load_config(await site.configure(web=web, server={"anonymous": "write"})).web.may_write
    config = load_config(await site.configure(web=OPEN, server={"anonymous": "read"}))
    assert "no user may write" in config.warnings[0]


async def test_the_command_port_admits_only_its_key_and_ends_with_the_bridge(site, monkeypatch):
    monkeypatch.setattr(command_port, "KEEP_KEY_EVERY", 0.02)
    await site.start()
    state_dir = site.folder / "state"
    (key,) = readable_keys(state_dir, site.file)
    url = f"http://127.0.0.1:{key.port}/"
    for secret, status in (("", 403), ("é", 403), (key.secret[:-1], 403), (key.secret, 200)):
        headers = {"Authorization": f"Bearer {secret}"}
        assert (await ask(site, "status", url=url, headers=headers))[0] == status
    key_path(state_dir, site.file).unlink()
    await until(lambda: readable_keys(state_dir, site.file) == [key])
    await site.stop()
    assert not key_path(state_dir, site.file).exists()


@posix("modes")
async def test_the_key_is_private_in_a_folder_that_anyone_may_enter(site):
    state_dir = site.folder / "state"
    state_dir.mkdir()
    state_dir.chmod(0o755)
    await site.start()
    assert stat.S_IMODE(key_path(state_dir, site.file).stat().st_mode) == 0o600


async def test_the_smallest_file_has_no_command_port_until_a_reload_opens_a_word(site):
    settings = {"web": {"listen": "127.0.0.1:0"}, "tags": None}
    await site.start(writable=None, **settings)
    assert readable_keys(site.folder / "state", site.file) == []
    await site.reload(writable=[5], **settings)
    assert len(readable_keys(site.folder / "state", site.file)) == 1
