"""The demo's plant: a press with an oven, a mixer, its drive, and a meter on the supply."""

import asyncio
import math
import random
import struct
from collections.abc import Iterator, Sequence

from opcua_bridge.protocols import modbus
from opcua_bridge.simulator.devices import Device, Meter, Panel, Unit

STEP = 0.1
OVEN_LAG = 8.0  # seconds; far quicker than a real one, so that a new setpoint shows at once
DOOR_EVERY, DOOR_OPEN = 50.0, 10.0  # seconds
PAST = 3600  # seconds of history that the demo starts with

CONFIG = """\
server:
  endpoint: {endpoint}
  security: none
  anonymous: write
web: {web}
lines:
  - name: Panels
    port: {panels}
    stations:
      - name: Press1
        station: 1
        offline_alarm: true
        words: [all]
        bits: [all]
        writable: [100-199]
        tags:
          - {{name: Oven.Temperature, address: D0010, type: int16, scale: 0.1, unit: °C,
             range: [0, 400], history: true, description: Follows the setpoint,
             alarm: {{high: 250, high_high: 280, deadband: 2}}}}
          - {{name: Oven.Setpoint, address: D0200, type: float32, unit: °C, range: [20, 300],
             access: rw, history: true, description: Write here and watch the temperature}}
          - {{name: Oven.Heating, address: D0020.01, states: {{0: "Off", 1: "On"}}}}
          - {{name: Door, address: D0020.02, states: {{0: Closed, 1: Open}},
             alarm: {{when: Open, message: The oven door is open}}}}
          - {{name: Mode, address: D0020.04, width: 4, history: true,
             states: {{0: Stopped, 1: Running, 2: Loading}}}}
          - {{name: Pressure, address: D0011, scale: 0.1, unit: bar, range: [0, 250]}}
          - {{name: Strokes, address: D0012, type: uint32, description: Parts pressed}}
          - {{name: RamDown, address: D0020.00}}
          - {{name: Run, address: D0202.00, access: rw, description: Write false to stop the press}}
          - {{name: Recipe, address: D0300, type: string, length: 16, access: rw}}
      - name: Mixer1
        station: 2
        model: xtop
        words: [0-99]
        bits: [20]
        tags:
          - {{name: Level, address: D0010, scale: 0.1, unit: "%", range: [0, 100], history: true}}
          - {{name: Speed, address: D0011, unit: rpm, range: [0, 1500]}}
          - {{name: SpeedSetpoint, address: D0200, unit: rpm, range: [0, 1500], access: rw}}
          - {{name: Filling, address: D0020.00}}
          - {{name: Zones, address: D0030, type: int16, count: 4, scale: 0.1, unit: °C}}
  - name: Meters
    port: {meters}
    stations:
      - {{name: Meter1, station: 1, model: mt4, unit: V, range: [0, 500], history: true}}
      - name: Drive1
        station: 3
        model: modbus
        words: [40001-40004]
        tags:
          - {{name: Frequency, address: 30001, type: float32, unit: Hz, range: [0, 60]}}
          - {{name: Running, address: 10001}}
"""


class Plant:
    def __init__(self) -> None:
        self.press, self.mixer, self.meter = Panel(1), Panel(2, 5120), Meter(1)
        self.press.memory[200:203] = *struct.unpack("<2H", struct.pack("<f", 180.0)), 1
        self.press.memory[300:308] = struct.unpack("<8H", b"BRACKET-A7".ljust(16, b"\0"))
        self.mixer.memory[200] = 900
        self.meter.low_peak, self.drive = self.meter.value, Unit(3, 10)
        self._random = random.Random()
        self._time = self._stroke = 0.0
        self._oven, self._level, self._speed = 150.0, 40.0, 0.0
        self._filling = True

    def past(self) -> Iterator[tuple[int, dict[str, float]]]:
        """Run it through the last hour. Yields the seconds until now, and the values then."""
        for ago in range(PAST, 0, -1):
            for _ in range(round(1 / STEP)):
                self._time += STEP
                self._press(self.press.memory)
            self._mix(self.mixer.memory, 1.0)
            yield (
                ago,
                {
                    "Press1.Oven.Temperature": self.press.memory[10] / 10,
                    "Mixer1.Level": self.mixer.memory[10] / 10,
                },
            )

    async def run(self) -> None:
        while True:
            self._time += STEP
            self._press(self.press.memory)
            self._mix(self.mixer.memory, STEP)
            _measure(self.meter, 220 + 3 * math.sin(self._time / 9) + self._random.gauss(0, 0.2))
            hertz = struct.unpack(">2H", struct.pack(">f", self._speed / 30))
            self.drive.tables[modbus.INPUT_REGISTERS].update(enumerate(hertz))
            self.drive.tables[modbus.DISCRETE_INPUTS][0] = self._speed > 1
            await asyncio.sleep(STEP)

    def _press(self, words: list[int]) -> None:
        (setpoint,) = struct.unpack("<f", struct.pack("<2H", *words[200:202]))
        door = DOOR_OPEN < self._time % DOOR_EVERY < 2 * DOOR_OPEN
        self._oven += (setpoint - 25 * door - self._oven) * STEP / OVEN_LAG + self._random.gauss(
            0, 0.03
        )
        running = words[202] & 1
        self._stroke += running * STEP / 4
        force = running * max(0.0, math.sin(2 * math.pi * self._stroke)) ** 2
        words[10:12] = round(self._oven * 10), round(40 + 1760 * force + self._random.uniform(0, 6))
        words[13], words[12] = divmod(18_240 + int(self._stroke), 0x10000)
        words[20] = (force > 0.1) | (self._oven < setpoint) << 1 | door << 2 | running << 4 + door

    def _mix(self, words: list[int], step: float) -> None:
        self._level += (1.5 if self._filling else -0.8) * step
        self._filling = self._level < (85 if self._filling else 20)
        self._speed += (words[200] - self._speed) * step / 2
        words[10:12] = round(self._level * 10), round(self._speed * self._random.uniform(0.997, 1))
        words[20] = self._filling
        words[30:34] = (round(420 + 30 * z + 8 * math.sin(self._time / 7 + z)) for z in range(4))


def _measure(meter: Meter, volts: float) -> None:
    meter.value = round(volts * 10)
    meter.high_peak = max(meter.high_peak, meter.value)
    meter.low_peak = min(meter.low_peak, meter.value)
    meter.outputs = 0x01 if volts < 218 else 0x04 if volts > 222 else 0x02


async def animate(devices: Sequence[Device]) -> None:
    """Stand-alone devices get something that moves: a counter in D0000 and a wave in D0001."""
    tick = 0
    while True:
        tick += 1
        wave = math.sin(tick * STEP / 3)
        for device in devices:
            if isinstance(device, Panel):
                device.memory[0:2] = tick % 0x10000, round(500 + 400 * wave)
            elif isinstance(device, Unit):
                device.holding.update({0: tick % 0x10000, 1: round(500 + 400 * wave)})
            else:
                _measure(device, 220 + 3 * wave)
        await asyncio.sleep(STEP)
