"""Finding the stations on a line that nobody has described. It only ever reads."""

import asyncio
import json
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from opcua_bridge.commissioning.wire import (
    LINGER,
    LISTEN,
    PATIENT,
    Heard,
    Wire,
    likeliest_first,
    open_wire,
)
from opcua_bridge.devices import speaking
from opcua_bridge.devices.device import Device, Recognised
from opcua_bridge.links.link import PortError
from opcua_bridge.model.settings import PortSettings
from opcua_bridge.protocols import m2i, modbus_rtu, modbus_tcp
from opcua_bridge.protocols.messages import Data, Message, Read, Refusal

BAUDRATES = (115200, 9600, 38400, 19200, 57600, 4800, 2400, 1200)
PARITIES = ("none", "even", "odd")
BUDGET = 29.0  # for asking at one baud rate: 100 panels and 247 units in three parities
TIMEOUT = 1.0

Progress = Callable[[str, float], None]  # what is being tried, and the share done


class Found(NamedTuple):
    number: int
    model: str
    firmware: str | None = None
    response_time: float | None = None
    noun: str = ""
    hint: str = ""


@dataclass
class Result:
    port: PortSettings
    role: str = "master"
    stations: list[Found] = field(default_factory=list)
    other_master: bool = False
    notes: list[str] = field(default_factory=list)


async def scan(
    url: str, baudrate: int | None, progress: Progress, listen: float = LISTEN
) -> Result:
    fixed = PortSettings(url).fixed
    baudrates = (baudrate,) if baudrate else (9600,) if fixed else BAUDRATES
    result = Result(PortSettings(url, baudrates[0]))
    progress(f"listening for {listen:g} s", 0)
    async with open_wire(result.port) as wire:
        heard = await wire.overhear(listen)
    if heard.talking:
        result.other_master = True
        await _overhear(result.port, heard, baudrates, listen, result, progress)
        return result
    for done, rate in enumerate(baudrates):
        end = asyncio.get_running_loop().time() + BUDGET

        def report(doing: str, end: float = end, done: int = done) -> bool:
            left = end - asyncio.get_running_loop().time()
            progress(doing, (done + 1 - max(0, left) / BUDGET) / len(baudrates))
            return left > 0

        for parity in PARITIES[: 1 if fixed else None]:
            port = PortSettings(url, rate, parity=parity)
            try:
                heard = await _try(port, result, report)
            except PortError as error:
                if error.cause != "port settings" or port == result.port:
                    raise
                if (note := f"The port cannot be set to {parity} parity.") not in result.notes:
                    result.notes.append(
                        note if parity != "none" else f"The port cannot do {rate} baud."
                    )
                continue
            if result.other_master:
                await _overhear(port, heard, baudrates, listen, result, progress)
            if result.stations or result.other_master:
                return result
    return result


async def _try(port: PortSettings, result: Result, report: Callable[[str], bool]) -> Heard:
    if not report(f"{port}, listening"):
        result.notes.append(f"There was no time for {port}.")
        return Heard()
    async with open_wire(port) as wire:
        heard = await wire.listen(PATIENT)
        if heard.talking:
            result.other_master = True
            return heard
        protocols = m2i.NAME, modbus_rtu.NAME
        protocols = protocols if port.baudrate > 9600 else protocols[::-1]
        for protocol in [modbus_tcp.NAME] if port.modbus_tcp else protocols:
            doing, numbers = f"{port}, {protocol}", speaking(protocol, 1)[-1].numbers
            devices = [speaking(protocol, number)[-1] for number in likeliest_first(numbers)]
            if not heard.answered and not await wire.sweep(devices, partial(report, doing)):
                result.notes.append(f"There was no time for all station numbers at {doing}.")
        await wire.listen(LINGER)
        result.other_master = bool(heard.asked)
        for protocol, number in () if heard.asked else sorted(heard.answered):
            result.port = port
            result.stations.append(await _identify(wire, speaking(protocol, number)))
        if wire.heard.talking and not (result.stations or result.other_master or port.modbus_tcp):
            result.notes.append(
                f"Only garbage came back at {port}; check the polarity of the pair."
            )
        return wire.heard


async def _response_time(wire: Wire, device: Device) -> float | None:
    answers = [await wire.ask(device, probe, TIMEOUT) for probe in device.probes[-3:][:2]]
    times = [answer.seconds for answer in answers if isinstance(answer.reply, Data | Refusal)]
    return statistics.mean(times) if times else None


async def _identify(wire: Wire, candidates: list[Device]) -> Found:
    """The last candidate takes whatever the others do not."""
    seconds = await _response_time(wire, candidates[-1])

    async def ask(request: Read) -> Message | None:
        return (await wire.ask(candidates[0], request, PATIENT + 2 * (seconds or PATIENT))).reply

    for device in candidates:
        recognised = (
            await device.recognise(ask) if device.settings.number in device.numbers else None
        )
        if recognised:
            break
    model, firmware, hint = recognised or Recognised(device.settings.model)
    return Found(device.settings.number, model, firmware, seconds, device.noun, hint)


async def _overhear(
    port: PortSettings,
    heard: Heard,
    baudrates: Sequence[int],
    listen: float,
    result: Result,
    progress: Progress,
) -> None:
    """Another master is talking, so nothing is sent: find the rate at which it makes sense."""
    for done, rate in enumerate(baudrates):
        if heard.asked or heard.answered:
            break
        port = replace(port, baudrate=rate)
        progress(f"{port}, listening", done / len(baudrates))
        async with open_wire(port) as wire:
            heard = await wire.overhear(listen)
    asked = [speaking(*each)[0] for each in sorted(heard.asked)]
    if servable := [device for device in asked if "slave" in device.roles]:
        result.port, result.role = port, "listen" if heard.answered else "slave"
        result.stations = [
            Found(d.settings.number, d.settings.model, noun=d.noun) for d in servable
        ]
    elif heard.asked:
        result.notes.append(
            f"It speaks {asked[0].protocol.NAME}, where the bridge must be the only master. "
            "Disconnect it."
        )
    elif heard.answered:
        result.notes.append("Only its replies are heard, as when a converter has another client.")
    else:
        result.notes.append("It makes no sense at any rate tried; check the polarity of the pair.")


def config_text(result: Result) -> str:
    port, fixed = result.port, result.port.fixed
    lines = [
        "# Written by `opcua-bridge scan`. Start it with `opcua-bridge run` and this file's name.",
        "lines:",
        f"  - port: {json.dumps(port.url, ensure_ascii=False)}",
    ]
    if fixed and not port.modbus_tcp:
        lines.append("    # baudrate: 115200   # say what the converter is set to, for true timing")
    elif not fixed:
        lines += [
            f"    baudrate: {port.baudrate}",
            f"    parity: {port.parity}",
            "    stop_bits: 1",
        ]
    if result.role != "master":
        lines.append(f"    role: {result.role}   # a panel is the master of this line")
    slowest = max(each.response_time or 0 for each in result.stations)
    if slowest > TIMEOUT / 3:
        lines.append(f"    timeout_ms: {round(3000 * slowest)}")
    lines.append("    stations:")
    for number, model, firmware, seconds, noun, hint in result.stations:
        lines += [
            f"      - name: {noun}{number}   # part of every NodeId, so rename it now",
            f"        station: {number}"
            + (f"   # answered in {seconds * 1000:.1f} ms" if seconds is not None else ""),
            f"        model: {model}",
        ]
        if firmware:
            lines.append(f"        firmware: {firmware}")
        if hint:
            lines.append(f"        {hint}")
    return "\n".join(lines) + "\n"
