"""The installed command, as a process."""

import asyncio
import contextlib
import os
import re
import shutil
import signal as signals
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.kit.client import until
from tests.kit.needs import WINDOWS, WINE

_INSTALLED = shutil.which("opcua-bridge", path=Path(sys.executable).parent)
# Windows' embeddable Python installs no commands.
COMMAND = (sys.executable, "-m", "opcua_bridge") if WINDOWS and not _INSTALLED else (_INSTALLED,)
KILL = 9


def _cap():
    import resource

    resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30))
    resource.setrlimit(resource.RLIMIT_CPU, (20, 20))


# glibc otherwise reserves 64 MB of addresses for each thread.
CAPPED = {} if WINDOWS else {"preexec_fn": _cap, "env": {**os.environ, "MALLOC_ARENA_MAX": "1"}}


class Ended(NamedTuple):
    code: int
    out: str
    err: str


class Process:
    def __init__(self, process):
        self.process = process
        self.out = self.err = ""
        self._readers = [asyncio.create_task(self._read(n)) for n in ("out", "err")]

    async def _read(self, name):
        stream = getattr(self.process, f"std{name}")
        while data := await stream.read(1 << 20):
            data += b"" if data.endswith(b"\n") else await stream.readline()
            setattr(self, name, getattr(self, name) + data.decode().replace("\r\n", "\n"))

    async def says(self, pattern, timeout=30):
        def found():
            ended = all(reader.done() for reader in self._readers)
            match = re.search(pattern, self.out + self.err)
            assert match or not ended, self.out + self.err
            return match

        return await until(found, timeout)

    async def url(self):
        return (await self.says(r"(opc\.tcp://\S+)\n"))[1]

    async def end(self, signal=None):
        if signal and self.process.returncode is None:
            self._send(signal)
        await asyncio.wait_for(asyncio.gather(self.process.wait(), *self._readers), 60)
        return Ended(self.process.returncode, self.out, self.err)

    def _send(self, number):
        if number == KILL:
            self.process.kill()
        elif WINE:
            pytest.skip("Wine cannot send Ctrl+Break; .ci/check_windows.py sends Ctrl+C")
        else:  # Ctrl+Break is all that one Windows process can send another
            self.process.send_signal(signals.CTRL_BREAK_EVENT if WINDOWS else number)


@contextlib.asynccontextmanager
async def started(*arguments, program=COMMAND, stdin=b"", **options):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), asyncio.subprocess.PIPE)
    if WINDOWS:
        options["creationflags"] = subprocess.CREATE_NEW_PROCESS_GROUP
        options["env"] = {**options.get("env", os.environ), "PYTHONIOENCODING": "utf-8"}
    child = await asyncio.create_subprocess_exec(*program, *map(str, arguments), **pipes, **options)
    child.stdin.write(stdin)
    child.stdin.close()
    process = Process(child)
    try:
        yield process
    finally:
        await process.end(KILL)


async def command(*arguments, **options):
    async with started(*arguments, **options) as process:
        ended = await process.end()
    assert "Traceback" not in ended.err, ended.err
    return ended
