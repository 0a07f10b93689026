"""Reloading on SIGHUP, and under `--watch` when a file has been saved."""

import asyncio
import contextlib
import logging
import math
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from opcua_bridge.model.errors import Failure, InputError

if TYPE_CHECKING:
    from opcua_bridge.bridge import Bridge
    from opcua_bridge.config import Config

log = logging.getLogger(__name__)

WATCH_EVERY = 0.3
AT_REST = 3.0  # a copy over the network can stall in mid-line, where D1200 is still D12

Stamps = dict[Path, tuple[int, int] | None]


def stamps(paths: Iterable[Path]) -> Stamps:
    found: Stamps = dict.fromkeys(paths)
    for path in found:
        with contextlib.suppress(OSError):
            found[path] = (status := path.stat()).st_mtime_ns, status.st_size
    return found


def log_tables(config: "Config") -> None:
    for table in config.tables:
        log.info("%s", table)


async def keep_reloading(
    bridge: "Bridge", asked: asyncio.Event, watch: bool, loaded: Stamps
) -> None:
    """`loaded` has the stamps from before the running settings were read."""
    loop = asyncio.get_running_loop()
    seen, due = stamps(bridge.config.files) | loaded, math.inf
    while True:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(WATCH_EVERY if watch else None):
                await asked.wait()
        before, seen = seen, await asyncio.to_thread(stamps, seen)
        if seen != before:
            due = loop.time() + AT_REST
        if loop.time() < due and not asked.is_set():
            continue
        at_once, due = asked.is_set(), math.inf
        asked.clear()
        outcome, files = await asyncio.to_thread(_load, bridge.config.path)
        before, seen = seen, await asyncio.to_thread(stamps, files)
        if at_once or seen.items() <= before.items():
            await _apply(bridge, outcome)
        else:  # a file changed meanwhile, or is newly listed and has not been watched
            due = loop.time() + AT_REST


def _load(path: Path) -> "tuple[Config | InputError, Iterable[Path]]":
    from opcua_bridge.config import ConfigError, load_config

    try:
        config = load_config(path)
    except ConfigError as error:
        return error, (path, *error.tables)
    return config, config.files


async def _apply(bridge: "Bridge", config: "Config | InputError") -> None:
    try:
        if isinstance(config, InputError):
            raise config
        for warning in config.warnings:
            log.warning("%s", warning)
        await bridge.reload(config)
        log_tables(config)
    except (InputError, Failure) as error:
        for line in str(error).splitlines():
            log.error("%s", line)
        log.error("The file was not reloaded; the running settings stay")
