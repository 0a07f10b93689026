"""Simulated devices that remember what they held, and what was written to them."""

import random
import time
from collections import deque

from opcua_bridge.protocols.messages import Write
from opcua_bridge.simulator.devices import Meter, Panel, Unit

WORDS = 100  # these change by themselves; writes go above them
LEVEL, FAULT = 0, 1  # words that are recorded and published; the second has an alarm
COMMAND = 200
FRESH = 1.0  # a Good value was the device's no longer than this before its timestamp
CLOCK_STEP = 1e6  # the bridge's clock is wrong by a multiple of it, so the true time can be found


def true_time(seconds):
    return seconds - round((seconds - time.time()) / CLOCK_STEP) * CLOCK_STEP


class Witness:
    words = WORDS

    def __init__(self, number, applied):
        super().__init__(number)
        self.applied = applied
        self.past = [deque([(0.0, 0)], maxlen=2000) for _ in range(self.words)]
        self.put(LEVEL, 0)

    def change(self):
        for word in range(self.words):
            if random.random() < 0.05:
                value = random.randrange(2 if word == FAULT else 10_000)
                self.put(word, value)
                self.past[word].append((time.time(), value))

    def held(self, word, value, when):
        until, when = time.time(), true_time(when)
        for since, held in reversed(self.past[word]):
            if held == value and since <= when + 0.001 and until >= when - FRESH:
                return True
            until = since
        return False

    def answer(self, request):
        if isinstance(request, Write):
            self.applied.setdefault(frozenset(request.words), []).append(time.time())
        return super().answer(request)


class PanelWitness(Witness, Panel):
    def put(self, word, value):
        self.memory[word] = value

    def address(self, word):
        return f"D{word:04}"

    def keys(self):
        return {}


class UnitWitness(Witness, Unit):
    def __init__(self, number, applied):
        super().__init__(number, applied)
        for hole in range(WORDS, WORDS + 10):
            del self.holding[hole]

    def put(self, word, value):
        self.holding[word] = value

    def address(self, word):
        return f"{400001 + word}"

    def keys(self):
        return {"model": "modbus", "words": [f"400001-{self.address(WORDS + 20)}"]}


class MeterWitness(Witness, Meter):
    words = 1

    def put(self, word, value):
        self.value, self.decimals = value, 0

    def address(self, word):
        return "Value"

    def keys(self):
        return {"model": "mt4"}
