"""Usage: python -m benchmarks [NAME...]. Exits with 1 if a target is missed."""

import asyncio
import logging
import sys

import psutil

from benchmarks import alarms, line, modbus, mqtt, page, rig, scale, server, wear, windows

if __name__ == "__main__":
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    groups = line, modbus, scale, server, alarms, page, wear, mqtt, windows
    known = {each.__name__: each for group in groups for each in group.ALL}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"No benchmark {', '.join(unknown)}; there are {', '.join(known)}")
    rig.keep_cores_awake()
    for name in sys.argv[1:] or known:
        psutil.cpu_times_percent()
        asyncio.run(known[name]())
        if (stolen := getattr(psutil.cpu_times_percent(), "steal", 0)) >= 1:
            print(f"  (the host of this virtual machine took {stolen:.0f}% of its time meanwhile)")
    sys.exit(bool(rig.missed))
