"""Where a command finds its stations: on their own lines, or in a bridge that has the ports."""

import contextlib
from collections.abc import AsyncIterator, Callable, Collection
from typing import TYPE_CHECKING

from opcua_bridge.commissioning import direct
from opcua_bridge.config import Config
from opcua_bridge.model.errors import Failure, InputError
from opcua_bridge.model.station import Station

if TYPE_CHECKING:
    from opcua_bridge.commissioning.running import Login, RunningBridge


@contextlib.asynccontextmanager
async def stations_or_bridge(
    config: Config,
    names: Collection[str],
    roles: Collection[str],
    login: "Login | None",
    on_state: Callable[[Station], None] = lambda station: None,
) -> "AsyncIterator[dict[str, Station] | RunningBridge]":
    """Yield the stations by name if their lines can be run here, and else a running bridge."""
    async with contextlib.AsyncExitStack() as stack:
        source: dict[str, Station] | RunningBridge | None
        try:
            lines = direct.connected(config, names, roles, on_state)
            source = await stack.enter_async_context(lines)
        except (Failure, InputError) as error:
            from opcua_bridge.commissioning.running import running_bridge

            source = await stack.enter_async_context(running_bridge(config, login))
            if not source:
                message = f"{error} {how_to_reach(config)}" if not config.web else str(error)
                raise type(error)(message) from None
        yield source


def how_to_reach(config: Config) -> str:
    return (
        "To ask a running bridge, give the file that it runs, as a user who may read the folder "
        f"{config.server.state_dir.absolute()}. With --user, its status page must be on."
    )
