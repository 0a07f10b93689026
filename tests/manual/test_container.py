"""Runs the health check of the Containerfile, with no container."""

import json
import logging
import os
import re
import sys
from pathlib import Path
from urllib.parse import urlsplit

from tests.kit.command import started

CONTAINERFILE = Path(__file__).parents[2] / "Containerfile"


async def health_check(url):
    """Return the exit code of the check, when it asks the endpoint at this URL."""
    text = CONTAINERFILE.read_text("utf-8").replace("\\\n", "")
    _, *arguments = json.loads(re.search(r"(?m)^HEALTHCHECK .* CMD (.*)", text)[1])
    endpoint = urlsplit(url)
    env = {**os.environ, "HEALTH_HOST": endpoint.hostname, "HEALTH_PORT": str(endpoint.port)}
    async with started(*arguments, program=[sys.executable], env=env) as process:
        ended = await process.end()
    return ended.code


async def test_the_health_check_passes_only_while_the_bridge_runs(site):
    await site.start(web="off", server={"security": "encrypted"})
    assert await health_check(site.url) == 0
    await site.stop()
    assert await health_check(site.url) == 1


async def test_the_health_check_adds_nothing_to_the_log(site, caplog):
    await site.start()
    caplog.set_level(logging.INFO, "opcua_bridge")
    caplog.clear()
    assert await health_check(site.url) == 0
    assert caplog.messages == []
