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
    keeping = asyncio.create_task(process.keep_collections_short())
    await counted()
    {}

asyncio.run(main())
"""


def printed_by(*lines):
    script = SCRIPT.format("\n    ".join(lines))
    return int(subprocess.check_output([sys.executable, "-c", script]))


@pytest.mark.parametrize(("objects", "freed"), [(60_000, True), (120_000, False)])
def test_only_a_very_large_load_is_set_aside(objects, freed):
    collected = printed_by(
        f"cycle = [[] for _ in range({objects})]",
        "cycle.append(cycle)",
        "await counted()",
        "del cycle",
        "print(gc.collect())",
    )
    assert (collected > objects) == freed


def test_objects_that_replace_others_one_by_one_are_set_aside_too():
    left_to_visit = printed_by(
        "samples = [[] for _ in range(120_000)]",
        "await counted()",
        "for index in range(20_000): samples[index] = []",
        "await counted()",
        "print(len(gc.get_objects()))",
    )
    assert left_to_visit < 1000


def test_garbage_does_not_count_as_load():
    set_aside = printed_by(
        "before = gc.get_freeze_count()",
        "load, cycle = ([[] for _ in range(60_000)] for _ in range(2))",
        "cycle.append(cycle)",
        "del cycle",
        "await counted()",
        "print(gc.get_freeze_count() - before)",
    )
    assert set_aside < 1000
