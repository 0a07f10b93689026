"""A configuration once it has been checked."""

import ipaddress
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from opcua_bridge.access.users import User
from opcua_bridge.model.catalog import Catalog
from opcua_bridge.model.settings import LineSettings


class Security(NamedTuple):
    policy: str
    mode: str


NO_SECURITY = Security("None", "None")


class HostPort(NamedTuple):
    host: str
    port: int

    @property
    def loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class KeyPair(NamedTuple):
    certificate: Path
    private_key: Path


@dataclass(frozen=True)
class ServerSettings:
    address: HostPort
    path: str  # what follows the port in the endpoint's URL
    state_dir: Path
    security: tuple[Security, ...]
    keys: KeyPair | None
    hostnames: tuple[str, ...]
    convert_writes: bool
    history_days: int
    history_mb: int
    log_file: Path | None
    log_mb: int


@dataclass(frozen=True)
class WebSettings:
    address: HostPort
    # False for the default address. If another program has that, the bridge starts all the same.
    chosen: bool
    keys: KeyPair | None
    hostnames: tuple[str, ...]
    # Whether the page needs a login even if anonymous may read. It does where an OPC UA client
    # would need a trusted certificate to see the same values.
    login: bool
    may_write: bool  # The file has `access: write`.


class Broker(NamedTuple):
    address: HostPort
    tls: bool

    def __str__(self) -> str:
        return f"{'mqtts' if self.tls else 'mqtt'}://{self.address}"


@dataclass(frozen=True)
class MqttSettings:
    brokers: tuple[Broker, ...]
    format: str
    group: str
    node: str
    client_id: str
    username: str | None
    password_file: Path | None  # read for each connection, so that no setting holds a secret
    ca: Path | None
    keys: KeyPair | None
    buffer_mb: int
    max_message_kb: int
    repeat_s: int  # 0 for never
    primary_host: str | None


class Table(NamedTuple):
    """A tag table that was read, with how many tags it has and how many of them are writable."""

    path: Path
    tags: int
    writable: int

    def __str__(self) -> str:
        if not self.writable:
            return f"{self.path} opens none of its {self.tags} tags for writing."
        return (
            f"{self.path} opens {self.writable} of its {self.tags} tags for writing. To keep them "
            f"all read-only, list it as {{path: {self.path.name}, access: ro}}."
        )


@dataclass(frozen=True)
class Config:
    path: Path
    tables: tuple[Table, ...]
    template_files: tuple[Path, ...]
    server: ServerSettings
    users: Mapping[str, User]  # By name. The anonymous user, if there is one, is named "".
    web: WebSettings | None
    lines: tuple[LineSettings, ...]
    catalogs: Mapping[str, Catalog]  # by the station's name
    templates: Mapping[str, Catalog]  # what each serves, by its name
    mqtt: MqttSettings | None
    warnings: tuple[str, ...]
    brief_warnings: tuple[str, ...]  # One that stands at several places is here only once.

    @property
    def files(self) -> tuple[Path, ...]:
        return self.path, *self.template_files, *(table.path for table in self.tables)

    @property
    def has_alarms(self) -> bool:
        return any(catalog.alarms for catalog in self.catalogs.values())

    @property
    def opens_writing(self) -> bool:
        return any(catalog.opens_writing for catalog in self.catalogs.values())

    @property
    def has_history(self) -> bool:
        """Whether anything is recorded: a tag with history, or the events of an alarm."""
        return any(catalog.is_recorded for catalog in self.catalogs.values())

    @property
    def retains(self) -> bool:
        return any(station.retain for line in self.lines for station in line.in_service)

    @property
    def stores_state(self) -> bool:
        """Whether the bridge keeps more than certificates in `state_dir`."""
        return self.has_history or self.retains or self.mqtt is not None
