"""What open status pages cost a line."""

import asyncio
import os

import psutil

from benchmarks import rig
from benchmarks.devices import Devices
from benchmarks.rig import THOUSAND, bridge, names, report, subscriber
from tests.kit.browser import chromium

SECONDS = 20
TAGS = 5000
FIRST_TAG_WORD = 2000  # No client wants these words, so the pages must have them read.
WITH_HISTORY = 4

# The two views of tags show different tags.
PLACES = (
    "#",
    "#station/L0S1?q=Zone07",
    "#station/L0S1?q=Zone31",
    "#memory/L0S1?word=D8000",
    "#trends?" + "&".join(f"tag=L0S1.Recorded{number}" for number in range(WITH_HISTORY)),
)


def _tags():
    tags = [
        {"name": f"Zone{number // 100:02}.Heat{number}", "address": FIRST_TAG_WORD + number}
        for number in range(TAGS)
    ]
    recorded = [
        {"name": f"Recorded{number}", "address": number, "history": True}
        for number in range(WITH_HISTORY)
    ]
    return tags + recorded


async def _paces(devices, scada):
    """Return the traffic on the line, and the values a second that the client gets."""
    received = scada.received
    (count,) = await devices.over(SECONDS)
    return count, (scada.received - received) / SECONDS


def _give_way(earlier_children):
    """In a plant, the browsers have machines of their own."""
    for child in set(psutil.Process().children(recursive=True)) - earlier_children:
        for thread in child.threads():
            os.setpriority(os.PRIO_PROCESS, thread.id, 10)


async def open_pages():
    with Devices() as devices:
        async with (
            bridge(devices, tags=_tags()) as process,
            subscriber(process, names(THOUSAND)) as scada,
        ):
            url = (await process.says(r"(http://\S+)\n"))[1]
            alone, client_alone = await _paces(devices, scada)
            children = set(psutil.Process().children(recursive=True))
            async with chromium() as browser:
                pages = [await browser.new_page() for _ in PLACES]
                for page, place in zip(pages, PLACES, strict=True):
                    await page.goto(url + place)
                _give_way(children)
                await asyncio.sleep(3)
                used = rig.cpu(process)
                shared, client_shared = await _paces(devices, scada)
                used = rig.cpu(process) - used
                for page in pages:
                    assert not await page.locator(".stale").count(), "a page was not current"
    assert any(start >= 8000 for start, _ in shared.blocks), "the pages had nothing read"
    kept = shared.pace / alone.pace
    report(
        "Five open pages",
        f"the line keeps {kept:.1%} of its {alone.pace:.0f} words/s",
        "95%",
        kept >= 0.95,
        client=f"{client_shared / client_alone:.1%} of its values",
        CPU=f"{used / SECONDS:.2f} of a core",
    )


ALL = (open_pages,)
