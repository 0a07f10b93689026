"""Converting one setting's text. Each converter raises ValueError with what would be right."""

import codecs
import difflib
import re
import unicodedata
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import Any
from urllib.parse import urlsplit

from argon2 import extract_parameters
from argon2.exceptions import InvalidHashError
from pydantic import BeforeValidator
from pydantic_core import core_schema

from opcua_bridge.config.problems import suggest
from opcua_bridge.config.settings import NO_SECURITY, Broker, HostPort, Security
from opcua_bridge.model.codecs import NUMBER_TYPES

MAX_NAME = 200
MAX_TEXT = 1000
MAX_STATES = 1000
POLICIES = ("Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss")
MODES = ("SignAndEncrypt", "Sign")

TYPES = ("bool", *NUMBER_TYPES, "string")
# IEC 61131-3's names, Kepware's and the everyday ones. An INT has 16 bits, as in every PLC.
_OTHER_TYPE_NAMES = {
    "bool": "bit boolean",
    "int16": "int short",
    "uint16": "uint word ushort",
    "int32": "dint long",
    "uint32": "udint dword ulong",
    "int64": "lint llong",
    "uint64": "ulint lword qword",
    "float32": "real float",
    "float64": "lreal double",
    "bcd16": "bcd",
    "bcd32": "lbcd",
}
_TYPE_NAMES = {
    n: type_ for type_ in TYPES for n in (type_, *_OTHER_TYPE_NAMES.get(type_, "").split())
}
_ACCESS = dict.fromkeys(("ro", "r", "read", "readonly", "읽기", "읽기전용"), "ro")
_ACCESS |= dict.fromkeys(("rw", "readwrite", "읽기쓰기"), "rw")

_NUMBER = re.compile(r"[+-]?(\d{1,30}(\.\d{0,30})?|\.\d{1,30})([eE][+-]?\d{1,2})?", re.ASCII)
_FLAGS = dict.fromkeys(("true", "yes", "on", "1", "1.0"), True)
_FLAGS |= dict.fromkeys(("false", "no", "off", "0", "0.0"), False)


class Setting:
    """Annotates a field with its converter, and the JSON Schema that editors check it by."""

    def __init__(self, convert: Callable[[Any], Any], **schema: Any) -> None:
        self.convert = convert
        self._schema = schema

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> core_schema.CoreSchema:
        return core_schema.no_info_plain_validator_function(self.convert)

    def __get_pydantic_json_schema__(self, core: Any, handler: Any) -> dict[str, Any]:
        return dict(self._schema)


def scalar(convert: Callable[[str], Any], **schema: Any) -> Setting:
    def checked(value: Any) -> Any:
        if not isinstance(value, str):
            raise ValueError("takes a single value, not a list or more keys")
        if not value.strip():
            raise ValueError("has no value; give one, or remove the key")
        if len(value) > MAX_TEXT:
            raise ValueError(f"is longer than the limit of {MAX_TEXT} characters")
        return convert(str(value).strip())

    return Setting(checked, **(schema or {"type": ["string", "number"]}))


def listed(value: Any) -> Any:
    """One item may stand without its brackets."""
    return value if isinstance(value, list) else [value] if value else []


Listed = BeforeValidator(listed)


def keyword(options: Iterable[str]) -> Setting:
    known = {option.casefold(): option for option in options}

    def convert(text: str) -> str:
        if (folded := unicodedata.normalize("NFKC", text).casefold()) not in known:
            raise ValueError(f"{text!r} is not known; {suggest(text, known.values())}")
        return known[folded]

    return scalar(convert, enum=[float(o) if o[0].isdigit() else o for o in known.values()])


def tag_type(text: str) -> str:
    folded = unicodedata.normalize("NFKC", text).casefold()
    if folded in _TYPE_NAMES:
        return _TYPE_NAMES[folded]
    width = re.sub(r"\D", "", folded)  # a suggestion must never change it
    alike = [type_ for type_ in TYPES if re.sub(r"\D", "", type_) == width]
    if close := difflib.get_close_matches(folded[:100], alike, n=1, cutoff=0.75):
        raise ValueError(f"{text!r} is not known; did you mean {close[0]}?")
    raise ValueError(f"{text!r} is not known; use one of {', '.join(TYPES)}")


def access(text: str) -> str:
    """With no suggestion, since a wrong guess would open a tag for writing."""
    if found := _ACCESS.get(re.sub(r"[\s/_-]", "", unicodedata.normalize("NFKC", text).casefold())):
        return found
    raise ValueError(f"{text!r} is not known; use ro for read-only, or rw to allow writing")


def whole(low: int, high: int) -> Setting:
    def convert(text: str) -> int:
        digits = unicodedata.normalize("NFKC", text)
        if (
            not re.fullmatch(r"\+?[0-9]{1,12}(\.0{1,2})?", digits)
            or not low <= float(digits) <= high
        ):
            raise ValueError(f"{text!r} is not a whole number from {low} to {high}")
        return int(float(digits))

    return scalar(convert, type="integer", minimum=low, maximum=high)


def flag(text: str) -> bool:
    if text.lower() not in _FLAGS:
        raise ValueError(f"{text!r} is neither true nor false")
    return _FLAGS[text.lower()]


def number(text: str) -> Fraction:
    plain = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    if not _NUMBER.fullmatch(plain):
        raise ValueError(f"{text!r} is not a number; write it like 400, -2 or 0.1")
    return Fraction(plain)


def integer(text: str) -> int:
    if re.fullmatch(r"0x[0-9a-f]{1,16}", text, re.IGNORECASE):
        return int(text, 16)
    if (value := number(text)).denominator != 1:
        raise ValueError(f"{text!r} is not a whole number")
    return int(value)


def states(value: Any) -> tuple[tuple[int, str], ...]:
    """A mapping, or a table's `0=Stopped; 1=Running`."""
    if isinstance(value, str):
        parts = re.split(r"[;\n]|,(?=\s*-?\w{1,20}\s*[=:])", value)
        pairs = [re.split("[=:]", part, maxsplit=1) for part in parts if part.strip()]
    else:
        pairs = [list(pair) for pair in value.items()] if isinstance(value, dict) else []
    if not pairs or any(len(pair) != 2 or not str(pair[1]).strip() for pair in pairs):
        raise ValueError("takes a name for each value: {0: Off, 1: On}, or in a table 0=Off; 1=On")
    if len(pairs) > MAX_STATES:
        raise ValueError(f"has more than the limit of {MAX_STATES} names")
    found: dict[int, str] = {}
    for key, name in pairs:
        key = key.strip().lower()
        if (index := int(_FLAGS[key]) if key in _FLAGS else integer(key)) in found:
            raise ValueError(f"names {index} twice; keep one")
        if "=" in name and isinstance(value, str):
            raise ValueError(f"{name!r} looks like several states; put ; between them")
        if not -(2**63) <= index < 2**63:
            raise ValueError(f"{index} is too large to be named")
        found[index] = scalar(one_line).convert(name)
    return tuple(found.items())


def ratio(text: str) -> Fraction:
    """A number, or one over another, for factors such as 100/4095 that no decimal holds."""
    top, _, bottom = (part.strip() for part in text.partition("/"))
    if _NUMBER.fullmatch(top) and _NUMBER.fullmatch(bottom):
        return number(top) / nonzero(number(bottom))
    return number(text)


def nonzero(value: Fraction) -> Fraction:
    if not value:
        raise ValueError("cannot be 0")
    return value


def low_high(value: Any) -> tuple[float, float]:
    if not (isinstance(value, list) and len(value) == 2 and all(isinstance(v, str) for v in value)):
        raise ValueError("takes the lowest and the highest value, as in [0, 400]")
    low, high = (float(number(end.strip())) for end in value)
    if low >= high:
        raise ValueError(f"runs from {low:g} to {high:g}; put the lower end first")
    return low, high


def prose(text: str) -> str:
    if any(unicodedata.category(c) in ("Cc", "Cs") and c not in "\n\t" for c in text):
        raise ValueError(f"{text!r} has a control character")
    return text


def one_line(text: str) -> str:
    if not text.isprintable():
        raise ValueError(f"{text!r} has a character that cannot be shown")
    return text


def tag_name(text: str) -> str:
    if len(text) > MAX_NAME:
        raise ValueError(f"is longer than the limit of {MAX_NAME} characters")
    if any(not part or part != part.strip() for part in one_line(text).split(".")):
        raise ValueError(f"{text!r} needs a name, with no space, on each side of every dot")
    return text


def plain_name(text: str) -> str:
    if "." in text:
        raise ValueError(f"{text!r} has a dot, which separates the parts of a NodeId; use _")
    return tag_name(text)


def encoding(text: str) -> str:
    try:
        name = codecs.lookup(text).name
        name += "-le" if name in ("utf-16", "utf-32") else ""
        if "\0".encode(name).strip(b"\0"):
            raise LookupError(name)
    except (LookupError, ValueError):
        raise ValueError(f"{text!r} is not a text encoding; try utf-8, cp949 or cp1252") from None
    return name


def host_port(text: str, default_port: int | None = None) -> HostPort:
    try:
        url = urlsplit(text if "//" in text else f"//{text}")
        host, port = url.hostname, default_port if url.port is None else url.port
        if host and port is not None and not re.search(r"[^\w.:%-]", host) and host.encode("idna"):
            return HostPort(host, port)
    except ValueError:
        pass
    raise ValueError(f"{text!r} needs a host and a port up to 65535, as in 127.0.0.1:4001")


def endpoint(text: str) -> tuple[HostPort, str]:
    if not text.lower().startswith("opc.tcp://"):
        raise ValueError(f"{text!r} is not an endpoint; write it like opc.tcp://127.0.0.1:4840")
    return host_port(text, 4840), urlsplit(text).path


def port(text: str) -> str:
    scheme, found, rest = one_line(text).partition("://")
    if re.fullmatch(r"com\d+\W+\d.*", text, re.IGNORECASE):
        raise ValueError(f"{text!r} is not a port; give COM3 alone, and the rest as `baudrate`")
    if re.fullmatch(r"([\w.-]{2,}|\[.+\]):\d+|\d+(\.\d+){3}", text):
        url = f"tcp://{text}{':4001' * (':' not in text)}"
        raise ValueError(f"{text!r} is not a serial port; for a converter, write {url}")
    if not found:
        return text.upper() if re.fullmatch(r"com\d+", text, re.IGNORECASE) else text
    if scheme.lower() == "modbus-tcp":
        return f"modbus-tcp://{host_port(text, 502)}"
    if scheme.lower() not in ("tcp", "rfc2217"):
        raise ValueError(
            f"{text!r} is not a port; use /dev/ttyUSB0, COM3, tcp://, rfc2217:// or modbus-tcp://"
        )
    host_port(text)
    return f"{scheme.lower()}://{rest}"


def broker(text: str) -> Broker:
    if "@" in text:  # not repeated, since it may hold a password
        raise ValueError("a login does not go in the address; use `username` and `password_file`")
    if not (match := re.fullmatch(r"mqtt(s?)://[^/?#]+/?", text, re.IGNORECASE)):
        raise ValueError(
            f"{text!r} is not a broker; write mqtts://host:8883, or mqtt://host:1883 for no TLS"
        )
    address = host_port(text, 8883 if match[1] else 1883)
    if not address.port:
        raise ValueError(f"{text!r} needs a port from 1 to 65535")
    return Broker(address, bool(match[1]))


def topic_level(text: str) -> str:
    if found := re.search(r"[+/#]|^\$", one_line(text)):
        raise ValueError(f"{text!r} has a {found[0]}, which an MQTT topic cannot hold there; use _")
    if len(text) > MAX_NAME:
        raise ValueError(f"is longer than the limit of {MAX_NAME} characters")
    return text


def security(value: Any) -> tuple[Security, ...]:
    known: dict[str, tuple[Security, ...]] = {"none": (NO_SECURITY,)}
    known["encrypted"] = tuple(Security(policy, MODES[0]) for policy in POLICIES)
    for policy in POLICIES:
        known[policy] = (Security(policy, MODES[0]),)
        known |= {f"{policy}/{mode}": (Security(policy, mode),) for mode in MODES}
    choose = keyword(known).convert
    chosen = [each for item in listed(value) for each in known[choose(item)]]
    if not chosen:
        raise ValueError("has no value; use encrypted or none")
    return tuple(dict.fromkeys(chosen))


def password_hash(text: str) -> str:
    try:
        extract_parameters(text)
    except InvalidHashError:
        # The text is not repeated, since it may be the password itself.
        raise ValueError(
            "is not an argon2 hash; make one with `opcua-bridge user hash`, and put it in quotes"
        ) from None
    return text
