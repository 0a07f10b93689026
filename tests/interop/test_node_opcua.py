"""A second, independent client."""

import asyncio
import json
import os
import re
import shutil
import signal
from pathlib import Path

import pytest

from opcua_bridge.access.logins import hash_password
from opcua_bridge.ua.security.trust import TrustList
from tests.kit.client import until
from tests.kit.command import started
from tests.kit.needs import needs
from tests.kit.site import TAGS, free_port

HERE = Path(__file__).parent
pytestmark = needs(
    shutil.which("node") and (HERE / "node_modules").is_dir(),
    "needs Node.js, and `npm install --prefix tests/interop`",
)


class Network:
    """Forwards connections to the bridge, until it is cut."""

    def __init__(self, port):
        self.port, self.up, self._writers = port, True, []

    async def forward(self, reader, writer):
        async def copy(source, target):
            while data := await source.read(65536):
                target.write(data)
            target.close()

        try:
            if self.up:
                far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.port)
                self._writers += writer, far_writer
                await asyncio.gather(
                    copy(reader, far_writer), copy(far_reader, writer), return_exceptions=True
                )
        except (OSError, asyncio.CancelledError):
            pass
        writer.close()

    def cut(self):
        self.up = False
        for writer in self._writers:
            writer.transport.abort()


@pytest.mark.parametrize("policy", ["plain", "Basic256Sha256", "Aes256_Sha256_RsaPss"])
async def test_node_opcua_browses_reads_writes_subscribes_reconnects_and_reads_history(
    site, policy
):
    network = Network(free_port())
    server = {"endpoint": f"opc.tcp://127.0.0.1:{network.port}"}
    if policy != "plain":
        server |= {
            "security": "encrypted",
            "users": [{"name": "scada", "password_hash": hash_password("pw"), "access": "write"}],
        }
    level = {"name": "Level", "address": 700, "access": "rw", "history": True, "poll_ms": 20}
    await site.configure(server=server, tags=[*TAGS, level])
    site.panel.memory[10] = 2203
    bridge = await site.run()
    proxy = await asyncio.start_server(network.forward, "127.0.0.1", 0)
    site.stack.callback(proxy.close)
    site.stack.callback(network.cut)
    url = f"opc.tcp://localhost:{proxy.sockets[0].getsockname()[1]}"
    environment = {**os.environ, "HOME": str(site.folder), "XDG_CONFIG_HOME": str(site.folder)}
    arguments = HERE / "client.js", url, policy, "scada", "pw"
    if policy != "plain":
        trust = TrustList(site.folder / "state")
        async with started(*arguments, program=["node"], env=environment):
            (rejected,) = await until(trust.listed, 60)
        trust.add(rejected.certificate, "trusted")

    async with started(*arguments, program=["node"], env=environment) as client:
        await client.says('"waiting":"cut"', 60)
        network.cut()
        for site.panel.memory[700] in (2, 3, 4):
            site.panel.requests.clear()
            await until(lambda: len(site.panel.requests) > 3)
        network.up = True
        await client.says('"waiting":"restart"', 60)
        await bridge.end(signal.SIGTERM)
        site.panel.memory[700] = 5
        await site.run()
        ended = await client.end()

    assert ended.code == 0, ended.out + ended.err
    saw = {
        k: v for line in re.findall("RESULT (.*)", ended.out) for k, v in json.loads(line).items()
    }
    assert saw["browsed"] == [f"D{n:04}" for n in range(100, 200)]
    assert saw["path"] == "ns=2;s=Press1.Oven.Setpoint"
    assert saw["read"] == [220.3, "Good", True, 4408652]
    assert saw["written"] == ["Good", "Good", "Good", "BadNotWritable"]
    assert [site.panel.memory[n] for n in (201, 101, 300)] == [0x3FC0, 8, 0x98EC]
    assert saw["subscribed"] == saw["history"] == [0, 1, 2, 3, 4, 5]
    assert saw["reconnections"] >= 2


async def test_node_opcuas_alarm_monitoring_through_to_an_acknowledgement(site):
    tags = [
        {"name": "Door", "address": "21.03", "alarm": {"when": True}},
        {"name": "Heat", "address": 10, "alarm": {"high": 250}},
    ]
    site.panel.memory[21] = 8
    await site.start(tags=tags)
    environment = {**os.environ, "HOME": str(site.folder), "XDG_CONFIG_HOME": str(site.folder)}
    async with started(HERE / "alarms.js", site.url, program=["node"], env=environment) as client:
        await client.says("RESULT", 60)
        site.panel.memory[10] = 251
        ended = await client.end()
    door, heat = "Press1.Door.Alarm", "Press1.Heat.Alarm"
    assert list(map(json.loads, re.findall("RESULT (.*)", ended.out))) == [
        [[door, True, False]],
        [[door, True, False], [heat, True, False]],
        "Good",
        [[door, True, True], [heat, True, True]],
    ], ended
