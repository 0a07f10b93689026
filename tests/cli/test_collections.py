"""What is hidden from the garbage collector, in a process of its own."""

import subprocess
import sys

import pytest

SCRIPT = """
import gc, sys
from opcua_bridge.cli.process import keep_collections_short
keep_collections_short()
cycle = [[None] * 300 for _ in range(int(sys.argv[1]))]
cycle.append(cycle)
gc.collect()
del cycle
print(gc.collect() > 1000)
"""


@pytest.mark.parametrize(("objects", "collected"), [(20_000, True), (60_000, False)])
def test_only_a_very_large_load_is_set_aside(objects, collected):
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT, str(objects)], text=True)
    assert printed == f"{collected}\n"
