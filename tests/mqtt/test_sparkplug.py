import asyncio
import contextlib
import json
import struct
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from opcua_bridge.mqtt.primary_host import host_state
from opcua_bridge.mqtt.protobuf import asks_rebirth
from opcua_bridge.mqtt.sparkplug_messages import in_time_order
from opcua_bridge.mqtt.store import Batch, Counters, QueuedValue, QueueStore
from tests.kit.client import until
from tests.kit.mqtt import Mosquitto, needs_mosquitto
from tests.kit.site import writes
from tests.kit.sparkplug import Host, needs_decoder, quality

pytestmark = [needs_mosquitto, needs_decoder]

COUNT = {"name": "Count", "address": "D0100", "poll_ms": 10}
NCMD, STATE = "spBv1.0/Plant1/NCMD/Gateway1", "spBv1.0/STATE/Scada1"


def mqtt(*ends, **more):
    urls = [end.url for end in ends]
    return {"brokers": urls, "format": "sparkplug", "group": "Plant1", "node": "Gateway1", **more}


def state(online, timestamp):
    return json.dumps({"online": online, "timestamp": timestamp}).encode()


@pytest.fixture
async def host(site, broker):
    return await broker.subscribe(await Host().start(site.stack))


async def test_every_type_as_another_implementation_decodes_it(site, broker, host):
    singles = {
        "int16": ("<h", -5, "Int32"),
        "uint16": ("<H", 65535, "UInt16"),
        "int32": ("<i", -(2**31), "Int32"),
        "uint32": ("<I", 2**31 - 1, "UInt32"),
        "int64": ("<q", -(2**63) + 1, "Int64"),
        "uint64": ("<Q", 2**64 - 1, "UInt64"),
        "float32": ("<f", 1.5, "Float"),
        "float64": ("<d", 0.1, "Double"),
    }
    tags = [{"name": f"A.{n}", "address": 10 + 4 * i, "type": n} for i, n in enumerate(singles)]
    for tag, (code, value, _) in zip(tags, singles.values(), strict=True):
        words = struct.unpack("<4H", struct.pack(code, value).ljust(8, b"\0"))
        site.panel.memory[tag["address"] : tag["address"] + 4] = words
    # These two arrays and their bytes are the specification's own examples.
    site.panel.memory[60:63] = [-30000 & 0xFFFF, 30000, 0b1011_0010_1100]
    site.panel.memory[70:74] = [0x4241, 0x43, 0xFFFF, 0xFFFF]
    tags += [
        {"name": "Pair", "address": 60, "type": "int16", "count": 2},
        {"name": "Bits", "address": "D0062.00", "type": "bool", "count": 12},
        {"name": "Text", "address": 70, "type": "string", "length": 4},
        {"name": "Large", "address": 72, "type": "uint32"},
        {"name": "Heat", "address": 61, "scale": 0.01, "unit": "°C", "range": [0, 400]},
        {"name": "Broken", "address": 72, "invalid": [65535]},
    ]
    await site.start(tags=tags, mqtt=mqtt(broker))
    await until(lambda: all(host.values(f"Press1/{n}") for n in ("A/int16", "Pair", "Large")))
    last = {name.partition("/")[2]: metrics[-1] for name, metrics in host.live.items()}
    for name, (_, value, declared) in singles.items():
        assert (last[f"A/{name}"]["type"], last[f"A/{name}"]["value"]) == (declared, value)
    for name, datatype, data in (("Pair", 23, "d08a3075"), ("Bits", 32, "0c00000034d0")):
        fields = last[name]["fields"]
        assert (fields["datatype"], bytes(fields["bytesValue"]).hex()) == (datatype, data)
    assert (last["Text"]["value"], last["Heat"]["value"]) == ("ABC", 300)
    assert last["Large"]["fields"]["longValue"] == "4294967295"
    assert (last["Broken"]["value"], quality(last["Broken"])) == (None, 0)
    born = {key: each["value"] for key, each in host.births["Press1"]["Heat"]["properties"].items()}
    assert (born["engUnit"], born["engLow"], born["engHigh"]) == ("°C", 0, 400)


async def test_a_rebirth_keeps_the_connection_and_nothing_else_is_obeyed(site, broker, host):
    await broker.publish(NCMD, await host.command(), "-r")
    await site.start(tags=[COUNT | {"access": "rw"}], mqtt=mqtt(broker))
    await host.sees("Press1/Count", 0)
    for payload in (await host.command(value=False), await host.command("Count"), b"\x12\xff"):
        await broker.publish(NCMD, payload)
        await broker.publish("spBv1.0/Plant1/DCMD/Gateway1/Press1", payload)
    await asyncio.sleep(1.2)
    assert host.bd_seqs == [0]
    asked = time.time()
    await broker.publish(NCMD, await host.command())
    await until(lambda: host.log[-2:] == ["NBIRTH", "DBIRTH Press1"] and len(host.bd_seqs) == 2)
    assert host.births["Press1"]["Count"]["timestamp"] / 1000 > asked - 1
    assert (host.bd_seqs, "NDEATH" in host.log, writes(site.panel)) == ([0, 0], False, [])


async def test_a_lost_station_is_a_death_and_its_alarm_is_the_nodes(site, broker, host):
    alarm = "/Alarms/Press1/Diagnostics/Alarm/ActiveState/Id"
    tags, line = [COUNT | {"alarm": {"high": 5}}], {"timeout_ms": 100}
    await site.start(tags=tags, offline_alarm=True, on_failure="hold", mqtt=mqtt(broker), line=line)
    await host.sees("Press1/Count", 0)
    site.panel.faults.silent = 1
    await until(lambda: "Press1" not in host.births)
    await host.sees(alarm, True)
    assert quality(host.live["Press1/Count"][-1]) == 500
    site.panel.faults.silent, site.panel.memory[100] = 0, 7
    await host.sees("Press1/Count", 7)
    await host.sees("Press1/Alarms/Count/Alarm/ActiveState/Id", True)
    await host.sees(alarm, False)
    assert (host.log.count("NBIRTH"), host.log.count("DBIRTH Press1")) == (1, 2)


@pytest.mark.parametrize("station", ["alive", "dead"])
async def test_an_outage_comes_as_history(site, link, host, count, station, monkeypatch):
    monkeypatch.setattr("opcua_bridge.mqtt.connection.ANSWER_TIMEOUT", 1.5)
    await site.start(tags=[COUNT], mqtt=mqtt(link), line={"timeout_ms": 300})
    await host.sees("Press1/Count", 0)
    link.state = "frozen"
    await count(range(1, 20))
    site.panel.faults.silent = station == "dead"
    health, panel = site.bridge.plant.mqtt, site.bridge.plant.stations["Press1"].station.health
    await until(lambda: not health.connected and panel.connected == (station == "alive"))
    link.state = "up"
    await until(lambda: set(host.values("Press1/Count", historical=True)) >= set(range(1, 20)))
    history = host.values("Press1/Count", historical=True)
    assert history == sorted(history)
    assert set(host.values("Press1/Count")) == ({0, 19} if station == "alive" else {0})
    await until(lambda: ("Press1" in host.births, health.backlog) == (station == "alive", 0))
    assert host.bd_seqs[0] == 0 < host.bd_seqs[1]


@pytest.mark.long
async def test_a_live_value_passes_a_long_backlog_and_seq_wraps(
    site, broker, host, monkeypatch, caplog
):
    monkeypatch.setattr("opcua_bridge.mqtt.outbox.BATCH", 2)
    monkeypatch.setattr("opcua_bridge.mqtt.session.REST", 10)
    old = [Batch(n, [QueuedValue("Press1", "Count", "UInt16", n, 0, n)]) for n in range(1, 601)]
    gone = Batch(
        601, [QueuedValue("Press1", name, "Double", 0.5, 0, 1) for name in ("Count", "Gone")]
    )
    with contextlib.closing(QueueStore(site.folder / "state" / "mqtt.sqlite")) as store:
        store.update([*old, gone], [], 1 << 30, Counters(connections=255))
    site.panel.memory[100] = 1000
    await site.start(tags=[COUNT], mqtt=mqtt(broker))
    await until(lambda: host.history["Press1/Count"])
    site.panel.memory[100] = 1001
    await host.sees("Press1/Count", 1001)
    assert len(host.history["Press1/Count"]) < 600
    health = site.bridge.plant.mqtt
    await until(lambda: len(host.history["Press1/Count"]) >= 600 and health.dropped == 2, 60)
    assert host.values("Press1/Count", historical=True)[:600] == list(range(1, 601))
    assert min(host.values("Press1/Count")) == 1000
    assert health.last_error.startswith("tag removed.") and "full" not in caplog.text
    await site.reload(tags=[COUNT], mqtt=mqtt(broker, client_id="other"))
    await until(lambda: host.bd_seqs == [255, 0])
    assert host.log.count("NDEATH") == 1


async def test_a_reload_that_changes_tags_is_a_rebirth(site, broker, host):
    await site.start(tags=[COUNT], mqtt=mqtt(broker))
    await host.sees("Press1/Count", 0)
    await site.reload(tags=[COUNT], mqtt=mqtt(broker))
    site.panel.memory[100] = 5
    await host.sees("Press1/Count", 5)
    assert host.bd_seqs == [0]
    await site.reload(
        tags=[COUNT | {"scale": 0.5}, {"name": "New", "address": 7}], mqtt=mqtt(broker)
    )
    await host.sees("Press1/Count", 2.5)
    await host.sees("Press1/New", 0)
    await site.reload(tags=[COUNT], publish=False, mqtt=mqtt(broker))
    await until(lambda: host.log[-2:] == ["DDEATH Press1", "NBIRTH"])
    assert host.bd_seqs == [0, 0, 0]


async def test_it_follows_its_primary_host(site, broker, host, count):
    second = await Mosquitto(site).start()
    there = await second.subscribe(await Host().start(site.stack))
    await broker.publish(STATE, state(False, 100), "-r")
    await site.start(tags=[COUNT], mqtt=mqtt(broker, second, primary_host="Scada1"))
    await count(range(3))
    await broker.publish(STATE, state(True, 99), "-r")
    await asyncio.sleep(0.3)
    assert host.log == []
    await broker.publish(STATE, state(True, 200), "-r")
    await until(lambda: host.values("Press1/Count", historical=True) == [0, 1, 2])
    for ignored in (state(False, 199), b"OFFLINE", b'{"online": 0}'):
        await broker.publish(STATE, ignored)
    site.panel.memory[100] = 3
    await host.sees("Press1/Count", 3)
    await second.publish(STATE, state(True, 300), "-r")
    await broker.publish(STATE, state(False, 200), "-r")
    await there.sees("Press1/Count", 3)
    assert (host.log[-1], host.log.count("NDEATH"), host.bd_seqs, there.bd_seqs) == (
        "NDEATH",
        1,
        [0],
        [1],
    )


@given(st.binary(max_size=60))
def test_what_a_broker_sends_fails_nothing(data):
    assert not asks_rebirth(b"\x12" + bytes([len(data)]) + data)
    assert host_state(data) is None


def test_values_are_put_in_time_order_but_a_tags_own_never_change_places():
    def value(name, when):
        return QueuedValue("Press1", name, "UInt16", when, 0, when)

    values = [value("A", 50), value("B", 40), value("A", 60), value("A", 10), value("B", 5)]
    runs = [[(each.name, each.time) for each in run] for run in in_time_order(values)]
    assert runs == [[("B", 40), ("A", 50), ("A", 60)], [("B", 5), ("A", 10)]]


async def test_a_birth_is_in_time_order(site, broker, host):
    tags = [COUNT, {"name": "Slow", "address": 900, "poll_ms": 60_000}]
    await site.start(tags=tags, mqtt=mqtt(broker))
    await host.sees("Press1/Slow", 0)
    await broker.publish(NCMD, await host.command())
    await until(lambda: len(host.bd_seqs) == 2 and "Press1" in host.births)
    assert list(host.births["Press1"]) == ["Slow", "Count"]


async def test_a_host_that_takes_history_for_live_ends_with_the_present(site, link, host, count):
    link.state = "down"
    await site.start(tags=[COUNT], mqtt=mqtt(link))
    old = [QueuedValue("Press1", "Count", "UInt16", 7, 0, when) for when in range(1, 5000)]
    for value in old:
        site.bridge._publisher._outbox.add(value)
    link.state = "up"
    await until(lambda: host.history["Press1/Count"])
    await count([1001])
    await until(lambda: len(host.history["Press1/Count"]) >= len(old))
    await until(lambda: host.last["Press1/Count"] == (1001, 192), 5)


async def test_no_data_follows_a_request_for_a_rebirth(site, broker, host, count):
    await site.start(tags=[COUNT], mqtt=mqtt(broker))
    await host.sees("Press1/Count", 0)
    command = await host.command()
    await broker.publish(NCMD, command)
    await until(lambda: len(host.bd_seqs) == 2 and "Press1" in host.births)
    await broker.publish(NCMD, command)  # This one must wait for its turn.
    await asyncio.sleep(0.1)
    before = len(host.log)
    await count([1, 2, 3])
    await until(lambda: len(host.bd_seqs) == 3)
    assert "DDATA Press1" not in host.log[before : len(host.log) - host.log[::-1].index("NBIRTH")]
    await until(lambda: {1, 2, 3} <= set(both_kinds(host, "Press1/Count")))


def both_kinds(host, name):
    return host.values(name) + host.values(name, historical=True)


async def test_a_primary_host_that_is_back_at_once_gets_new_births(site, broker, host):
    await broker.publish(STATE, state(True, 100), "-r")
    await site.start(tags=[COUNT], mqtt=mqtt(broker, primary_host="Scada1"))
    await host.sees("Press1/Count", 0)
    await broker.publish(STATE, state(False, 100) + b"\n" + state(True, 101), "-r", lines=True)
    await until(lambda: host.bd_seqs == [0, 1], 5)
    assert host.log.count("NDEATH") == 1


async def test_there_is_no_death_without_a_birth(site, broker, host, monkeypatch):
    monkeypatch.setattr("opcua_bridge.mqtt.sparkplug.LONE_HOST_WAIT", 0.3)
    await site.start(tags=[COUNT], mqtt=mqtt(broker, primary_host="Scada1"))
    await until(lambda: "primary host offline" in site.bridge.plant.mqtt.last_error)
    assert "Scada1 is not online" in site.bridge.plant.mqtt.last_error
    await until(lambda: broker.process.err.count("as opcua-bridge") >= 2)
    await site.stop()  # It is waiting for the host again.
    await broker.publish(STATE, state(True, 1), "-r")
    await site.start(tags=[COUNT], mqtt=mqtt(broker, primary_host="Scada1"))
    await host.sees("Press1/Count", 0)
    assert host.log[0] == "NBIRTH"
