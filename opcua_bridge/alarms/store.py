"""The alarms that are active, unacknowledged or disabled. The format is in docs/state.md."""

import json
from collections.abc import Iterable
from pathlib import Path

from opcua_bridge.model.events import AlarmState
from opcua_bridge.system.database import open_database

FORMAT_VERSION = 1
FILE_NAME = "alarms.sqlite"

_SCHEMA = "CREATE TABLE IF NOT EXISTS alarms (name TEXT PRIMARY KEY, state TEXT NOT NULL)"


class AlarmStore:
    """Every method blocks, and runs in one thread."""

    def __init__(self, path: Path) -> None:
        self._db = open_database(path, FORMAT_VERSION, _SCHEMA, durable=True)

    def close(self) -> None:
        self._db.close()

    def load(self) -> dict[str, AlarmState]:
        rows = self._db.execute("SELECT name, state FROM alarms")
        return {name: AlarmState(**json.loads(text)) for name, text in rows}

    def save(self, states: Iterable[AlarmState]) -> None:
        with self._db:
            for state in states:
                if state.level or not (state.acknowledged and state.enabled):
                    row = state.name, json.dumps(state._asdict())
                    self._db.execute("INSERT OR REPLACE INTO alarms VALUES (?, ?)", row)
                else:
                    self._db.execute("DELETE FROM alarms WHERE name = ?", (state.name,))
