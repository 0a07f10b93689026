"""Lines on a fake clock, joined to simulated devices in memory."""

import asyncio
import functools
import inspect
import selectors
import time
from unittest import mock

from opcua_bridge.line import make_line
from opcua_bridge.line.base import Context
from opcua_bridge.links.link import PortError
from opcua_bridge.model.reading import Change, Span
from opcua_bridge.model.settings import LineSettings, PortSettings, StationSettings
from opcua_bridge.simulator.bus import Bus
from opcua_bridge.simulator.gateway import Gateway
from tests.kit.garbage import collect_recent_garbage


class _Selector(selectors.SelectSelector):
    now = 1000.0

    def select(self, timeout=None):
        assert timeout is not None, "everything is waiting for something that will never happen"
        self.now += timeout
        return []


def on_fake_clock(test):
    """Time passes only while everything waits, and then at once."""

    @functools.wraps(test)
    def run(*arguments, **options):
        selector, escaped = _Selector(), []
        loop = asyncio.SelectorEventLoop(selector)
        loop.time = lambda: selector.now
        loop._clock_resolution = 1e-9  # it is 15.6 ms on Windows before Python 3.13
        loop.set_exception_handler(lambda _, context: escaped.append(context))
        with (
            mock.patch.object(time, "time", loop.time),
            asyncio.Runner(loop_factory=lambda: loop) as runner,
        ):
            runner.run(test(*arguments, **options))
        collect_recent_garbage()
        assert not escaped

    del run.__wrapped__  # or pytest would take it for a coroutine
    run.__signature__ = inspect.signature(test)
    return run


def now():
    return asyncio.get_running_loop().time()


class Wired:
    """A running line. `sent` has every frame that it wrote, with the time."""

    def __init__(
        self,
        *devices,
        station=None,
        url="fake",
        baudrate=115200,
        seed=0,
        cable=None,
        port=None,
        **line,
    ):
        self.bus = cable or Bus(devices, baudrate, seed)
        self.sent, self.events, self.openings, self.plugged = [], [], 0, True
        numbers = [device.number for device in devices]
        stations = tuple(StationSettings(f"S{n}", n, **(station or {})) for n in numbers)
        settings = LineSettings("L", PortSettings(url, baudrate, **(port or {})), stations, **line)
        self.context = Context(
            lambda s: self.events.append((s.settings.name, s.health.connected)), opener=self._open
        )
        self.line = make_line(settings, self.context)
        self.task = asyncio.create_task(self.line.run())

    async def replace(self, *, restart):
        """With a new line, as a reload does. A restart takes two seconds, and forgets all."""
        self.task.cancel()
        await asyncio.wait([self.task])
        self.bus.output = lambda data: None
        await asyncio.sleep(2 if restart else 0)
        previous = [self.line]
        self.line = make_line(self.line.settings, self.context)
        self.line.inherit([] if restart else previous)
        self.task = asyncio.create_task(self.line.run())

    def __getitem__(self, number):
        return self.line.stations[number]

    async def _open(self, port, receiver):
        if not self.plugged:
            raise PortError("no port", "It is unplugged.")
        self.openings += 1
        self.receiver, self.bus.output = receiver, receiver.data_received
        if isinstance(self.bus, Gateway):
            self.bus.connected(hang_up=lambda: receiver.connection_lost(None))
        return self

    def write(self, data):
        self.sent.append((now(), data))
        self.bus.receive(data)

    def restore(self):
        pass

    def retract(self):
        return False

    async def close(self):
        pass

    def unplug(self):
        self.plugged = False
        self.receiver.connection_lost(OSError("unplugged"))

    def watch(self, span, interval=0.1, number=1, **options):
        samples = Samples()
        samples.watch = self[number].watch(_span(span), interval, samples.append, **options)
        return samples

    async def read(self, span, number=1, max_age=0):
        (sample,) = await self[number].read([_span(span)], max_age)
        return Samples([sample]).shown[0]

    async def put(self, start, *words, masks=None, number=1, timeout=10):
        (quality,) = await self[number].write([Change(start, words, masks)], timeout)
        return quality.name


class Samples(list):
    @property
    def shown(self):
        """Words where Good, and else the name of the quality."""
        return [
            s.quality.name if s.quality else s.words[0] if len(s.words) == 1 else s.words
            for s in self
        ]


def _span(span):
    return Span(span) if isinstance(span, int) else span
