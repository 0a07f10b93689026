"""However it is installed into an empty environment, the demo serves from any folder."""

import asyncio
import re
import subprocess
import sys
import tempfile
import tomllib
import urllib.request
from pathlib import Path

from asyncua import Client

PIP = sys.executable, "-m", "pip", "-q", "--disable-pip-version-check"


async def temperature(url):
    async with Client(url) as client:
        return await client.get_node("ns=2;s=Press1.Oven.Temperature").read_value()


def oldest():
    declared = tomllib.loads(Path("pyproject.toml").read_text())["project"]["dependencies"]
    return [each.replace(">=", "==") for each in declared]


def run(*command):
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def check(how, *arguments):
    folder = Path(tempfile.mkdtemp(dir=scratch))
    run(sys.executable, "-m", "venv", "--without-pip", folder)
    run(*PIP, "--python", folder / "bin/python", "install", "--no-compile", *arguments)
    run(folder / "bin/opcua-bridge", "run", "--help")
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
    print(f"The demo serves when installed {how}")


with tempfile.TemporaryDirectory() as scratch:
    run(sys.executable, "-m", "build", "--outdir", scratch)
    wheel, wheels = next(Path(scratch).glob("*.whl")), Path(scratch, "wheels")
    run(*PIP, "download", "--dest", wheels, wheel)
    check("with no internet", "--no-index", "--find-links", wheels, "opcua-bridge")
    check("from git", f"git+{Path.cwd().as_uri()}")
    check("with the oldest versions that it allows", wheel, *oldest())
