"""What each released commit stored and served, this one opens and serves. They come from git."""

import contextlib
import functools
import re
import signal
import sqlite3
from datetime import UTC, datetime

import aiohttp
import pytest
from asyncua import ua

from opcua_bridge.config import load_config
from opcua_bridge.storage.database import has_table, number
from tests.kit.certificates import issue, secured
from tests.kit.client import node, shown, until
from tests.kit.command import KILL, command
from tests.kit.http import answer
from tests.kit.mqtt import JsonSubscriber, Link, Mosquitto, needs_mosquitto
from tests.kit.needs import posix
from tests.kit.releases import PROGRAM, RELEASES, extract
from tests.kit.site import free_port

pytestmark = posix("git under Wine")


@pytest.fixture(params=RELEASES)
def release(request, tmp_path):
    if not extract(request.param, tmp_path / "release"):
        pytest.skip(f"this is no clone that has the commit {request.param}")
    return tmp_path / "release"


def test_its_example_files_load(release):
    examples = sorted(release.glob("config/*.yaml"))
    assert len(examples) >= 6
    assert [load_config(each).warnings for each in examples] == [()] * len(examples)


def keys(value, path=""):
    if isinstance(value, dict):
        return {each for k, v in value.items() for each in {f"{path}/{k}", *keys(v, f"{path}/{k}")}}
    return set().union(*(keys(v, path) for v in value)) if isinstance(value, list) else set()


async def interface(web, scada):
    """The JSON keys, metrics and NodeIds that a program may rely on."""
    found, names = set(), ["Press1", "Store", "Lines"]
    async with aiohttp.ClientSession(f"http://127.0.0.1:{web}") as http:
        for route in ("status", "values?station=Press1&count=5", "memory?station=Press1&count=2"):
            found |= keys(await (await http.get(f"/api/{route}")).json(), route)
        found |= set(re.findall(r"(?m)^\w+(?:\{.*\})?", await (await http.get("/metrics")).text()))
    while names:
        found.add(name := names.pop())
        names += [each for each in await scada.children(name) if each not in found]
    return found


async def history(scada):
    period = datetime(2000, 1, 1, tzinfo=UTC), datetime(2100, 1, 1, tzinfo=UTC)
    values = await scada.client.get_node(node("Press1.Heat")).read_raw_history(
        *period, return_bounds=False
    )
    return [(each.SourceTimestamp, shown(each)) for each in values]


async def recorded(scada, value):
    rows = await history(scada)
    return value in [each for _, each in rows] and rows


def history_format(site):
    """A file counts as format 1 until the last of its rows has been moved."""
    with contextlib.closing(sqlite3.connect(site.folder / "state" / "history.sqlite")) as db:
        return 1 if has_table(db, "samples") else number(db, "PRAGMA user_version")


async def test_its_state_opens_whole_and_its_interface_stands(site, release):
    await site.configure()
    heat = {"name": "Heat", "address": "D10", "scale": 0.1, "range": [0, 400], "history": True}
    press = {"name": "Press1", "station": 1, "words": [0], "bits": [1], "tags": [heat]}
    store = {"name": "Store", "station": 1, "words": [5], "writable": [5], "retain": True}
    await site.configure(
        server={"security": ["None", "Basic256Sha256"]},
        web={"listen": f"127.0.0.1:{(web := free_port())}"},
        lines=[
            {"name": "A", "port": site.port, "stations": [press]},
            {"name": "B", "port": str(site.folder / "no"), "role": "slave", "stations": [store]},
        ],
    )
    client, old = issue("scada"), {"program": PROGRAM}
    (site.folder / "scada.der").write_bytes(client.der)
    await command("cert", "trust", site.file, site.folder / "scada.der", cwd=release, **old)

    process = await site.run(cwd=release, **old)
    async with await secured(site.url, client) as scada:
        for site.panel.memory[10] in (2203, 5):
            rows = await until(functools.partial(recorded, scada, site.panel.memory[10] / 10))
        assert await scada.write("Store.D0005", 4660) == "Good"
        promised = await interface(web, scada)
        certificate = scada.client.security_policy.peer_certificate
    await process.end(KILL)
    assert history_format(site) == 1

    site.panel.memory[10] = 70
    await site.run()
    async with await secured(site.url, client) as scada:
        assert scada.client.security_policy.peer_certificate == certificate
        assert (await until(lambda: recorded(scada, 7.0)))[: len(rows)] == rows
        await until(lambda: history_format(site) == 2)
        assert (await history(scada))[: len(rows)] == rows
        assert (await scada.read_all(["Store.D0005"]))[0].Value.Value == 4660
        assert len(promised) > 100
        assert promised - await interface(web, scada) == set()
    with pytest.raises(ua.UaError):
        await (await secured(site.url, issue("stranger"))).__aenter__()


@needs_mosquitto
@pytest.mark.parametrize("release", ["8574842"], indirect=True)
async def test_its_alarms_their_events_and_its_queue_open_whole(site, release):
    broker = await Mosquitto(site).start()
    seen = await broker.subscribe(JsonSubscriber())
    link = await Link(broker).start(site.stack)
    link.state = "down"
    port = free_port()
    page = {"url": f"http://127.0.0.1:{port}/"}
    heat = {"name": "Heat", "address": "D10", "history": True, "alarm": {"high": 100}}
    await site.configure(web=port, mqtt={"brokers": [link.url]}, tags=[heat])

    async def listed(*, active):
        content = await answer(site, "alarms", **page)
        rows = [row for row in content["rows"] if row["quality"] == "Good"]
        return [row["active"] for row in rows] == [active] and content

    site.panel.memory[10] = 150
    process = await site.run(cwd=release, program=PROGRAM)
    await until(lambda: listed(active=True))
    site.panel.memory[10] = 50
    before = await until(lambda: listed(active=False))
    trend = await answer(site, "trend?station=Press1&name=Heat", **page)
    assert (await process.end(signal.SIGTERM)).code == 0

    link.state = "up"
    site.panel.memory[10] = 60
    await site.run()
    after = await until(lambda: listed(active=False))
    assert keys(before) <= keys(after)
    assert keys(trend) <= keys(await answer(site, "trend?station=Press1&name=Heat", **page))
    assert after["rows"][0]["since"] == before["rows"][0]["since"]
    assert not after["rows"][0]["acknowledged"]
    events = (await answer(site, "alarm-history", **page))["rows"]
    assert [event["active"] for event in events[-2:]] == [False, True]
    await seen.sees("Press1.Heat", 60)
    numbers = [value for value in seen.values("Press1.Heat") if isinstance(value, int)]
    assert list(dict.fromkeys(numbers)) == [150, 50, 60]
