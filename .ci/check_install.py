"""From a wheel and from a git URL, into an empty environment: the demo serves from any folder."""

import asyncio
import re
import subprocess
import sys
import tempfile
import urllib.request
from pathlib import Path

from asyncua import Client


async def temperature(url):
    async with Client(url) as client:
        return await client.get_node("ns=2;s=Press1.Oven.Temperature").read_value()


def check(source, folder):
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    subprocess.run(
        [folder / "bin/pip", "install", "-q", "--disable-pip-version-check", source], check=True
    )
    command = [
        folder / "bin/opcua-bridge",
        "demo",
        "--endpoint",
        "opc.tcp://127.0.0.1:0",
        "--web",
        "127.0.0.1:0",
    ]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as demo:
        try:
            url, page = (re.search(r"\S+://\S+", demo.stdout.readline())[0] for _ in range(2))
            assert 100 < asyncio.run(temperature(url)) < 200
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            assert b"refresh" in direct.open(f"{page}app.js").read()
        finally:
            demo.terminate()
    assert demo.returncode == 0
    print(f"The demo serves when installed from {source}")


with tempfile.TemporaryDirectory() as scratch:
    subprocess.run(
        [sys.executable, "-m", "build", "--outdir", scratch], check=True, stdout=subprocess.DEVNULL
    )
    check(next(Path(scratch).glob("*.whl")), Path(scratch, "from-wheel"))
    check(f"git+{Path.cwd().as_uri()}", Path(scratch, "from-git"))
