"""Who may see and do what. Every front end asks `User.sees` at the moment that it delivers."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple


class Access(IntEnum):
    none = 0
    read = 1
    write = 2


class Scope(NamedTuple):
    """What a piece of information is about."""

    station: str | None = None
    personal: bool = False  # it names a user or a client's address
    whole_plant: bool = False


PUBLIC = Scope()  # such as the server's status
CLIENTS = Scope(personal=True, whole_plant=True)  # who is connected, and who came and went


@functools.lru_cache(10_000)
def scope_of(station: str) -> Scope:
    return Scope(station)


@dataclass(frozen=True)
class User:
    name: str  # empty for anonymous
    stations: Mapping[str, Access]  # all of them: one that a reload has removed is nobody's to see
    password_hash: str = field(default="", repr=False)
    sees_people: bool = True

    def sees(self, scope: Scope) -> bool:
        station, personal, whole_plant = scope
        if self is NOBODY or (personal and not self.sees_people):
            return False
        if whole_plant:
            return all(self.stations.values())
        return station is None or bool(self.stations.get(station))

    def may_write(self, station: str | None) -> bool:
        return self.stations.get(station or "") is Access.write

    def __str__(self) -> str:
        return self.name or "anonymous"


NOBODY = User("", {})
