"""An event loop with a fake clock and a network in memory, on which one process can be frozen.

The bridge, its devices and its clients all run on this one loop. A context variable says which
callbacks are the bridge's. While the bridge is frozen those are put aside, and everything else goes
on, so bytes pile up in its ports and its timers become overdue, as they do in a paused machine.
"""

import asyncio
import contextvars
import functools
import inspect
import itertools
import selectors
import time
from types import SimpleNamespace
from unittest import mock

from tests.kit.garbage import collect_recent_garbage

BOOTED = 1_900_000_000.0  # on the wall clock, in March 2030
READ_SIZE = 1024  # as pyserial-asyncio reads

_PROCESS = contextvars.ContextVar("process", default=None)


class Process:
    """Whatever is started with `spawn`, and all that this starts in turn."""

    def __init__(self):
        self.context = contextvars.copy_context()
        self.context.run(_PROCESS.set, self)
        self.frozen = False
        self._put_aside = []
        self._turns_left = None
        self._has_frozen = asyncio.Event()

    def spawn(self, work):
        return asyncio.get_running_loop().create_task(work, context=self.context.copy())

    async def freeze(self, after_turns=0):
        """Return once it is frozen, which is after that many more of its callbacks."""
        self._has_frozen.clear()
        self._turns_left = after_turns
        if after_turns:
            await self._has_frozen.wait()
        self.frozen = True

    def thaw(self, timers_first=False):
        """A real loop serves either the overdue timers or the waiting bytes first."""
        self.frozen = False
        self._turns_left = None
        turns = sorted(self._put_aside, key=lambda turn: turn.is_timer != timers_first)
        self._put_aside = []
        for turn in turns:
            asyncio.get_running_loop().call_soon(turn.resume, context=turn.context)

    def take(self, turn):
        if self._turns_left == 0:
            self.frozen = True
            self._has_frozen.set()
        if self.frozen:
            self._put_aside.append(turn)
            return
        if self._turns_left:
            self._turns_left -= 1
        turn.resume()


class _Turn:
    def __init__(self, call, context, is_timer):
        self.call = call
        self.context = context
        self.is_timer = is_timer
        self.handle = None

    def resume(self):
        cancelled = self.handle.cancelled()
        self.handle = None  # The handle refers to this turn, so only the collector could free them.
        if not cancelled:
            self.call()


class End(asyncio.Transport):
    """One end of a connection. Its protocol is called in the process that made it."""

    def __init__(self, protocol, context):
        super().__init__({"peername": ("127.0.0.1", 50000), "sockname": ("127.0.0.1", 4840)})
        self.other = None
        self._protocol = protocol
        self._context = context
        self._waiting = bytearray()
        self._closing = False

    def write(self, data):
        if not self._closing:
            self.other.arrive(data)

    def arrive(self, data):
        if not self._waiting:
            self._soon(self._read)
        self._waiting += data

    def _read(self):
        data = bytes(self._waiting[:READ_SIZE])
        del self._waiting[:READ_SIZE]
        if self._waiting:
            self._soon(self._read)
        if data and not self._closing:
            self._protocol.data_received(data)

    def close(self):
        if not self._closing:
            self._closing = True
            self._soon(self._protocol.connection_lost, None)
            self.other._soon(self.other.close)

    abort = close

    def is_closing(self):
        return self._closing

    def get_write_buffer_size(self):
        return 0

    def _soon(self, callback, *arguments):
        asyncio.get_running_loop().call_soon(callback, *arguments, context=self._context.copy())


def connect(protocol, far_protocol, far_context):
    """Join the caller's protocol to one in another process. Returns both ends."""
    near = End(protocol, contextvars.copy_context())
    far = End(far_protocol, far_context)
    near.other = far
    far.other = near
    far_context.copy().run(far_protocol.connection_made, far)
    protocol.connection_made(near)
    return near, far


class _Selector(selectors.SelectSelector):
    now = 1000.0

    def select(self, timeout=None):
        assert timeout is not None, "everything is waiting for something that will never happen"
        self.now += timeout
        return []


class Machine(asyncio.SelectorEventLoop):
    """Time passes only while everything waits. Work for a thread is done on the spot."""

    def __init__(self):
        super().__init__(_Selector())
        self._clock_resolution = 1e-9
        self._listeners = {}

    def time(self):
        return self._selector.now

    def call_soon(self, callback, *arguments, context=None):
        return self._schedule(super().call_soon, callback, arguments, context, is_timer=False)

    def call_at(self, when, callback, *arguments, context=None):
        schedule = functools.partial(super().call_at, when)
        return self._schedule(schedule, callback, arguments, context, is_timer=True)

    def _schedule(self, schedule, callback, arguments, context, is_timer):
        if context is None:
            context = contextvars.copy_context()
        process = context.get(_PROCESS)
        if not process:
            return schedule(callback, *arguments, context=context)
        turn = _Turn(functools.partial(callback, *arguments), context, is_timer)
        turn.handle = schedule(process.take, turn, context=context)
        return turn.handle

    def run_in_executor(self, executor, function, *arguments):
        future = self.create_future()

        def work():
            try:
                result = function(*arguments)
            except Exception as error:
                if not future.done():
                    future.set_exception(error)
            else:
                if not future.done():
                    future.set_result(result)

        self.call_soon(work)
        return future

    async def create_server(self, factory, host, port):
        self._listeners[port] = factory, contextvars.copy_context()
        sock = SimpleNamespace(getsockname=lambda: (host, port), fileno=lambda: 0)
        return SimpleNamespace(sockets=[sock], close=lambda: self._listeners.pop(port))

    async def create_connection(self, factory, host, port):
        if port not in self._listeners:
            raise ConnectionRefusedError
        far_factory, far_context = self._listeners[port]
        protocol = factory()
        near, _ = connect(protocol, far_context.copy().run(far_factory), far_context)
        return near, protocol


def on_machine(test):
    """Run a test on a `Machine`. The same test always takes the same course."""

    @functools.wraps(test)
    def run(*arguments, **options):
        loop = Machine()
        escaped = []
        loop.set_exception_handler(lambda _, context: escaped.append(context))
        work_done = itertools.count(step=20e-6)
        with (
            mock.patch.object(time, "time", lambda: BOOTED + loop.time()),
            mock.patch("opcua_bridge.model.pacing.perf_counter", work_done.__next__),
            asyncio.Runner(loop_factory=lambda: loop) as runner,
        ):
            result = runner.run(test(*arguments, **options))
        collect_recent_garbage()
        assert not escaped, escaped[:3]
        return result

    del run.__wrapped__  # pytest would take it for a coroutine otherwise.
    run.__signature__ = inspect.signature(test)
    return run
