"""The installed command, as a process."""

import asyncio
import contextlib
import re
import sys
from pathlib import Path
from typing import NamedTuple

from tests.kit.client import until

COMMAND = str(Path(sys.executable).parent / "opcua-bridge")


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
            setattr(self, name, getattr(self, name) + data.decode())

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
            self.process.send_signal(signal)
        await asyncio.wait_for(asyncio.gather(self.process.wait(), *self._readers), 60)
        return Ended(self.process.returncode, self.out, self.err)


@contextlib.asynccontextmanager
async def started(*arguments, program=(COMMAND,), stdin=b"", **options):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), asyncio.subprocess.PIPE)
    child = await asyncio.create_subprocess_exec(*program, *map(str, arguments), **pipes, **options)
    child.stdin.write(stdin)
    child.stdin.close()
    process = Process(child)
    try:
        yield process
    finally:
        await process.end(9)


async def command(*arguments, **options):
    async with started(*arguments, **options) as process:
        ended = await process.end()
    assert "Traceback" not in ended.err, ended.err
    return ended
