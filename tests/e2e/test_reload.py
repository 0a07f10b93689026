import asyncio
import signal

import pytest
from asyncua import ua

from opcua_bridge.model.errors import Failure
from opcua_bridge.simulator.bus import Bus
from opcua_bridge.simulator.devices import Panel
from tests.kit.client import until
from tests.kit.needs import posix
from tests.kit.passwords import quick_hash

WORD = "Press1.D0100"


@pytest.mark.parametrize("by", [pytest.param("SIGHUP", marks=posix("SIGHUP")), "--watch"])
async def test_a_changed_table_is_applied_and_a_broken_file_is_not(site, by):
    def save(path, text):
        path.write_text(text)
        if by == "SIGHUP":
            process.process.send_signal(signal.SIGHUP)

    (table := site.folder / "tags.csv").write_text("name,address\nOld,1\nMoved,2\n")
    await site.configure(tags=None, tag_files=["tags.csv"])
    site.panel.memory[1:4] = 1, 2, 3
    process = await site.run(*[by] * (by == "--watch"))
    scada = await site.connect()
    await scada.watch("Press1.Old", "Press1.Moved", WORD)
    await scada.sees("Press1.Moved", 2)
    save(table, "name,address\nNew,1\nMoved,3\n")
    await scada.sees("Press1.Old", "BadNodeIdUnknown")
    await scada.sees("Press1.Moved", 3)
    save(site.file, site.file.read_text() + "lnies: 1\n")
    await process.says(r"(?s)plant.yaml:\d+: .*did you mean lines.*the running settings stay")
    assert (await scada.read("Press1.New"), scada.values(WORD)) == (1, [0])


async def test_untouched_lines_run_on_while_others_are_added_changed_and_removed(site):
    ports = [await site.plug(Bus([Panel(1), Panel(2)]), name) for name in "ab"]
    first = {"name": "A", "port": ports[0], "stations": [{"name": "Press1", "station": 1}]}
    second = {"name": "B", "port": ports[1], "stations": [{"name": "Press2", "station": 1}]}
    await site.start(lines=[first])
    scada, line = await site.connect(), site.bridge.plant.lines["A"]
    await scada.watch(WORD)
    await site.reload(lines=[second, first])
    await scada.watch(other := "Press2.D0100")
    await scada.sees(other, 0)
    await site.reload(
        lines=[first, {**second, "stations": [{"name": "Press2", "station": 2, "writable": "all"}]}]
    )
    assert await scada.write(other, 7) == "Good"
    await scada.sees(other, 7)
    await site.reload(lines=[first])
    await scada.sees(other, "BadNodeIdUnknown")
    await site.reload(lines=[first, second])
    await scada.sees(other, 0)
    assert (site.bridge.plant.lines["A"], scada.values(WORD)) == (line, [0])


async def test_changed_users_apply_to_open_sessions(site):
    users = [{"name": name, "password_hash": quick_hash(name), "access": "write"} for name in "abc"]
    await site.start(server={"users": users})
    demoted, hidden, removed = [await site.connect(name, name) for name in "abc"]
    await hidden.watch(WORD)
    await site.reload(
        server={
            "users": [{**users[0], "access": "read"}, {**users[1], "stations": {"Press1": "none"}}]
        }
    )
    assert await demoted.write(WORD, 1) == "BadUserAccessDenied"
    await hidden.sees(WORD, "BadUserAccessDenied")
    with pytest.raises(ua.uaerrors.BadSessionIdInvalid):
        await removed.read(WORD)
    await until(lambda: len(site.bridge.server.clients()) == 2)


async def test_what_needs_a_restart_is_refused_whole(site, scada):
    with pytest.raises(Failure, match="need a restart"):
        await site.reload(server={"security": "encrypted"}, writable=None)
    assert await scada.write(WORD, 1) == "Good"


async def test_watch_follows_a_newly_listed_table_and_waits_out_a_stalled_copy(site):
    await site.configure(tags=None)
    site.panel.memory[12], site.panel.memory[1200] = 12, 1200
    process = await site.run("--watch")
    (table := site.folder / "tags.csv").write_text("name,address\nB,nowhere\n")
    await site.configure(tags=None, tag_files=["tags.csv"])
    await process.says("the running settings stay")
    with table.open("w") as copy:
        print("name,address\nB,12", end="", file=copy, flush=True)
        await asyncio.sleep(1.5)  # the stall is the fault under test
        print("00", file=copy)
    await process.says("tags.csv opens none of its 1 tags")
    assert await (await site.connect()).read("Press1.B") == 1200
    assert process.err.count("Reloaded") == 1
