"""The wall clock, which may say anything at boot and step either way at any time.

It only labels values. Every timeout, interval and age is measured on the event loop's clock.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta

log = logging.getLogger(__name__)

EARLIEST = datetime(2024, 1, 1, tzinfo=UTC)  # a clock that says less has not been set
STEP = 1.0  # time services slew what is smaller
LOOK_EVERY = 2.0


def microseconds(seconds: float) -> int:
    """The rounding of every time that is served or kept. `datetime.fromtimestamp` has another."""
    return round(seconds * 1e6)


def shown(seconds: float) -> str:
    return f"{datetime(1970, 1, 1) + timedelta(seconds=seconds):%Y-%m-%d %H:%M:%S} UTC"


class Clock:
    def __init__(self) -> None:
        self.stepped = 0.0  # all steps so far, added up
        self.before_step: list[Callable[[float], None]] = []  # each is told the time until then
        self._loop = asyncio.get_running_loop()
        self._offset = time.time() - self._loop.time()
        self._doubted = False

    def now(self) -> float:
        now = time.time()
        step = now - self._loop.time() - self._offset
        self._offset += step
        if abs(step) > STEP:
            for listener in self.before_step:
                listener(now - step)
            self.stepped += step
            level, self._doubted = logging.INFO if self._doubted else logging.WARNING, False
            log.log(level, "The clock has stepped from %s to %s", shown(now - step), shown(now))
        return now

    def doubt(self, why: str) -> None:
        """One warning covers both a wrong clock at the start and its correction."""
        if not (self._doubted or self.stepped):
            self._doubted = True
            log.warning("The clock says %s, %s", shown(time.time()), why)

    async def run(self) -> None:
        if self.now() < EARLIEST.timestamp():
            self.doubt("so it has not been set. Timestamps are wrong until it is.")
        while True:
            await asyncio.sleep(LOOK_EVERY)
            self.now()
