"""A third client, python-opcua, with its own defaults and the calls of its own examples."""

import asyncio
import time

import pytest
from opcua import Client, ua

from opcua_bridge.access.logins import hash_password
from opcua_bridge.simulator.bus import Bus
from opcua_bridge.ua.security.trust import TrustList
from tests.kit.certificates import URI, issue
from tests.kit.site import TAGS

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


class Handler(list):
    def datachange_notification(self, node, value, data):
        self.append(value)

    def event_notification(self, event):
        self.append(event.Message.Text)

    def wait_for(self, condition):
        deadline = time.monotonic() + 20
        while not any(map(condition, self)):
            assert time.monotonic() < deadline, self
            time.sleep(0.02)


def use(client):
    with client:
        client.load_type_definitions()
        index = client.get_namespace_index("urn:opcua-bridge:plant")
        level = client.get_root_node().get_child(["0:Objects", f"{index}:Press1", f"{index}:Level"])
        subscription = client.create_subscription(100, handler := Handler())
        subscription.subscribe_data_change(level)
        subscription.subscribe_events()
        handler.wait_for(lambda seen: seen == 700)
        level.set_value(ua.Variant(5, ua.VariantType.UInt16))
        handler.wait_for(lambda seen: seen == 5)
        handler.wait_for(lambda seen: "wrote 5" in str(seen))
        assert [each.Value.Value for each in level.read_raw_history()] == [700, 5]
        assert client.get_node("i=2256").get_value().State == ua.ServerState.Running
        assert len(client.get_node("ns=2;s=Press1.Words.D0100-D0199").get_children()) == 100
        subscription.delete()


@pytest.mark.parametrize("security", ["none", "encrypted"])
async def test_python_opcua_browses_reads_writes_subscribes_and_reads_history(site, security):
    site.panel.memory[700] = 700
    users = [{"name": "scada", "password_hash": hash_password("pw"), "access": "write"}]
    level = {"name": "Level", "address": 700, "access": "rw", "history": True}
    await site.start(tags=[*TAGS, level], server={"security": security, "users": users})
    client, pair = Client(site.url.replace("//", "//scada:pw@")), issue("client")
    if security == "encrypted":
        TrustList(site.folder / "state").add(pair.certificate, "trusted")
        (certificate := site.folder / "client.der").write_bytes(pair.der)
        (key := site.folder / "client.pem").write_bytes(pair.key_pem)
        client.application_uri = URI
        await asyncio.to_thread(
            client.set_security_string, f"Basic256Sha256,SignAndEncrypt,{certificate},{key}"
        )
    await asyncio.to_thread(use, client)


async def test_a_read_that_outlasts_its_timeout_hint_of_one_second_gets_its_values(site):
    site.panel.memory[:] = range(10_000)
    site.port = await site.plug(Bus([site.panel], 9600))
    await site.start(line={"baudrate": 9600})

    def read():
        with Client(site.url) as client:
            return client.get_values(
                [client.get_node(f"ns=2;s=Press1.D{n:04}") for n in range(300)]
            )

    assert await asyncio.to_thread(read) == list(range(300))
