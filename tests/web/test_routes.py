import asyncio
import base64
import errno
import json
import socket
import ssl

import aiohttp
import pytest
from prometheus_client.parser import text_string_to_metric_families

from opcua_bridge.config.sections import servers
from opcua_bridge.config.settings import HostPort
from opcua_bridge.model.errors import Failure
from opcua_bridge.simulator.bus import Bus
from opcua_bridge.simulator.devices import Panel
from opcua_bridge.web import connections
from tests.kit.certificates import issue
from tests.kit.client import until
from tests.kit.passwords import quick_hash
from tests.kit.site import reads
from tests.ua.test_security import PASSWORD, USERS

WEB = {"listen": "127.0.0.1:0"}


async def get(site, path, login=None, method="GET", headers=None, **options):
    headers = headers or (
        {"Authorization": f"Basic {base64.b64encode(login.encode()).decode()}"} if login else {}
    )
    async with (
        aiohttp.ClientSession() as http,
        http.request(method, site.bridge.web_url + path, headers=headers, **options) as response,
    ):
        return response.status, await response.text()


async def test_metrics_and_health(site):
    await site.start(web=WEB, name='Press "1"\\')
    status, text = await get(site, "metrics")
    samples = {s.name: s for family in text_string_to_metric_families(text) for s in family.samples}
    connected = samples["opcua_bridge_station_connected"]
    assert (status, connected.labels, connected.value) == (
        200,
        {"line": "Line1", "station": 'Press "1"\\'},
        1,
    )
    assert samples["opcua_bridge_station_requests_total"].value >= 2
    assert samples["opcua_bridge_line_port_open"].labels == {"line": "Line1"}
    assert await get(site, "healthz") == (200, "ok\n")


async def test_the_page_is_read_only_and_checks_the_host_and_its_input(site):
    await site.start(web={**WEB, "hostnames": ["gateway"]})
    hosts = {
        "localhost:1": 200,
        "[::1]": 200,
        "GATEWAY": 200,
        "evil.example": 403,
        "127.0.0.1.evil.example": 403,
        "192.0.2.1": 403,
    }
    assert {host: (await get(site, "", headers={"Host": host}))[0] for host in hosts} == hosts
    assert (await get(site, "api/status", method="POST"))[0] == 405
    for path, status in (
        ("memory?station=Press1&count=401", 400),
        ("values?station=Press1&start=-1", 400),
        ("values?station=X", 404),
        ("trace?line=X", 404),
    ):
        assert (await get(site, f"api/{path}"))[0] == status


async def test_it_shows_nothing_that_opc_ua_would_deny(site):
    stations = [{"name": "Open", "station": 1}, {"name": "Secret", "station": 2}]
    user = {"name": "기사", "password_hash": quick_hash("a:b"), "stations": {"Secret": "none"}}
    await site.start(
        web=WEB,
        server={"users": [user]},
        lines=[{"port": await site.plug(Bus([Panel(1), Panel(2)])), "stations": stations}],
    )
    for path in ("", "metrics", "api/status", "api/memory?station=Open&count=1"):
        assert (await get(site, path))[0] == 401
        status, text = await get(site, path, "기사:a:b")
        assert (status, "Secret" in text) == (200, False)
    for path in ("memory?station=Secret", "values?station=Secret", "trace?line=Line1"):
        assert (await get(site, f"api/{path}", "기사:a:b"))[0] == 403
    assert [
        (await get(site, *each))[0] for each in (("", "기사:wrong"), ("", ":"), ("healthz",))
    ] == [401, 401, 200]


async def test_words_that_are_not_exposed_stay_hidden(site):
    await site.start(web=WEB, tags=None, bits=None, words=[5], expose="listed")
    assert await get(site, "api/memory?station=Press1&count=10") == (200, '{"5": [0, "Good"]}')
    assert '"total": 0' in (await get(site, "api/values?station=Press1&q=6&count=9"))[1]
    assert (await get(site, "api/trace?line=Line1"))[0] == 403


async def test_tls(site):
    pair = issue("web")
    (site.folder / "web.pem").write_bytes(pair.pem + pair.key_pem)
    await site.start(
        web={"listen": "127.0.0.1:0", "certificate": "web.pem", "private_key": "web.pem"}
    )
    context = ssl.create_default_context(cadata=pair.pem.decode())
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    assert site.bridge.web_url.startswith("https://")
    assert (await get(site, "healthz", ssl=context, server_hostname="localhost"))[0] == 200


async def test_only_the_default_port_may_be_taken(site, monkeypatch, caplog):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = HostPort(*taken.getsockname())
        with pytest.raises(Failure, match="change `listen` under `web`"):
            await site.start(web={"listen": str(address)})
        monkeypatch.setattr(servers, "DEFAULT_WEB", address)
        await site.start(web={})
    assert "There is no status page" in caplog.text
    assert await (await site.connect()).read("Press1.D0001") == 0


async def test_other_machines_must_log_in_where_opc_ua_asks_for_a_certificate(site, monkeypatch):
    monkeypatch.setattr(HostPort, "loopback", False)  # The page passes for one on the network.
    server = {"security": "encrypted", "anonymous": "read", "users": USERS}
    await site.start(web={**WEB, "insecure": True}, server=server)
    status, _ = await get(site, "api/status")
    assert status == 401
    status, _ = await get(site, "api/status", f"viewer:{PASSWORD}")
    assert status == 200


async def test_a_value_is_not_shown_if_the_right_to_it_ends_while_it_is_read(site):
    viewer = USERS[1]
    settings = {"web": WEB, "line": {"timeout_ms": 60_000}}
    await site.start(server={"users": [viewer]}, **settings)
    station = site.bridge.plant.stations["Press1"].station
    held = []
    deliver = site.bus.output
    site.bus.output = held.append
    path = "api/memory?station=Press1&start=777&count=1"
    asking = asyncio.create_task(get(site, path, f"viewer:{PASSWORD}"))
    await until(lambda: reads(site.panel) or station.fetches)  # It is sent, or behind a probe.
    denied = {**viewer, "stations": {"Press1": "none"}}
    await site.reload(server={"users": [denied]}, **settings)
    site.bus.output = deliver
    deliver(b"".join(held))
    status, _ = await asking
    assert status == 403


async def test_the_alarms_of_a_station_are_listed_only_for_those_who_may_read_it(site):
    users = [USERS[0], {**USERS[1], "stations": {"Press1": "none"}}]
    door = {"name": "Door", "address": "D0021.03", "alarm": {"when": False}}
    await site.start(web=WEB, server={"users": users}, tags=[door])
    await until(lambda: site.bridge.plant.alarms["Press1.Door.Alarm"].retained)
    _, text = await get(site, "api/alarms", f"scada:{PASSWORD}")
    assert "Press1.Door" in text
    _, text = await get(site, "api/alarms", f"viewer:{PASSWORD}")
    assert json.loads(text) == {"total": 0, "rows": [], "disabled": []}


async def test_a_visitor_who_comes_while_no_file_can_be_opened_does_not_end_the_bridge(
    site, monkeypatch, caplog
):
    def refuse(name):
        raise OSError(errno.EMFILE, "Too many open files")

    await site.start(web=WEB)
    with monkeypatch.context() as patch:
        patch.setattr(connections.importlib, "import_module", refuse)
        with pytest.raises(aiohttp.ClientError):
            await get(site, "healthz")
    assert caplog.text.count("cannot be served for now") == 1
    answers = await asyncio.gather(*(get(site, "healthz") for _ in range(5)))
    assert answers == [(200, "ok\n")] * 5
