"""The history file. Every method blocks, and runs in one thread. The format is in docs/state.md."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from opcua_bridge.model.reading import is_bad
from opcua_bridge.model.storage import open_database

FORMAT_VERSION = 1
FILE_NAME = "history.sqlite"

_FAR = 2**62
_SCHEMA = """
CREATE TABLE IF NOT EXISTS tags (id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE);
CREATE TABLE IF NOT EXISTS samples (
    tag INTEGER, time INTEGER, status INTEGER NOT NULL, value BLOB NOT NULL,
    PRIMARY KEY (tag, time)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS alive (id INTEGER PRIMARY KEY CHECK (id = 1), time INTEGER NOT NULL)"""


class Row(NamedTuple):
    time: int  # microseconds since 1970
    status: int
    value: bytes  # an OPC UA binary Variant


class HistoryStore:
    def __init__(self, path: Path) -> None:
        self._db = open_database(path, FORMAT_VERSION, _SCHEMA, durable=False)
        self._ids: dict[str, int] = dict(self._db.execute("SELECT name, id FROM tags"))

    def close(self) -> None:
        self._db.close()

    def mark_gap(self, status: int) -> None:
        """If the last run ended with values standing, say that they ended with it."""
        (alive,) = self._db.execute("SELECT coalesce(max(time), 0) FROM alive").fetchone()
        standing = [(name, row) for name, row in self._ends(-1).items() if not is_bad(row.status)]
        self.add(
            [(name, Row(max(alive, row.time) + 1, status, b"\0")) for name, row in standing], alive
        )

    def add(self, rows: Iterable[tuple[str, Row]], alive: int) -> None:
        new: dict[str, int] = {}
        with self._db:
            values = []
            for name, row in rows:
                if name not in self._ids and name not in new:
                    new[name] = (
                        self._db.execute("INSERT INTO tags (name) VALUES (?)", (name,)).lastrowid
                        or 0
                    )
                values.append((self._ids.get(name) or new[name], *row))
            self._db.executemany("INSERT OR REPLACE INTO samples VALUES (?, ?, ?, ?)", values)
            self._db.execute("INSERT OR REPLACE INTO alive VALUES (1, ?)", (alive,))
        self._ids |= new

    def rows(
        self, name: str, start: int, step: int, limit: int, until: int | None = None
    ) -> list[Row]:
        """From `start` on, and before `until`; forwards in time if `step` is 1, backwards if -1."""
        where = (
            "time >= ? AND time < ? ORDER BY time"
            if step > 0
            else "time <= ? AND time > ? ORDER BY time DESC"
        )
        query = f"SELECT time, status, value FROM samples WHERE tag = ? AND {where} LIMIT ?"
        ends = start, step * _FAR if until is None else until
        return list(map(Row._make, self._db.execute(query, (self._ids.get(name), *ends, limit))))

    def prune(self, before: int, most_bytes: int) -> bool:
        """Drop a share of what is too old, or over size. True if more may be due."""
        firsts = [row.time for row in self._ends(1).values()]
        too_large = self._size() > most_bytes
        if not firsts or not (too_large or min(firsts) < before):
            return False
        newest = max(row.time for row in self._ends(-1).values())
        # A fiftieth of the time held, so that recording is never kept waiting for long.
        share = min(firsts) + (newest - min(firsts)) // 50 + 1
        cutoff = share if too_large else min(share, before)
        with self._db:
            self._db.executemany(
                "DELETE FROM samples WHERE tag = ? AND time < ?",
                ((n, cutoff) for n in self._ids.values()),
            )
        self._db.executescript("PRAGMA incremental_vacuum")
        return True

    def _ends(self, step: int) -> dict[str, Row]:
        """Each tag's first row, or with -1 its last."""
        return {name: row for name in self._ids for row in self.rows(name, -step * _FAR, step, 1)}

    def _size(self) -> int:
        query = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
        return int(self._db.execute(query).fetchone()[0])
