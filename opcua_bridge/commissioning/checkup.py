"""`diagnose` for a whole file: its lines, its brokers, and what a running bridge knows."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from opcua_bridge.commissioning.diagnose import OK, Finding, diagnose
from opcua_bridge.commissioning.running import Login, RunningBridge, running_bridge
from opcua_bridge.config import Config
from opcua_bridge.config.settings import MqttSettings
from opcua_bridge.model.errors import Failure
from opcua_bridge.model.settings import LineSettings

MQTT = "MQTT"  # in place of a station's name
MOST_FRAMES = 2000  # of each line


@dataclass
class Checkup:
    findings: list[Finding] = field(default_factory=list)
    frames: dict[str, list[tuple[float, bool, str, str]]] = field(default_factory=dict)
    running: dict[str, Any] | None = None  # the running bridge's status


async def check_up(config: Config, login: Login, begin: Callable[[str], None]) -> Checkup:
    """`begin` is told each station's name as its turn comes."""
    result = Checkup()
    async with running_bridge(config, login) as bridge:
        for line in config.lines:
            if bridge and (known := bridge.line(line.name)) and known["port_open"]:
                result.findings += _known(bridge, line, known["last_error"])
                result.frames[line.name] = [tuple(f[1:]) for f in await bridge.frames(line.name)]
            else:
                await _examine(config, line, begin, result)
        result.running = bridge.status if bridge else None
    if health := (result.running or {}).get("mqtt"):
        result.findings.append(_known_broker(health))
    elif mqtt := config.mqtt:
        begin(MQTT)
        if any(finding.cause == "port busy" for finding in result.findings):
            # Its own id would push the running bridge off the broker.
            mqtt = replace(mqtt, client_id=f"{mqtt.client_id}:diagnose")
        result.findings += await _try_brokers(mqtt)
    return result


async def _examine(
    config: Config, line: LineSettings, begin: Callable[[str], None], result: Checkup
) -> None:
    frames = result.frames[line.name] = []

    def trace(sent: bool, data: bytes, meaning: str) -> None:
        if len(frames) < MOST_FRAMES:
            frames.append((time.time(), sent, data.hex(" ").upper(), meaning))

    try:
        result.findings += await diagnose(line, begin, config.catalogs, trace)
    except Failure as error:  # what was found so far still belongs in a report
        result.findings += [
            Finding(line.name, s.name, "port lost", str(error)) for s in line.in_service
        ]


def _known(bridge: RunningBridge, line: LineSettings, line_error: str) -> list[Finding]:
    findings = []
    for settings in line.in_service:
        if not (station := bridge.station(settings.name)):
            cause, advice = "not known", "The running bridge has no such station that you may see."
        elif station["connected"]:
            cause = OK
            advice = (
                "The running bridge reaches it. Of {requests} requests, {timeouts} timed out, "
                "{checksum_errors} had checksum errors and {refusals} were refused.".format(
                    **station
                )
            )
        else:
            cause = "offline"
            advice = (
                f"The running bridge says: {line_error or station['last_error'] or 'no word yet'}. "
                "To test the wire itself, stop the bridge and run this again."
            )
        findings.append(Finding(line.name, settings.name, cause, advice))
    return findings


def _known_broker(health: dict[str, Any]) -> Finding:
    counts = "{backlog} values wait, and {dropped} have been dropped.".format(**health)
    if health["last_error"]:
        broker, _, rest = health["last_error"].partition(": ")
        cause, _, advice = rest.partition(". ")
        return Finding(broker, MQTT, cause, f"The running bridge says: {advice} {counts}")
    cause, doing = (OK, "publishes there") if health["connected"] else ("waiting", "is connecting")
    return Finding(health["broker"], MQTT, cause, f"The running bridge {doing}. {counts}")


async def _try_brokers(settings: MqttSettings) -> list[Finding]:
    from opcua_bridge.mqtt.publisher import try_broker

    findings = []
    for broker in settings.brokers:  # one by one, since they may be one cluster
        trouble = await try_broker(settings, broker)
        verdict = (trouble.cause, str(trouble)) if trouble else (OK, "It takes the login.")
        findings.append(Finding(str(broker), MQTT, *verdict))
    return findings
