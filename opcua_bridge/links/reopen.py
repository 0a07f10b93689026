"""Keeping a port open for years."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, NoReturn

from opcua_bridge.links.link import Link, PortError, Receiver
from opcua_bridge.model.settings import PortSettings

log = logging.getLogger(__name__)

Opener = Callable[[PortSettings, Receiver], Awaitable[Link]]

FIRST_PAUSE = 0.1
LONGEST_PAUSE = 2.0  # leaves time for a station's probe within the 5 s that a return may take
STEADY = 10.0  # a link that lasted this long was really up, so its loss is news


async def keep_open(
    port: PortSettings,
    opener: Opener,
    on_data: Callable[[bytes], None],
    serve: Callable[[Link], Coroutine[Any, Any, None]],
    on_down: Callable[[str], None],
) -> NoReturn:
    """Run `serve` on the port whenever it is open. `serve` returns to ask for a fresh link."""
    loop = asyncio.get_running_loop()
    pause = FIRST_PAUSE
    told: set[str] = set()
    while True:
        receiver = Receiver(on_data)
        try:
            link = await opener(port, receiver)
        except PortError as error:
            problem = str(error)
        else:
            opened = loop.time()
            serving = asyncio.create_task(serve(link))
            try:
                either: list[asyncio.Future[Any]] = [serving, receiver.lost]
                await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
                if serving.done():
                    serving.result()
                    continue
                problem = f"{port.url} was lost ({receiver.lost.result()}). Check its cable."
            finally:
                serving.cancel()
                receiver.lost.cancel()
                await asyncio.gather(serving, return_exceptions=True)
                on_down("")
                await link.close()
            if loop.time() - opened > STEADY:
                pause = FIRST_PAUSE
                told.clear()
        if problem not in told:
            told.add(problem)
            log.warning("%s The bridge keeps trying.", problem)
        on_down(problem)
        await asyncio.sleep(pause)
        pause = min(2 * pause, LONGEST_PAUSE)
