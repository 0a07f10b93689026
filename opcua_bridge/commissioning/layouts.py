"""Whether a running bridge means the same by a tag's name as the command's own file does.

`read` and `watch` get raw words, and decode them as their file says. That file may have been edited
since the bridge loaded it, and the bridge may load another while `watch` runs.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from opcua_bridge.commissioning.names import StationTag
from opcua_bridge.config import Config
from opcua_bridge.model.errors import Failure

if TYPE_CHECKING:
    from opcua_bridge.commissioning.running import RunningBridge

_TAGS_AT_ONCE = 2000

Layouts = dict[StationTag, str | None]  # None for a tag that the bridge does not have


class LayoutCheck:
    def __init__(
        self, config: Config, targets: Sequence[StationTag], warn: Callable[[str], None]
    ) -> None:
        self._warn = warn
        # A raw word means the same in every file.
        self._in_file = {
            target: config.catalogs[target.station].layout_of(target.tag)
            for target in targets
            if target.tag.name in config.catalogs[target.station].tags
        }
        self._in_bridge: Layouts | None = None
        self._loaded_at: float | None = None

    async def check(self, bridge: "RunningBridge") -> None:
        """Warn at first of each tag that differs. Raises Failure if a reload makes one differ."""
        loaded_at = bridge.status.get("loaded_at")  # A bridge before release 0.3.0 has none.
        if loaded_at == self._loaded_at:
            return
        self._loaded_at = loaded_at
        before = self._in_bridge
        self._in_bridge = await self._layouts_in(bridge)
        for target, layout in self._in_bridge.items():
            if layout == self._in_file[target]:
                continue
            if before and layout != before[target]:
                raise Failure(f"A reload has changed {target}. Start this command again.")
            if layout and not before:
                self._warn(
                    f"The running bridge has {target} as {layout}. Its value is shown as the file "
                    "has it, which the bridge has not loaded."
                )

    async def _layouts_in(self, bridge: "RunningBridge") -> Layouts:
        stations = {target.station for target in self._in_file}
        by_station = {station: await _layouts_of(bridge, station) for station in stations}
        return {target: by_station[target.station].get(target.tag.name) for target in self._in_file}


async def _layouts_of(bridge: "RunningBridge", station: str) -> dict[str, str]:
    """Get the layout of each named tag. Those come first in the list, before the raw words."""
    status = bridge.station(station)
    named = status["tags"] if status else 0
    layouts: dict[str, str] = {}
    for start in range(0, named, _TAGS_AT_ONCE):
        count = min(_TAGS_AT_ONCE, named - start)
        page = await bridge.get("tags", station=station, start=str(start), count=str(count))
        layouts |= {row["name"]: row["layout"] for row in page["rows"]}
    return layouts
