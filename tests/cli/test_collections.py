"""What is hidden from the garbage collector, in a process of its own."""

import subprocess
import sys

import pytest

SCRIPT = """
import asyncio, gc
from opcua_bridge.cli import process

async def counted():
    for _ in range(3):
        await asyncio.sleep(0)

async def main():
    process.LOOK_EVERY = 0
    keeping = asyncio.create_task(process.keep_collections_short(lambda: {}))
    await counted()
    {}

asyncio.run(main())
"""


def printed_by(load, *lines):
    script = SCRIPT.format(load, "\n    ".join(lines))
    return int(subprocess.check_output([sys.executable, "-c", script]))


@pytest.mark.parametrize(("load", "set_aside"), [(4999, False), (5000, True)])
def test_objects_are_set_aside_under_a_large_load_even_if_they_only_replace_others(load, set_aside):
    left_to_visit = printed_by(
        load,
        "samples = [[] for _ in range(120_000)]",
        "await counted()",
        "for index in range(20_000): samples[index] = []",
        "await counted()",
        "print(len(gc.get_objects()))",
    )
    assert (left_to_visit < 1000) == set_aside


def test_garbage_is_not_set_aside():
    set_aside = printed_by(
        5000,
        "before = gc.get_freeze_count()",
        "cycle = [[] for _ in range(60_000)]",
        "cycle.append(cycle)",
        "del cycle",
        "await counted()",
        "print(gc.get_freeze_count() - before)",
    )
    assert set_aside < 1000
