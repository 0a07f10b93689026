"""Reading a text file, however Notepad or Excel saved it."""

import codecs
import re
import unicodedata
from pathlib import Path

from opcua_bridge.config.problems import Place, Problems, Unreadable

MAX_BYTES = 20 * 1024 * 1024

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECLARED = re.compile(rb"\A(?:.*\n)??#\s*(?:en)?coding\s*[:=]\s*([\w-]+)", re.IGNORECASE)
_PAIR = re.compile(rb"[\x80-\xff].", re.DOTALL)
_SPACES = dict.fromkeys(map(ord, "\u00a0\u3000"), " ") | dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise Unreadable(Place(str(path)), f"cannot be read: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise Unreadable(Place(str(path)), f"is larger than the limit of {MAX_BYTES >> 20} MB")
    return data


def decode(data: bytes, file: str, problems: Problems, chosen: str | None, how: str) -> str:
    """`how` says how to choose an encoding in this kind of file."""
    encoding = _marked(data) or chosen or _declared(data) or _guess(data, file, problems, how)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise Unreadable(Place(file, 1), f"{encoding} is not a known encoding") from None
    except UnicodeError as error:
        place = Place(file, data.count(b"\n", 0, getattr(error, "start", 0)) + 1)
        raise Unreadable(place, f"is not {encoding} text; save it as UTF-8, or {how}") from None
    text = text.replace("\r\n", "\n").replace("\r", "\n").translate(_SPACES)
    return unicodedata.normalize("NFC", text)


def _marked(data: bytes) -> str | None:
    for mark, encoding in ((codecs.BOM_UTF8, "utf-8"), *_MARKS):
        if data.startswith(mark):
            return encoding
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) / 5:  # UTF-16 with no mark
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _declared(data: bytes) -> str | None:
    match = _DECLARED.match(data[:500])
    return match[1].decode() if match else None


def _guess(data: bytes, file: str, problems: Problems, how: str) -> str:
    as_utf8 = data.decode(errors="replace")
    damaged = as_utf8.count("\ufffd")
    if len(as_utf8) - len(as_utf8.encode("ascii", "ignore")) >= 4 * damaged:
        return "utf-8"  # with a few bad bytes, which are better reported than the rest misread
    fitting = [encoding for encoding in ("cp949", "cp1252") if _fits(data, encoding)]
    if not fitting:
        return "utf-8"
    # Everyday Korean and its symbols lie in these rows; a Western letter and its neighbour do not.
    pairs = list(_PAIR.finditer(data))
    korean = sum(0xA1 <= pair[0][0] <= 0xC8 and pair[0][1] >= 0xA1 for pair in pairs)
    assumed = fitting[0] if 2 * korean > len(pairs) else fitting[-1]
    other = next((each for each in fitting if each != assumed), "NAME")
    first = re.search(rb"[\x80-\xff]", data)
    problems.warn(
        Place(file, data.count(b"\n", 0, first.start() if first else 0) + 1),
        f"the file is not UTF-8, and does not say what it is; {assumed} was assumed. If its text "
        f"looks wrong, save it as UTF-8, or {how.replace('NAME', other)}",
    )
    return assumed


def _fits(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True
