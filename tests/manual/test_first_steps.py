"""Does what docs/first-steps.md says, and compares each command's output with the page."""

import contextlib
import re
import shlex
from pathlib import Path

import pytest

from tests.kit.client import until
from tests.kit.command import started
from tests.kit.needs import posix
from tests.kit.site import free_port

PAGE = Path(__file__).parents[2] / "docs" / "first-steps.md"
LEFT_RUNNING = ("simulate", "run")


def unshown(process, lines):
    printed = (process.out + process.err).splitlines()
    return [line for line in lines if not any(each.endswith(line) for each in printed)]


@posix("installed commands in its embeddable Python")
@pytest.mark.long
async def test_each_command_prints_what_the_page_shows(tmp_path):
    ports = {usual: free_port() for usual in ("4001", "4840", "8480")}
    page = re.sub("|".join(ports), lambda port: str(ports[port[0]]), PAGE.read_text("utf-8"))
    moved = f"server: {{endpoint: 'opc.tcp://127.0.0.1:{ports['4840']}'}}\nweb: {ports['8480']}\n"
    file, running, done = tmp_path / "plant.yaml", {}, 0
    async with contextlib.AsyncExitStack() as stack:
        for kind, block in re.findall(r"(?s)```(console|yaml)\n(.*?)```", page):
            if kind == "yaml":
                file.write_text(block + moved, "utf-8")
                await running["run"].says("Reloaded")
                continue
            for step in block.split("$ ")[1:]:
                typed, *shown = step.splitlines()
                name, *arguments = shlex.split(typed)
                assert name == "opcua-bridge"  # pipx and uv install no other command.
                if arguments[0] == "run":
                    file.write_text(file.read_text("utf-8") + moved, "utf-8")
                process = await stack.enter_async_context(started(*arguments, cwd=tmp_path))
                if arguments[0] in LEFT_RUNNING:
                    running[arguments[0]] = process
                    await until(lambda p=process, lines=shown: not unshown(p, lines), 60)
                else:
                    ended = await process.end()
                    assert unshown(process, shown) == [], ended
                    assert [line for line in ended.out.splitlines() if line not in shown] == []
                done += 1
    assert done == page.count("\n$ ") > 5
