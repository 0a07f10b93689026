"""The `server` and `web` sections: who may connect, and how."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path

from opcua_bridge.access.users import ANONYMOUS, Access, User
from opcua_bridge.config.fields import listed
from opcua_bridge.config.problems import Place, Problems, suggest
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

_NEEDS_SECURITY = """\
other machines can reach this endpoint, so `server` must say how it is secured. Add
    security: encrypted
    anonymous: read        # or `users`, made with `opcua-bridge user hash`
  or, on a network that you trust,
    security: none
    anonymous: read"""


def read_server(
    file: Section, folder: Path, stations: Collection[str], problems: Problems
) -> tuple[ServerSettings, dict[str, User]]:
    """Read the `server` section. Returns its settings, and its users by name."""
    node = file.get("server") or Section(file.place)
    keys = validate(ServerKeys, node, problems, nested=("users",)) or ServerKeys()
    if not isinstance(node, Section):
        node = Section(node.place)
    address, path = keys.endpoint or (DEFAULT_ENDPOINT, "")
    users = _users(node, stations, problems)

    # With no users and on loopback, the smallest file lets a first client read and write.
    lists_users = bool(node.get("users"))
    default_access = "write" if address.loopback and not lists_users else "none"
    anonymous = Access[keys.anonymous or default_access]
    if anonymous:
        users[""] = User("", dict.fromkeys(stations, anonymous), sees_people=not users)

    anonymous_is_mistyped = "anonymous" in node and not keys.anonymous  # It is reported already.
    if not address.loopback and "security" not in node:
        problems.add(node.at("endpoint"), _NEEDS_SECURITY)
    elif not (anonymous or lists_users or anonymous_is_mistyped):
        problems.add(
            node.at("anonymous" if "anonymous" in node else "security"),
            "nobody could connect; add `anonymous: read` or `users` to `server`",
        )
    settings = ServerSettings(
        address=address,
        path=path,
        state_dir=folder / os.path.expanduser(keys.state_dir),
        security=keys.security or (NO_SECURITY,),
        keys=key_pair(keys, node, folder, problems),
        hostnames=tuple(keys.hostnames),
        convert_writes=keys.convert_writes,
        history_days=keys.history_days,
        history_mb=keys.history_mb,
        log_file=optional_path(folder, keys.log_file),
        log_mb=keys.log_mb,
    )
    return settings, users


def _users(server: Section, stations: Collection[str], problems: Problems) -> dict[str, User]:
    users: dict[str, User] = {}
    for node in listed(server.get("users")):
        keys = validate(UserKeys, node, problems)
        if not keys:
            continue
        usual = Access[keys.access]
        by_station = {}
        for key, level in keys.stations.items():
            name = node["stations"].keys_as_typed[key]  # The case of a station's name matters.
            by_station[str(name)] = Access[level]
            if name not in stations:
                problems.add(name.place, f"there is no station {name}; {suggest(name, stations)}")
        if keys.name in users:
            problems.add(node.at("name"), f"the user {keys.name} is listed twice; keep one")
        if not usual and not any(by_station.values()):
            problems.add(node.place, f"the user {keys.name} could read nothing; give some `access`")
        access = dict.fromkeys(stations, usual) | by_station
        users[keys.name] = User(keys.name, access, keys.password_hash)
    return users


def read_web(
    file: Section,
    folder: Path,
    server: ServerSettings,
    users: Mapping[str, User],
    problems: Problems,
) -> WebSettings | None:
    """Read the `web` section. Returns None if the status page is off."""
    node = file.get("web") or Section(file.place)
    if isinstance(node, Text):
        if node.lower() in ("off", "false", "no", "none"):
            return None
        node = _web_written_out(node, file)
    keys = validate(WebKeys, node, problems)
    if not keys:
        return None
    address = keys.listen or DEFAULT_WEB
    pair = key_pair(keys, node, folder, problems)
    login = not address.loopback and NO_SECURITY not in server.security
    if not address.loopback and not (keys.certificate or keys.insecure):
        problems.add(
            node.at("listen"),
            "other machines can reach this page, so it needs TLS: add `certificate` and "
            "`private_key` to `web`, or `insecure: true` to send passwords and values in clear",
        )
    has_named_user = any(name != "" for name in users)
    if login and not has_named_user:
        problems.add(
            node.at("listen"),
            "OPC UA clients need a trusted certificate, but this page would show the same values "
            "to anyone; add `users` to `server`, or listen on 127.0.0.1",
        )
    if address == server.address and address.port:
        problems.add(node.at("listen"), "this is the OPC UA endpoint's port; choose another")
    settings = WebSettings(
        address=address,
        chosen=address != DEFAULT_WEB,
        keys=pair,
        hostnames=(*keys.hostnames, *server.hostnames),
        login=login,
        may_write=keys.access == "write",
    )
    if settings.may_write:
        _check_writers(settings, users, file, node.at("access"), problems)
    return settings


def _check_writers(
    web: WebSettings, users: Mapping[str, User], file: Section, place: Place, problems: Problems
) -> None:
    """Check who could write from a page that has `access: write`."""
    writers = {name for name, user in users.items() if Access.write in user.stations.values()}
    if not writers:
        problems.warn(place, "no user may write, so the page cannot; give a user `access: write`")
    server = file.get("server")
    anonymous_is_stated = isinstance(server, Section) and "anonymous" in server
    # The default lets anonymous write only because it takes everyone to be on this machine.
    if ANONYMOUS in writers and not (web.address.loopback or web.login or anonymous_is_stated):
        problems.add(
            place,
            "anyone who reaches this page could write with no login; add `users` to `server`, or "
            "`anonymous: write` if that is what you want",
        )


def _web_written_out(short: Text, file: Section) -> Section:
    """Make the section that `web: on`, `web: 8480` or `web: host:8480` is short for."""
    if short.lower() in ("on", "true", "yes"):
        return Section(file.at("web"))
    section = Section(short.place)
    section["listen"] = f"{DEFAULT_WEB.host}:{short}" if short.isdecimal() else str(short)
    return section


def optional_path(folder: Path, name: str | None) -> Path | None:
    """Find a file that the configuration in this folder names, if it names one."""
    return folder / os.path.expanduser(name) if name else None


def key_pair(
    keys: ServerKeys | WebKeys | MqttKeys, node: Section, folder: Path, problems: Problems
) -> KeyPair | None:
    """Check a section's `certificate` and `private_key`. Returns None unless it has both."""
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
