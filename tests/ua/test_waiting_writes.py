"""A write is dropped if its time or its user's right ends before it is sent."""

import asyncio

from opcua_bridge.model.station import LONGEST_WRITE_WAIT
from opcua_bridge.simulator.bus import Bus
from opcua_bridge.simulator.devices import Panel
from opcua_bridge.ua.services.attribute import write
from tests.e2e.test_lost_time import asked, line
from tests.kit.client import until
from tests.kit.factory import Factory
from tests.kit.machine import on_machine
from tests.kit.site import writes
from tests.ua.test_security import PASSWORD, USERS, WORD


async def test_a_write_is_not_sent_if_a_reload_takes_the_right_while_it_is_checked(
    site, monkeypatch
):
    writer = USERS[0]
    await site.start(server={"users": [writer]})
    scada = await site.connect("scada", PASSWORD)

    async def reload_after(items):
        """A long request gives way to other tasks in this place, and a reload is one of them."""
        monkeypatch.undo()
        for item in items:
            yield item
        await site.reload(server={"users": [{**writer, "access": "read"}]})

    monkeypatch.setattr(write, "paced", reload_after)
    assert await scada.write(WORD, 5) == "BadTimeout"
    assert await scada.read(WORD) == 0
    assert not writes(site.panel)


@on_machine
async def test_a_write_is_dropped_after_ten_seconds_however_long_its_client_would_wait(tmp_path):
    panel = Panel(1)
    async with Factory(tmp_path, {"COM1": Bus([panel])}) as factory:
        await factory.start(line(timeout_ms=30_000, station={"writable": "all", "tags": []}))
        scada = await factory.connect()
        assert await scada.read("P.D0200") == 0
        panel.turnaround = LONGEST_WRITE_WAIT + 1
        reading = asyncio.create_task(scada.read("P.D0777"))
        await asked(panel, 777)
        panel.turnaround = 0
        assert await scada.write("P.D0200", 5, timeout=50) == "BadTimeout"
        assert await reading == 0
    assert not writes(panel)


async def test_a_waiting_write_is_withdrawn_when_a_user_who_may_not_write_takes_over(site):
    await site.start(server={"users": USERS}, line={"timeout_ms": 60_000})
    scada = await site.connect("scada", PASSWORD)
    held = []
    deliver = site.bus.output
    site.bus.output = held.append
    reading = asyncio.create_task(scada.read(WORD))
    await until(lambda: held)
    writing = asyncio.create_task(scada.write(WORD, 5))
    await until(lambda: site.bridge.plant.lines["Line1"].health.writes_waiting)
    await scada.client.activate_session("viewer", PASSWORD)
    site.bus.output = deliver
    deliver(b"".join(held))
    assert await writing == "BadTimeout"
    await reading
    assert await scada.read(WORD) == 0
    assert not writes(site.panel)
