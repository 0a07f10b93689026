"""Far too much is asked of one bridge, which has a cap on its memory and CPU time."""

from datetime import UTC, datetime

import aiohttp
import pytest
from asyncua import ua

from tests.kit.alarms import Operator
from tests.kit.client import BOTH, node, until
from tests.kit.command import CAPPED, command
from tests.kit.mqtt import Mosquitto, needs_mosquitto
from tests.kit.site import free_port


@needs_mosquitto
async def test_past_each_limit_it_refuses_and_carries_on(site):
    broker, web = await Mosquitto(site).start(), free_port()
    mqtt = {"brokers": broker.url, "format": "sparkplug", "group": "G", "node": "N"}
    heat = {"name": "Heat", "address": "D10", "history": True, "alarm": {"high": 5}}
    await site.configure(web=web, mqtt=mqtt, tags=[heat])
    process = await site.run(**CAPPED)
    scada = await site.connect()
    operator = await Operator(scada).watch()
    site.panel.memory[10] = 9
    alarm = await operator.next()
    assert await operator.acknowledge(alarm, "x" * 1001) == "BadInvalidArgument"
    assert await operator.acknowledge(alarm, "x" * 1000) == "Good"

    start, end = datetime(1980, 1, 1, tzinfo=UTC), datetime(2100, 1, 1, tzinfo=UTC)
    count = [node(ua.ObjectIds.AggregateFunction_Count)]
    asked = {
        "NodesToRead": [ua.HistoryReadValueId(node("Press1.Heat"))],
        "TimestampsToReturn": BOTH,
        "ReleaseContinuationPoints": False,
    }
    each_microsecond = ua.ReadProcessedDetails(start, end, 0.001, count)
    (page,) = (await scada.ask("HistoryRead", HistoryReadDetails=each_microsecond, **asked)).Results
    assert (len(page.HistoryData.DataValues), bool(page.ContinuationPoint)) == (10_000, True)
    with pytest.raises(ua.uaerrors.BadEncodingLimitsExceeded):
        await scada.ask(
            "HistoryRead", HistoryReadDetails=ua.ReadAtTimeDetails([end] * 10_001), **asked
        )
    ended = await command(
        "history", site.file, "Press1.Heat", "--from", "1d", "--every", "1ms", **CAPPED
    )
    assert (ended.code, "10,000,000 periods" in ended.err) == (2, True)

    async with aiohttp.ClientSession(f"http://127.0.0.1:{web}") as http:
        for route in (
            f"trend?station=Press1&name=Heat&seconds={31 * 86_400 + 1}",
            "alarms?count=1001",
            "tags?count=2001",
            f"words?station=Press1&spans={','.join(['0:1:1'] * 101)}",
            "words?station=Press1&spans=0:10000:1,0:1:1",
        ):
            assert (await http.get(f"/api/{route}")).status == 400, route

    await until(lambda: scada.read("Mqtt.Connected"))
    await broker.publish("spBv1.0/G/NCMD/N", b"\x12\x00" * 5_000_000)
    published, site.panel.memory[10] = await scada.read("Mqtt.Published"), 1

    async def carries_on():
        return await scada.read("Mqtt.Published") > published

    await until(carries_on)
    assert await scada.read("Press1.Heat") == 1
    assert "Traceback" not in process.err
