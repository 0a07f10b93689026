"""A plant of the size that the page is made for: 50 stations, 5,000 tags on one, 500 alarms."""

import csv
import itertools

from opcua_bridge.simulator.bus import Bus
from opcua_bridge.simulator.devices import Panel

BIG = "제1공장_연속열처리로"
ZONES = [f"가열구역{number:02}" for number in range(1, 11)]
GROUPS = [f"상부버너그룹{number:02}" for number in range(1, 11)]
LEAVES = [f"연소용공기예열기_출구측_열전대_현재온도_{number:02}" for number in range(1, 51)]
NAMES = [".".join(parts) for parts in itertools.product(ZONES, GROUPS, LEAVES)]
FIRST_WORD = 1000  # Each of NAMES has one word, from here on.
ALARMS = 500  # The first tags have them.
TOO_HOT = 9512

PRESS = [
    {"name": "Heat", "address": 10, "scale": 0.1, "unit": "°C", "history": True},
    {
        "name": "Setpoint",
        "address": 200,
        "scale": 0.1,
        "unit": "°C",
        "range": [20, 300],
        "access": "rw",
    },
    {"name": "Mode", "address": 201, "states": {0: "Stopped", 1: "Running"}, "access": "rw"},
]


class LargePlant:
    """Its stations are BIG on a line of its own, and Press1 to Press25 and Oven1 to Oven24."""

    def __init__(self, site):
        self.site = site
        self.big = Panel(1)
        self.presses = {number: Panel(number) for number in range(1, 26)}
        self.ovens = {number: Panel(number) for number in range(1, 25)}

    def overheat(self):
        self.big.memory[FIRST_WORD : FIRST_WORD + ALARMS] = [TOO_HOT] * ALARMS

    async def settings(self):
        """Return what `Site.start` takes."""
        self._write_table()
        big = {"name": BIG, "station": 1, "tag_files": ["furnace.csv"], "writable": ["100-199"]}
        presses = {"name": "Press", "station": "1-25", "tags": PRESS}
        ovens = {"name": "Oven", "station": "1-24"}
        lines = [
            await self._line("열처리동", big, [self.big]),
            await self._line("Presses", presses, self.presses.values()),
            await self._line("Ovens", ovens, self.ovens.values()),
        ]
        return {"lines": lines, "web": {"listen": "127.0.0.1:0", "access": "write"}}

    async def _line(self, name, station, panels):
        port = await self.site.plug(Bus(list(panels)), name)
        return {
            "name": name,
            "port": port,
            "timeout_ms": 500,
            "stations": [{**station, "poll_ms": 2000}],
        }

    def _write_table(self):
        with (self.site.folder / "furnace.csv").open("w", encoding="utf-8", newline="") as file:
            table = csv.writer(file)
            table.writerow(["name", "address", "scale", "unit", "alarm_high"])
            for index, name in enumerate(NAMES):
                limit = 900 if index < ALARMS else ""
                table.writerow([name, f"D{FIRST_WORD + index}", 0.1, "°C", limit])
