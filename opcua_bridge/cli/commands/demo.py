"""`demo`: a bridge that serves a simulated plant, from a file that it writes itself."""

import contextlib
import json
import tempfile
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from opcua_bridge.cli import logs, process
from opcua_bridge.cli.commands.serving import Trace, serve
from opcua_bridge.cli.output import load
from opcua_bridge.model.errors import Failure, InputError
from opcua_bridge.system.loop import run_loop

if TYPE_CHECKING:
    from opcua_bridge.config.settings import Broker
    from opcua_bridge.simulator import plant as simulated


def demo(
    endpoint: Annotated[
        str, typer.Option(help="Where to serve OPC UA.")
    ] = "opc.tcp://127.0.0.1:4840",
    web: Annotated[
        str, typer.Option(help="Where to serve the status page, or off.")
    ] = "127.0.0.1:8480",
    mqtt: Annotated[
        str | None, typer.Option(metavar="URL", help="Also publish to this broker, as JSON.")
    ] = None,
    trace: Trace = False,
) -> None:
    """Serve a simulated plant. It needs no file and no hardware.

    \b
    Examples:
      opcua-bridge demo
      opcua-bridge demo --endpoint opc.tcp://127.0.0.1:4841 --web off
      opcua-bridge demo --mqtt mqtt://127.0.0.1:1883
    """
    from opcua_bridge.config import fields

    try:
        server_address, _ = fields.endpoint(endpoint)
        addresses = [server_address]
        if web != "off":
            addresses.append(fields.host_port(web))
        broker = fields.broker(mqtt) if mqtt else None
    except ValueError as error:
        raise InputError(str(error)) from None
    if not all(address.loopback for address in addresses):
        raise InputError("The demo has no security, so it serves only on 127.0.0.1.")
    with logs.logging_to_stderr(), tempfile.TemporaryDirectory() as folder:
        run_loop(_serve_plant(Path(folder), endpoint, web, broker, trace))


async def _serve_plant(
    folder: Path, endpoint: str, web: str, broker: "Broker | None", trace: bool
) -> None:
    from opcua_bridge.simulator import plant as simulated
    from opcua_bridge.simulator.bus import Bus
    from opcua_bridge.simulator.ports import on_tcp

    stop = process.stop_signal()
    plant = simulated.Plant()
    async with (
        on_tcp(Bus([plant.press, plant.mixer])) as panels,
        on_tcp(Bus([plant.meter, plant.drive], 9600)) as meters,
    ):
        text = simulated.CONFIG.format(
            endpoint=json.dumps(endpoint),
            web=json.dumps(web if web == "off" else {"listen": web, "access": "write"}),
            panels=panels,
            meters=meters,
        )
        if broker:
            text += f"mqtt: {{brokers: ['{broker}'], group: Demo, node: Gateway1, insecure: true}}"
        path = folder / "demo.yaml"
        path.write_text(text, "utf-8")
        _record_past(folder / "state", plant)
        try:
            await serve(load(path), trace, stop, beside=lambda bridge: plant.run())
        except Failure as failure:
            raise Failure(f"{failure} The demo takes them as --endpoint and --web.") from None


def _record_past(state_dir: Path, plant: "simulated.Plant") -> None:
    """Give the plant a history, so that a trend has something to show from the start."""
    from opcua_bridge.history import store, variant
    from opcua_bridge.history.rows import SECOND, Row

    now = round(time.time() * SECOND)
    rows = [
        (name, Row(now - ago * SECOND, 0, variant.encode("Double", value)))
        for ago, values in plant.past()
        for name, value in values.items()
    ]
    with contextlib.closing(store.HistoryStore(state_dir / store.FILE_NAME)) as history:
        history.add(rows, now)
