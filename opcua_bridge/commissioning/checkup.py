"""`diagnose` for a whole file: its lines, brokers and disk, and what a running bridge knows."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from opcua_bridge.commissioning.diagnose import Finding, diagnose
from opcua_bridge.commissioning.running import Login, RunningBridge, running_bridge
from opcua_bridge.commissioning.signs import OK
from opcua_bridge.commissioning.storage import examine_storage, reported_storage
from opcua_bridge.config import Config
from opcua_bridge.config.settings import MqttSettings
from opcua_bridge.devices.device import Verdict
from opcua_bridge.model.errors import Failure
from opcua_bridge.model.settings import LineSettings

MQTT = "MQTT"  # in place of a station's name
MOST_FRAMES = 2000  # of each line


class TracedFrame(NamedTuple):
    time: float
    sent: bool
    hex: str
    meaning: str


@dataclass
class Checkup:
    findings: list[Finding] = field(default_factory=list)
    frames: dict[str, list[TracedFrame]] = field(default_factory=dict)  # by the line's name
    running: dict[str, Any] | None = None  # the running bridge's status


async def check_up(config: Config, login: Login | None, begin: Callable[[str], None]) -> Checkup:
    """Examine every line and broker of a file, or ask the running bridge about those it has.

    `begin` is told each station's name as its turn comes.
    """
    result = Checkup()
    async with running_bridge(config, login) as bridge:
        for line in config.lines:
            status = bridge.line(line.name) if bridge else None
            if bridge and status and status["port_open"]:
                await _ask_about_line(bridge, line, status["last_error"], result)
            else:
                await _examine_line(config, line, begin, result)
        if bridge:
            result.running = bridge.status
    if result.running and result.running.get("mqtt"):
        result.findings += _reported_publishing(result.running["mqtt"])
    elif config.mqtt:
        begin(MQTT)
        mqtt = config.mqtt
        if any(finding.cause == "port busy" for finding in result.findings):
            # A bridge may be running unseen, and its own id would push it off the broker.
            mqtt = replace(mqtt, client_id=f"{mqtt.client_id}:diagnose")
        result.findings += await _try_brokers(mqtt)
    result.findings += await _check_storage(config, result.running)
    return result


async def _check_storage(config: Config, running: dict[str, Any] | None) -> list[Finding]:
    if running and running.get("storage"):
        return reported_storage(config, running["storage"])
    if config.stores_state or config.server.log_file:
        return await asyncio.to_thread(examine_storage, config)
    return []


async def _examine_line(
    config: Config, line: LineSettings, begin: Callable[[str], None], result: Checkup
) -> None:
    frames = result.frames[line.name] = []

    def trace(sent: bool, data: bytes, meaning: str) -> None:
        if len(frames) < MOST_FRAMES:
            frames.append(TracedFrame(time.time(), sent, data.hex(" ").upper(), meaning))

    try:
        result.findings += await diagnose(line, begin, config.catalogs, trace)
    except Failure as error:  # What was found so far still belongs in a report.
        for station in line.in_service:
            result.findings.append(Finding(line.name, station.name, "port lost", str(error)))


async def _ask_about_line(
    bridge: RunningBridge, line: LineSettings, line_error: str, result: Checkup
) -> None:
    for station in line.in_service:
        verdict = _reported_station(bridge.station(station.name), line_error)
        result.findings.append(Finding(line.name, station.name, verdict.cause, verdict.advice))
    rows = await bridge.frames(line.name)
    result.frames[line.name] = [TracedFrame(*frame) for _number, *frame in rows]


def _reported_station(status: dict[str, Any] | None, line_error: str) -> Verdict:
    if not status:
        return Verdict("not known", "The running bridge has no such station that you may see.")
    if status["connected"] and status.get("unreadable"):
        advice = (
            "The running bridge reaches it, but cannot read {unreadable} of the values that it "
            "polls. Its log names them. The latest error: {last_error}."
        )
        return Verdict("exceptions", advice.format(**status))
    if status["connected"]:
        advice = (
            "The running bridge reaches it. Of {requests} requests, {timeouts} timed out, "
            "{checksum_errors} had checksum errors and {refusals} were refused."
        )
        return Verdict(OK, advice.format(**status))
    return Verdict(
        "offline",
        f"The running bridge says: {line_error or status['last_error'] or 'no word yet'}. "
        "To test the wire itself, stop the bridge and run this again.",
    )


def _reported_publishing(health: dict[str, Any]) -> list[Finding]:
    problems = [
        Finding(health["broker"], MQTT, each["cause"], f"The running bridge says: {each['advice']}")
        for each in health.get("problems", [])
    ]
    if problems and not health["last_failure"]:
        return problems
    return [_reported_broker(health), *problems]


def _reported_broker(health: dict[str, Any]) -> Finding:
    counts = "{backlog} values wait, and {dropped} have been dropped.".format(**health)
    failure = health.get("last_failure")
    if failure:
        advice = f"The running bridge says: {failure['advice']} {counts}"
        return Finding(failure["broker"], MQTT, failure["cause"], advice)
    if health["last_error"]:  # The bridge is of an earlier release, which gives only this text.
        advice = f"The running bridge says: {health['last_error']} {counts}"
        return Finding(health["broker"], MQTT, "offline", advice)
    if health["connected"]:
        return Finding(health["broker"], MQTT, OK, f"The running bridge publishes there. {counts}")
    return Finding(health["broker"], MQTT, "waiting", f"The running bridge is connecting. {counts}")


async def _try_brokers(settings: MqttSettings) -> list[Finding]:
    from opcua_bridge.mqtt.formats import FORMATS
    from opcua_bridge.mqtt.login import try_broker

    findings = []
    # They are tried one by one, since they may be one cluster, which takes a client id only once.
    for broker in settings.brokers:
        problems = await try_broker(settings, broker, FORMATS[settings.format].will(settings))
        findings += [Finding(str(broker), MQTT, each.cause, each.advice) for each in problems]
        if not problems:
            findings.append(Finding(str(broker), MQTT, OK, "It takes the login."))
    return findings
