"""The `mqtt` section."""

import os
import socket
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from opcua_bridge.config import fields
from opcua_bridge.config.problems import Place, Problems
from opcua_bridge.config.schema import MqttKeys, validate
from opcua_bridge.config.sections.servers import key_pair
from opcua_bridge.config.settings import MqttSettings
from opcua_bridge.config.tree import Section
from opcua_bridge.model.catalog import Catalog


def read_mqtt(
    file: Section, folder: Path, catalogs: Mapping[str, Catalog], problems: Problems
) -> MqttSettings | None:
    if "mqtt" not in file or not (keys := validate(MqttKeys, node := file["mqtt"], problems)):
        return None

    def refuse(key: str, message: str) -> None:
        problems.add(node.at(key), message)

    def named_file(key: str) -> Path | None:
        path = folder / os.path.expanduser(name) if (name := getattr(keys, key)) else None
        if path and not os.path.isfile(path):
            shown = (
                "such file" if key == "password_file" else f"file {path}"
            )  # it may be the secret
            refuse(key, f"{key}: there is no {shown}")
        return path

    if not keys.brokers:
        refuse("brokers", "brokers: give at least one, as in [mqtts://host:8883]")
    for broker in keys.brokers:
        if not (broker.tls or broker.address.loopback or keys.insecure):
            refuse(
                "brokers",
                f"{broker} would carry the values and any password in clear; use mqtts://, or add "
                "`insecure: true`",
            )
    for key in ("ca", "certificate"):
        if getattr(keys, key) and not any(broker.tls for broker in keys.brokers):
            refuse(key, f"`{key}` is for TLS; start the broker's address with mqtts://")
    if keys.password_file and "username" not in node:
        refuse("password_file", "`password_file` needs a `username`")
    if keys.primary_host and keys.format != "sparkplug":
        refuse("primary_host", "`primary_host` is only for `format: sparkplug`")
    _check_names(catalogs, keys.format, file.at("mqtt"), problems)
    name = keys.node or socket.gethostname().partition(".")[0]
    return MqttSettings(
        tuple(keys.brokers),
        keys.format,
        keys.group,
        name,
        keys.client_id or f"opcua-bridge:{keys.group}:{name}",
        keys.username,
        named_file("password_file"),
        named_file("ca"),
        key_pair(keys, node, folder, problems),
        keys.buffer_mb,
        keys.primary_host,
    )


def _check_names(
    catalogs: Mapping[str, Catalog], format: str, place: Place, problems: Problems
) -> None:
    published = {name: catalog for name, catalog in catalogs.items() if catalog.publish}
    for name, catalog in published.items():
        try:
            fields.topic_level(name)
        except ValueError as error:
            problems.add(place, f"the station {error}, or give it `publish: false`")
        metrics = Counter(t.name.replace(".", "/") for t in catalog.tags.values() if t.publish)
        for metric, count in metrics.items():
            if count > 1 and format == "sparkplug":
                problems.add(place, f"two tags of {name} would be the metric {metric}; rename one")
    if catalogs and not any(catalog.tags or catalog.alarms for catalog in published.values()):
        problems.warn(place, "only named tags are published, and there are none; add `tags`")
