"""What `write` is to send: one typed value, or a recipe, which is what `read --json` printed."""

import json
from pathlib import Path
from typing import Any

from opcua_bridge.actions.writes import CheckedWrite, check_write
from opcua_bridge.commissioning.names import StationTag, find
from opcua_bridge.config import Config
from opcua_bridge.config.problems import Unreadable
from opcua_bridge.config.text import read_bytes
from opcua_bridge.model.errors import InputError
from opcua_bridge.model.reading import Rejected
from opcua_bridge.model.register_scale import RegisterScaled

MOST_VALUES = 20_000
MOST_MISTAKES_SHOWN = 20

_SHAPE = 'a list such as [{"name": "Press1.Setpoint", "value": 80}], which `read --json` prints'
_KEPT_AT_EACH_END = 200  # characters
_END_OF_DOS_FILE = "\x1a"

_Word = tuple[str, int]  # with the name of its station


def checked(config: Config, target: StationTag, given: object) -> CheckedWrite:
    """Check a value against the file. Raises InputError."""
    if not target.tag.writable:
        raise InputError(f"{target} is not writable{_how_to_open(config, target)}")
    try:
        return check_write(target.station, target.tag, given)
    except Rejected as rejection:
        raise InputError(f"{target}: {rejection}") from None


def _how_to_open(config: Config, target: StationTag) -> str:
    catalog = config.catalogs[target.station]
    if not catalog.spelt(target.tag):  # It is built into its model, so no setting opens it.
        return ""
    if target.tag.name in catalog.tags:
        return "; give the tag `access: rw`"
    return "; list it under `writable`"


def read_recipe(config: Config, path: Path) -> list[CheckedWrite]:
    """Check a whole recipe against the file. Raises InputError, which names every mistake."""
    writes: dict[str, CheckedWrite] = {}
    scaled_by: dict[_Word, CheckedWrite] = {}  # the writes so far whose scale is in a register
    mistakes: list[str] = []
    for number, entry in enumerate(_entries(path), 1):
        try:
            write = _write_for(config, entry)
            if writes.setdefault(write.name, write).value != write.value:
                raise InputError(f"{write.name} has another value earlier in the file; keep one")
            _check_scales(write, scaled_by)
        except InputError as error:
            mistakes.append(f"{path}, value {number}: {_shortened(str(error))}")
        if len(mistakes) == MOST_MISTAKES_SHOWN:
            mistakes.append("The rest of the file was not checked.")
            break
    if mistakes:
        raise InputError("\n".join([*mistakes, "Nothing was written."]))
    return list(writes.values())


def _check_scales(write: CheckedWrite, scaled_by: dict[_Word, CheckedWrite]) -> None:
    """A scale that is written after its value would make another value of it."""
    start = write.change.start
    for word in range(start, start + len(write.change.words)):
        earlier = scaled_by.get((write.station, word))
        if earlier:
            raise InputError(f"{write.name} is the scale of {earlier.name}; put it before that")
    if isinstance(write.tag.codec, RegisterScaled):
        scaled_by.setdefault((write.station, write.tag.codec.scale_at), write)


def _shortened(mistake: str) -> str:
    """A mistake quotes the file, whose texts may have any length. Its cause stands at the end."""
    if len(mistake) <= 2 * _KEPT_AT_EACH_END:
        return mistake
    return f"{mistake[:_KEPT_AT_EACH_END]}...{mistake[-_KEPT_AT_EACH_END:]}"


def _write_for(config: Config, entry: object) -> CheckedWrite:
    if not (isinstance(entry, dict) and isinstance(entry.get("name"), str) and "value" in entry):
        raise InputError('it needs a "name" and a "value"')
    target = find(config, entry["name"])
    if "as" in entry:
        raise InputError(f"{target} was saved with --as, and so in another type than its own")
    quality = entry.get("quality", "Good")
    if quality != "Good":
        raise InputError(f"{target} was {quality} when it was saved; save it again")
    unit = entry.get("unit") or target.tag.unit
    if unit != target.tag.unit:
        raise InputError(f"{target} was saved in {unit}, which is no longer its unit")
    if entry["value"] is None:
        raise InputError(f"{target} has no value")
    return checked(config, target, entry["value"])


def _entries(path: Path) -> list[Any]:
    try:
        entries = json.loads(_text_of(path), object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}:{error.lineno}: it is not JSON ({error.msg})") from None
    except (ValueError, RecursionError):  # A number has thousands of digits, or lists nest deeply.
        raise InputError(f"{path} must be {_SHAPE}") from None
    if not isinstance(entries, list) or not entries:
        raise InputError(f"{path} must be {_SHAPE}")
    if len(entries) > MOST_VALUES:
        raise InputError(f"{path} has more than {MOST_VALUES:,} values")
    return entries


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """JSON would keep only the last of two values, as when two entries have run together."""
    entry: dict[str, Any] = {}
    for key, value in pairs:
        if key in entry:
            raise InputError(f'An entry of the recipe has "{key}" twice. Nothing was written.')
        entry[key] = value
    return entry


def _text_of(path: Path) -> str:
    """PowerShell saves what a command prints as UTF-16. No text is guessed at, or evened out."""
    try:
        data = read_bytes(path)
    except Unreadable as error:
        raise InputError(f"{path} {error}") from None
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeError:
        raise InputError(f"{path} is not UTF-8 text; save it as UTF-8") from None
    return text.rstrip().removesuffix(_END_OF_DOS_FILE)
