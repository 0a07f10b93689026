"""`read`, `watch` and `diagnose` while a bridge has the port."""

import json

import aiohttp
import pytest

from tests.kit.certificates import issue
from tests.kit.client import until
from tests.kit.command import command, started
from tests.kit.passwords import quick_hash
from tests.kit.site import free_port


async def test_read_and_watch_ask_the_running_bridge(site):
    site.panel.memory[10], site.panel.memory[200:202] = 2203, [0, 0x3FC0]
    await site.start(web=free_port(), line={"timeout_ms": 200})
    ended = await command("read", site.file, "Temperature", "D10.00", "Oven.Setpoint", "--json")
    assert [each["value"] for each in json.loads(ended.out)] == [220.3, True, 1.5]
    assert ended.code == 0
    assert ended.err == "The running bridge has the port, so these values come from it.\n"
    assert "1.5" in (await command("read", site.file, "D200", "--as", "all")).out
    async with started("watch", site.file, "Temperature") as watching:
        await watching.says("220.3 °C  Good")
        site.panel.memory[10] = 5
        await watching.says("0.5 °C  Good")
        site.panel.faults.silent = 1
        await watching.says("Press1: no reply")
        await watching.says("-  BadNoCommunication")
        await site.reload(web=site.bridge.config.web.address.port, station=2)
        ended = await watching.end()
    assert (ended.code, "does not have Press1 as the file has it" in ended.err) == (1, True)


async def test_the_login_rules_of_the_page_hold(site):
    pair = issue("page", issue("ca", authority=True))
    (site.folder / "page.pem").write_bytes(pair.pem)
    (site.folder / "page.key").write_bytes(pair.key_pem)
    web = {
        "listen": f"127.0.0.1:{free_port()}",
        "certificate": "page.pem",
        "private_key": "page.key",
    }
    users = [{"name": "anna", "password_hash": quick_hash("gehëim")}]
    await site.start(web=web, server={"users": users})
    assert (await command("read", site.file, "D1")).code == 0  # It may read state_dir.
    await site.configure(web=web, server={"users": users, "state_dir": "elsewhere"})
    for options, typed, code, words in (
        ([], "", 1, "with --user"),
        (["--user", "anna"], "wrong", 1, "refused the user or the password"),
        (["--user", "anna"], "gehëim\n", 0, "Press1.D0001  0  Good"),
    ):
        ended = await command("read", site.file, "D1", *options, stdin=typed.encode())
        assert (ended.code, words in ended.out + ended.err) == (code, True), ended


async def test_what_the_running_bridge_hides_stays_hidden(site):
    site.panel.memory[20], web = 0xFFFF, free_port()
    door, gear = (
        {"name": "Door", "address": "D20.01"},
        {"name": "Gear", "address": "D20.04", "width": 2},
    )
    await site.start(web=web, expose="listed", bits=None, writable=None, tags=[door, gear])
    async with aiohttp.ClientSession(site.bridge.web_url) as http:
        (row,) = await (await http.get("/api/words?station=Press1&spans=20:1:1")).json()
        assert row["words"] == row["masks"] == [0b110010]
        for spans, status in (("20:2:1", 403), ("20:0:0", 400), ("0:99999:1", 400), ("", 400)):
            assert (await http.get(f"/api/words?station=Press1&spans={spans}")).status == status
    await site.configure(web=web, tags=[door])  # edited, and not reloaded
    assert "true" in (await command("read", site.file, "Door")).out
    ended = await command("read", site.file, "D20")
    assert (ended.code, ended.out, "does not serve all the bits" in ended.err) == (1, "", True)


@pytest.mark.parametrize("running", [True, False])
async def test_a_report_has_findings_and_frames_and_no_secret(site, running):
    hashed = quick_hash("secret")
    server = {"anonymous": "read", "users": [{"name": "anna", "password_hash": hashed}]}
    await (site.start if running else site.configure)(web=free_port(), server=server)
    ended = await command("diagnose", site.file, "--report", file := site.folder / "report.json")
    assert (ended.code, ended.out.splitlines()[0]) == (0, "Press1 on Line1: ok")
    text = file.read_text("utf-8")
    report = json.loads(text)
    assert (report["findings"][0]["cause"], bool(report["running"])) == ("ok", running)
    assert report["settings"]["lines"][0]["port"]["baudrate"] == 115200
    assert "asyncua" in report["versions"]
    assert " TX 05 30 31 52 " in report["frames"]["Line1"][0]
    assert " RX 06 30 31 52 " in report["frames"]["Line1"][1]
    assert "anna" not in text and hashed[-20:] not in text
    assert (await command("diagnose", site.file, "--report", site.file)).code == 2
    if running:
        site.panel.faults.silent = 1
        await until(lambda: not site.bridge.plant.stations["Press1"].station.health.connected)
        ended = await command("diagnose", site.file)
        assert (ended.code, "The running bridge says: no reply" in ended.out) == (1, True)
