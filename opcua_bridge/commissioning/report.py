"""One file for a bug report. Settings are named one by one, so that no secret can come along."""

import platform
import time
from dataclasses import asdict
from datetime import UTC, datetime
from importlib import metadata
from typing import Any

from opcua_bridge import __version__
from opcua_bridge.commissioning.checkup import Checkup
from opcua_bridge.config import Config
from opcua_bridge.model.catalog import Catalog

FORMAT_VERSION = 1

_LIBRARIES = ("asyncua", "pyserial", "pyserial-asyncio", "paho-mqtt", "aiohttp", "cryptography")


def report(config: Config, checkup: Checkup) -> dict[str, Any]:
    running = checkup.running
    return {
        "report_version": FORMAT_VERSION,
        "time": _time(time.time()),
        "versions": {
            "opcua-bridge": __version__,
            "python": platform.python_version(),
            "system": platform.platform(),
            **{name: metadata.version(name) for name in _LIBRARIES},
        },
        "findings": [finding._asdict() for finding in checkup.findings],
        "settings": _settings(config),
        "running": running and {key: running.get(key) for key in ("version", "lines", "mqtt")},
        "frames": {
            line: [
                f"{_time(when)} {'TX' if sent else 'RX'} {data}  {meaning}".rstrip()
                for when, sent, data, meaning in frames
            ]
            for line, frames in checkup.frames.items()
        },
    }


def _settings(config: Config) -> dict[str, Any]:
    server, mqtt = config.server, config.mqtt
    return {
        "server": {
            "endpoint": str(server.address),
            "security": ["/".join(each) for each in server.security],
            "anonymous": "" in config.users,
            "users": sum(map(bool, config.users)),
        },
        "web": config.web and str(config.web.address),
        "mqtt": mqtt
        and {
            "brokers": list(map(str, mqtt.brokers)),
            "format": mqtt.format,
            "login": bool(mqtt.username),
            "client_certificate": bool(mqtt.keys),
            "primary_host": bool(mqtt.primary_host),
        },
        "lines": [asdict(line) for line in config.lines],
        "tags": {name: _tags(catalog) for name, catalog in config.catalogs.items()},
        "warnings": config.warnings,
    }


def _tags(catalog: Catalog) -> list[str]:
    return [
        f"{tag.name} {catalog.spelt(tag)} {tag.codec} {'rw' if tag.writable else 'ro'}"
        if catalog.spelt(tag)
        else tag.name
        for tag in catalog.tags.values()
    ]


def _time(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")
