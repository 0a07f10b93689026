"""`watch --changes`: a time of learning, and then a line for each change."""

import asyncio
from collections.abc import Callable
from typing import TYPE_CHECKING

from opcua_bridge.cli.output import local_time, print_json, print_table, warn
from opcua_bridge.model.text import first_few

if TYPE_CHECKING:
    from opcua_bridge.commissioning.changes import ChangeFinder, ValueChange

LEARNING_PASSES = 2  # A word must be read again this often, however slow the line is.
MOST_NAMED = 20  # muted words
_LOOK_EVERY = 0.05


async def guide(finder: "ChangeFinder", seconds: float) -> None:
    """Let the finder learn for this long, and tell the user what to do. It never returns."""
    finder.is_learning = seconds > 0
    if finder.is_learning:
        warn("Learning what changes by itself. Do not touch the device yet.")
    await _until(lambda: finder.has_read_all)
    one_pass = finder.first_pass
    if finder.is_learning:
        remaining = max(seconds, LEARNING_PASSES * one_pass)
        warn(f"All is read once. Learning takes {remaining:.0f} s more.")
        await asyncio.sleep(remaining)
    finder.is_learning = False
    if finder.muted:
        names = [str(target) for target in finder.muted]
        warn(f"These change by themselves, and are muted: {first_few(names, MOST_NAMED)}.")
    advice = f" Reading all takes {one_pass:.0f} s, so hold it that long." if one_pass >= 1 else ""
    warn(f"Ready. Press the button now.{advice}")
    await asyncio.Future()


async def _until(is_so: Callable[[], bool]) -> None:
    while not is_so():
        await asyncio.sleep(_LOOK_EVERY)


def print_value_change(change: "ValueChange", as_json: bool) -> None:
    target, old, new = change
    tag = target.tag
    when = local_time(new.time)
    if as_json:
        record = {
            "name": str(target),
            "old": tag.plain(old),
            "new": tag.plain(new.value),
            "bits": change.bits,
            "quality": new.quality.name,
            "time": when.isoformat(timespec="milliseconds"),
        }
        print_json(record, indent=None)
        return
    bits = [f"{bit:02} {'on' if new.value & (1 << bit) else 'off'}" for bit in change.bits]
    row = [
        when.time().isoformat(timespec="milliseconds"),
        target,
        f"{tag.text(old)} -> {tag.text(new.value)}",
        f"bit {', '.join(bits)}" if bits else None,
        new.quality.name if new.quality else None,
    ]
    print_table([row])
