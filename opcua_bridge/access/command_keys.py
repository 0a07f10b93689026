"""The file in `state_dir` by which commands find a running bridge, and get in.

Whoever can read it could also stop the bridge and use the port, so it gives every right. It lasts
only while the bridge runs. Every function here blocks on the disk.
"""

import contextlib
import hashlib
import json
import os
import stat
from pathlib import Path
from typing import NamedTuple

from opcua_bridge.storage.files import PRIVATE_MODE, PUBLIC_MODE, write_whole
from opcua_bridge.system.privacy import make_private

VERSION = 1
HOST = "127.0.0.1"
PERSON_HEADER = "X-Person"  # It has the name of whoever runs the command, quoted as in a URL.


class CommandKey(NamedTuple):
    port: int
    secret: str


def command_user(account: str) -> str:
    """Name an account of the system so that nobody takes it for one of the file's users."""
    return f"{account} (command line)"


def key_path(state_dir: Path, config: Path) -> Path:
    """Each configuration has a file of its own, since bridges that store nothing share folders."""
    digest = hashlib.sha256(os.fsencode(os.path.realpath(config))).hexdigest()
    return state_dir / f"commands-{digest[:16]}.json"


def keep_key(path: Path, key: CommandKey) -> None:
    """Write the file, unless it is there already. Raises OSError."""
    if _read_key(path) == key:
        return
    make_private(path.parent)
    # If the folder keeps strangers out, its rights decide who reads the key. If it does not, that
    # is hardly on purpose, so the key stays private.
    anyone_may_enter = path.parent.stat().st_mode & stat.S_IXOTH
    content = json.dumps({"version": VERSION, **key._asdict()})
    write_whole(path, content.encode(), PRIVATE_MODE if anyone_may_enter else PUBLIC_MODE)


def remove_key(path: Path, key: CommandKey) -> None:
    if _read_key(path) == key:
        with contextlib.suppress(OSError):
            path.unlink()


def readable_keys(state_dir: Path, config: Path) -> list[CommandKey]:
    """Return the keys that this user can read, with that of this very file first.

    A bridge that was killed has left its key behind.
    """
    paths = [key_path(state_dir, config)]
    with contextlib.suppress(OSError):
        paths += sorted(state_dir.glob("commands-*.json"))
    keys = map(_read_key, dict.fromkeys(paths))
    return [key for key in keys if key]


def _read_key(path: Path) -> CommandKey | None:
    try:
        content = json.loads(path.read_bytes())
        if content["version"] != VERSION:
            return None
        return CommandKey(int(content["port"]), str(content["secret"]))
    except (OSError, ValueError, LookupError, TypeError):
        return None
