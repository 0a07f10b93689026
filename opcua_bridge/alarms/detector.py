"""From a tag's values to the level that it is at."""

import asyncio
from collections.abc import Callable

from opcua_bridge.model.events import ON, AlarmSettings


class Detector:
    """Each limit trips when it has been passed for the delay, and resets beyond the deadband."""

    def __init__(self, settings: AlarmSettings, level: str, on_delay: Callable[[], None]) -> None:
        """It starts at `level`. `on_delay` is told when a delay's end has changed that."""
        self._settings = settings
        self._limits = dict(settings.limits) or {ON: settings.when or 0}
        self._tripped = {name for name in self._limits if level.startswith(name)}
        self._timers: dict[str, asyncio.TimerHandle] = {}
        self._on_delay = on_delay

    @property
    def level(self) -> str:
        return next((name for name in self._limits if name in self._tripped), "")

    def feed(self, value: float) -> None:
        for name, limit in self._limits.items():
            slack = self._settings.deadband * (name in self._tripped)
            if name == ON:
                passed = value == limit
            else:
                passed = value > limit - slack if name.startswith("High") else value < limit + slack
            if not passed:
                self._tripped.discard(name)
                if timer := self._timers.pop(name, None):
                    timer.cancel()
            elif not self._settings.delay:
                self._tripped.add(name)
            elif name not in self._tripped and name not in self._timers:
                loop = asyncio.get_running_loop()
                self._timers[name] = loop.call_later(self._settings.delay, self._trip, name)

    def suspend(self) -> None:
        """There is no value, so no delay runs on."""
        while self._timers:
            self._timers.popitem()[1].cancel()

    def _trip(self, name: str) -> None:
        del self._timers[name]
        self._tripped.add(name)
        self._on_delay()
