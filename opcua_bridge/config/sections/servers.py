"""The `server` and `web` sections: who may connect, and how."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path

from opcua_bridge.access.users import Access, User
from opcua_bridge.config.fields import listed
from opcua_bridge.config.problems import Problems, suggest
from opcua_bridge.config.schema import MqttKeys, ServerKeys, UserKeys, WebKeys, validate
from opcua_bridge.config.settings import (
    NO_SECURITY,
    HostPort,
    KeyPair,
    ServerSettings,
    WebSettings,
)
from opcua_bridge.config.tree import Section, Text

DEFAULT_ENDPOINT = HostPort("127.0.0.1", 4840)
DEFAULT_WEB = HostPort("127.0.0.1", 8480)

_STATE_SECURITY = """\
other machines can reach this endpoint, so `server` must say how it is secured. Add
    security: encrypted
    anonymous: read        # or `users`, made with `opcua-bridge user hash`
  or, on a network that you trust,
    security: none
    anonymous: read"""


def read_server(
    file: Section, folder: Path, stations: Collection[str], problems: Problems
) -> tuple[ServerSettings, dict[str, User]]:
    node = file.get("server") or Section(file.place)
    keys = validate(ServerKeys, node, problems, nested=("users",)) or ServerKeys()
    node = node if isinstance(node, Section) else Section(node.place)
    address, path = keys.endpoint or (DEFAULT_ENDPOINT, "")
    users = _users(node, stations, problems)
    open_door = address.loopback and not node.get("users")
    anonymous = Access[keys.anonymous or ("write" if open_door else "none")]
    if anonymous:
        users[""] = User("", dict.fromkeys(stations, anonymous), sees_people=not users)
    if not address.loopback and "security" not in node:
        problems.add(node.at("endpoint"), _STATE_SECURITY)
    elif not anonymous and not node.get("users") and ("anonymous" in node) == bool(keys.anonymous):
        problems.add(
            node.at("anonymous" if "anonymous" in node else "security"),
            "nobody could connect; add `anonymous: read` or `users` to `server`",
        )
    settings = ServerSettings(
        address,
        path,
        folder / os.path.expanduser(keys.state_dir),
        keys.security or (NO_SECURITY,),
        key_pair(keys, node, folder, problems),
        tuple(keys.hostnames),
        keys.convert_writes,
        keys.history_days,
        keys.history_mb,
        folder / os.path.expanduser(keys.log_file) if keys.log_file else None,
        keys.log_mb,
    )
    return settings, users


def _users(server: Section, stations: Collection[str], problems: Problems) -> dict[str, User]:
    users: dict[str, User] = {}
    for node in listed(server.get("users")):
        if not (keys := validate(UserKeys, node, problems)):
            continue
        levels = {}
        for key, level in keys.stations.items():
            name = node["stations"].keys_as_typed[key]
            levels[str(name)] = Access[level]
            if name not in stations:
                problems.add(name.place, f"there is no station {name}; {suggest(name, stations)}")
        if keys.name in users:
            problems.add(node.at("name"), f"the user {keys.name} is listed twice; keep one")
        if not any((Access[keys.access], *levels.values())):
            problems.add(node.place, f"the user {keys.name} could read nothing; give some `access`")
        users[keys.name] = User(
            keys.name, dict.fromkeys(stations, Access[keys.access]) | levels, keys.password_hash
        )
    return users


def read_web(
    file: Section,
    folder: Path,
    server: ServerSettings,
    users: Mapping[str, User],
    problems: Problems,
) -> WebSettings | None:
    node = file.get("web") or Section(file.place)
    if isinstance(node, str) and node.lower() in ("off", "false", "no", "none"):
        return None
    if isinstance(node, str) and node.lower() in ("on", "true", "yes"):
        node = Section(file.at("web"))
    if isinstance(node, Text):  # short for `listen`
        listen = str(node)
        node = Section(node.place)
        node["listen"] = f"{DEFAULT_WEB.host}:{listen}" if listen.isdecimal() else listen
    if not (keys := validate(WebKeys, node, problems)):
        return None
    address, pair = keys.listen or DEFAULT_WEB, key_pair(keys, node, folder, problems)
    login = not address.loopback and NO_SECURITY not in server.security
    if not address.loopback and not (keys.certificate or keys.insecure):
        problems.add(
            node.at("listen"),
            "other machines can reach this page, so it needs TLS: add `certificate` and "
            "`private_key` to `web`, or `insecure: true` to send passwords and values in clear",
        )
    if login and not any(users):
        problems.add(
            node.at("listen"),
            "OPC UA clients need a trusted certificate, but this page would show the same values "
            "to anyone; add `users` to `server`, or listen on 127.0.0.1",
        )
    if address == server.address and address.port:
        problems.add(node.at("listen"), "this is the OPC UA endpoint's port; choose another")
    hostnames = (*keys.hostnames, *server.hostnames)
    return WebSettings(address, address != DEFAULT_WEB, pair, hostnames, login)


def key_pair(
    keys: ServerKeys | WebKeys | MqttKeys, node: Section, folder: Path, problems: Problems
) -> KeyPair | None:
    if not (keys.certificate and keys.private_key):
        if keys.certificate or keys.private_key:
            given = "certificate" if keys.certificate else "private_key"
            problems.add(node.at(given), "`certificate` and `private_key` go together; give both")
        return None
    pair = KeyPair(folder / keys.certificate, folder / keys.private_key)
    for key, path in pair._asdict().items():
        if not os.path.isfile(path):
            problems.add(node.at(key), f"{key}: there is no file {path}")
    return pair
