"""Every key of the file, with its type and default. docs/configuration.md explains them.

A class's name and any docstring go into the JSON Schema that editors get. Its name also says what
messages call that part of the file: TagFileKeys is "a tag file".
"""

from fractions import Fraction
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic.json_schema import GenerateJsonSchema
from pydantic_core import ErrorDetails

from opcua_bridge.access.users import Access
from opcua_bridge.config import fields, table_fields, type_names
from opcua_bridge.config.fields import Listed, Setting, keyword, scalar, whole
from opcua_bridge.config.problems import Place, Problems, suggest
from opcua_bridge.config.settings import Broker, HostPort, Security
from opcua_bridge.config.tree import Node, Section
from opcua_bridge.devices import MODELS
from opcua_bridge.model.codecs import ORDERS
from opcua_bridge.protocols.modbus import WRITES

MAX_TAG_WORDS = 10_000

Flag = Annotated[bool, scalar(fields.flag, type="boolean")]
Number = Annotated[float, scalar(lambda text: float(fields.number(text)), type="number")]
Name = Annotated[str, scalar(fields.plain_name)]
OneLine = Annotated[str, scalar(fields.one_line)]
TopicLevel = Annotated[str, scalar(fields.topic_level)]
Order = Annotated[str, keyword(("low_first", "high_first"))]
Letters = Annotated[str, keyword(ORDERS)]
Encoding = Annotated[str, scalar(fields.encoding, type="string")]
Level = Annotated[str, keyword(Access.__members__)]
TagAccess = Annotated[str, scalar(fields.access, enum=["ro", "rw", "wo"])]
TableAccess = Annotated[str, scalar(fields.table_access, enum=["ro", "rw"])]
Interval = Annotated[int, whole(10, 3_600_000)]
Hostnames = Annotated[list[OneLine], Listed]
Range = Annotated[
    tuple[float, float],
    Setting(fields.low_high, type="array", items={"type": "number"}, minItems=2, maxItems=2),
]
Addresses = Annotated[list[OneLine], Listed]  # They stay text, since each model parses its own.
AlarmValue = Annotated[str, scalar(fields.one_line, type=["string", "number", "boolean"])]
Scale = Annotated[Fraction, scalar(lambda text: fields.nonzero(fields.ratio(text)))]
Echo = Annotated[bool | None, scalar(fields.flag_or_auto, enum=[True, False, "auto"])]
WriteFunction = Annotated[str, keyword(map(str, WRITES))]
_ONE_STATION = {"type": "integer", "minimum": 0, "maximum": fields.HIGHEST_STATION}
_SOME_STATIONS = {"anyOf": [_ONE_STATION, {"type": "string", "pattern": "^[0-9 ,.~-]+$"}]}
Stations = Annotated[
    fields.Numbering,
    Setting(fields.numbering, anyOf=[_SOME_STATIONS, {"type": "array", "items": _SOME_STATIONS}]),
]


class Keys(BaseModel):
    model_config = ConfigDict(extra="forbid", defer_build=True)


class AlarmKeys(Keys):
    when: AlarmValue | None = None
    high_high: Number | None = None
    high: Number | None = None
    low: Number | None = None
    low_low: Number | None = None
    deadband: Number = 0.0
    delay_ms: Annotated[int, whole(0, 86_400_000)] = 0
    severity: Annotated[int, whole(1, 1000)] = 500
    message: Annotated[str, scalar(fields.prose)] = ""


class TagKeys(Keys):
    name: Annotated[str, scalar(fields.tag_name)] = Field(description="A dot makes a folder")
    address: OneLine = Field(description="D0100 or D0100.03; for Modbus, 40001")
    type: Annotated[str, scalar(type_names.tag_type, enum=list(type_names.TYPES))] | None = None
    length: Annotated[int, whole(1, 2 * MAX_TAG_WORDS)] | None = Field(None, description="In bytes")
    count: Annotated[int, whole(1, MAX_TAG_WORDS)] | None = Field(None, description="For an array")
    order: Letters | None = None
    word_order: Order | None = None
    byte_order: Order | None = None
    encoding: Encoding | None = None
    scale: Scale | None = None
    offset: Annotated[Fraction, scalar(fields.ratio)] | None = None
    exponent_at: OneLine | None = Field(None, description="The register of a power of ten")
    decimals_at: OneLine | None = Field(None, description="The register of the decimal places")
    unit: OneLine | None = None
    range: Range | None = None
    description: Annotated[str, scalar(fields.prose)] = ""
    access: TagAccess = "ro"
    history: Flag = False
    poll_ms: Interval | None = None
    width: Annotated[int, whole(1, 16)] | None = Field(None, description="In bits")
    states: Annotated[
        tuple[tuple[int, str], ...], Setting(fields.states, type=["object", "string"])
    ] = ()
    invalid: Annotated[list[OneLine], Listed] = Field(
        [], description="Raw values that mean a fault"
    )
    clamp: Annotated[str, keyword(("low", "high", "both"))] | None = None
    alarm: AlarmKeys | None = None
    publish: Flag = True


ALARM_COLUMN = "alarm_"  # The column alarm_high holds the key `high` of a tag's `alarm`.
COLUMN_KEYS = (
    *(key for key in TagKeys.model_fields if key != "alarm"),
    *("table", "divisor", "exponent", "min", "max", "writable", "registers"),
    *(ALARM_COLUMN + key for key in AlarmKeys.model_fields),
)


class TagFileKeys(Keys):
    path: OneLine
    encoding: Encoding | None = None
    sheet: OneLine | None = None
    access: TableAccess = Field("rw", description="With ro, no tag of this table is writable")
    columns: Annotated[dict[str, str], table_fields.columns(COLUMN_KEYS)] | None = Field(
        None, description="Our keys, each with the heading that holds it"
    )
    table: (
        Annotated[str, scalar(table_fields.modbus_table, enum=list(table_fields.MODBUS_TABLES))]
        | None
    ) = None
    counts_from: Annotated[int, whole(0, 1)] | None = Field(
        None, description="What the table calls the first register"
    )
    address_base: Annotated[int, scalar(table_fields.base, enum=[10, 16])] = 10


class TemplateKeys(Keys):
    model: Annotated[str, keyword(MODELS)] = "top"
    poll_ms: Interval = 100
    on_failure: Annotated[str, keyword(("bad", "hold"))] = "bad"
    max_words: Annotated[int, whole(1, 255)] | None = None
    retry_writes: Flag = False
    retain: Flag = False
    words: Addresses = []
    bits: Addresses = []
    writable: Addresses = Field([], description="Raw words and bits to open for writing, or all")
    expose: Annotated[str, keyword(("all", "listed"))] = "all"
    order: Letters = "ABCD"
    read_gaps: Flag = True
    write_functions: Annotated[list[WriteFunction], Listed] = ["5", "6", "15", "16"]
    join_writes: Flag = True
    word_order: Order = "low_first"
    byte_order: Order = "low_first"
    encoding: Encoding = "utf-8"
    tags: list[TagKeys] = []
    tag_files: list[OneLine | TagFileKeys] = []
    firmware: Annotated[str, keyword(("old", "new"))] = "old"
    unit: OneLine | None = None
    range: Range | None = None
    history: Flag = False
    alarm: AlarmKeys | None = None
    offline_alarm: Flag = False
    enabled: Flag = True
    publish: Flag = True


class StationKeys(TemplateKeys):
    name: Name
    station: Stations = Field(description="The number set on the device, or a range such as 1-20")
    template: OneLine | None = Field(None, description="The name of one under `templates`")


NESTED_IN_STATION = ("tags", "tag_files", "alarm")


class LineKeys(Keys):
    name: Name | None = None
    port: Annotated[str, scalar(fields.port, type="string")] = Field(
        description="/dev/ttyUSB0, COM3, tcp://host:4001, rfc2217://host:4001 or modbus-tcp://host"
    )
    role: Annotated[str, keyword(("master", "slave", "listen"))] = "master"
    baudrate: Annotated[int, whole(50, 4_000_000)] | None = None
    data_bits: Annotated[int, whole(7, 8)] = 8
    parity: Annotated[str, keyword(("none", "even", "odd", "mark", "space"))] = "none"
    stop_bits: Annotated[str, keyword(("1", "1.5", "2"))] | None = None
    rs485: Flag = False
    framing: Annotated[str, keyword(("rtu", "ascii"))] = Field("rtu", description="For Modbus")
    echo: Echo = Field(None, description="Whether the adapter hands each request back")
    timeout_ms: Annotated[int, whole(1, 60_000)] = 1000
    send_wait_ms: Annotated[int, whole(0, 5000)] = 0
    connect_wait_ms: Annotated[int, whole(0, 60_000)] = 0
    retries: Annotated[int, whole(0, 10)] = 2
    silence_ms: Annotated[int, whole(10, 86_400_000)] = 5000
    check_bcc: Flag = True
    enabled: Flag = True
    stations: list[StationKeys] = []


class UserKeys(Keys):
    name: OneLine
    password_hash: Annotated[str, scalar(fields.password_hash, type="string")]
    access: Level = "read"
    stations: dict[str, Level] = Field({}, description="Other access at single stations")


class ServerKeys(Keys):
    endpoint: Annotated[tuple[HostPort, str], scalar(fields.endpoint, type="string")] | None = None
    state_dir: OneLine = "state"
    security: (
        Annotated[tuple[Security, ...], Setting(fields.security, type=["string", "array"])] | None
    ) = None
    anonymous: Level | None = None
    users: list[UserKeys] = []
    certificate: OneLine | None = None
    private_key: OneLine | None = None
    hostnames: Hostnames = []
    convert_writes: Flag = False
    history_days: Annotated[int, whole(1, 36_500)] = 30
    history_mb: Annotated[int, whole(1, 1_000_000)] = 1024
    log_file: OneLine | None = None
    log_mb: Annotated[int, whole(1, 100_000)] = 100


class WebKeys(Keys):
    listen: Annotated[HostPort, scalar(fields.host_port, type="string")] | None = None
    certificate: OneLine | None = None
    private_key: OneLine | None = None
    insecure: Flag = Field(False, description="Serve plain HTTP off loopback")
    hostnames: Hostnames = []
    access: Annotated[str, keyword(("read", "write"))] = Field(
        "read", description="With write, users may write and acknowledge as their rights allow"
    )


class MqttKeys(Keys):
    brokers: Annotated[list[Annotated[Broker, scalar(fields.broker, type="string")]], Listed]
    format: Annotated[str, keyword(("json", "sparkplug"))] = "json"
    group: TopicLevel = "Plant"
    node: TopicLevel | None = Field(None, description="This machine's name, by default")
    client_id: OneLine | None = None
    username: OneLine | None = None
    password_file: OneLine | None = None
    ca: OneLine | None = None
    certificate: OneLine | None = None
    private_key: OneLine | None = None
    insecure: Flag = Field(False, description="Allow plain mqtt:// off loopback")
    buffer_mb: Annotated[int, whole(1, 1_000_000)] = 256
    max_message_kb: Annotated[int, whole(1, 262_143)] = Field(
        128, description="The most that is gathered into one message"
    )
    repeat_s: Annotated[int, whole(0, 86_400)] = Field(
        0, description="For JSON: send a steady value again after this many seconds. 0 is off"
    )
    primary_host: TopicLevel | None = None


class FileKeys(Keys):
    model_config = ConfigDict(title="opcua-bridge configuration")

    version: Annotated[int, whole(1, 1)] = Field(1, description="The format of this file")
    server: ServerKeys | None = None
    web: WebKeys | str | int | Literal[False] | None = None
    templates: dict[str, TemplateKeys | OneLine] = Field(
        {}, description="Keys that several stations share, or the YAML file that holds them"
    )
    lines: list[LineKeys] = []
    mqtt: MqttKeys | None = None


K = TypeVar("K", bound=Keys)


def validate(
    keys: type[K], node: Node, problems: Problems, nested: tuple[str, ...] = ()
) -> K | None:
    """Check and convert one level of the file. The caller descends into the `nested` keys.

    A wrong optional key is reported and left at its default, so that the checks of meaning still
    run and the user sees every mistake at once. Returns None if a required key is missing or wrong.
    """
    if not isinstance(node, Section):
        example = "name" if keys is StationKeys else next(iter(keys.model_fields))
        message = f"{_with_article(keys)} is a set of `key: value`, such as `{example}: ...`"
        problems.add(node.place, message)
        return None
    given = {key: value for key, value in node.items() if key not in nested}
    try:
        return keys.model_validate(given)
    except ValidationError as failure:
        errors = failure.errors(include_url=False, include_input=False)
    for error in errors:
        key = str(error["loc"][0])
        problems.add(_place_of(error, key, node), _message_for(error, key, keys))
        given.pop(key, None)
    try:
        return keys.model_validate(given)
    except ValidationError:
        return None


def _noun(keys: type[Keys]) -> str:
    return keys.__name__.removesuffix("Keys").lower().replace("tagfile", "tag file")


def _with_article(keys: type[Keys]) -> str:
    noun = _noun(keys)
    return f"an {noun}" if noun in ("alarm", "mqtt") else f"a {noun}"


def _place_of(error: ErrorDetails, key: str, section: Section) -> Place:
    """Find the line of the wrong item if the value is a list, and else that of the key."""
    _, *within = error["loc"]
    if within and isinstance(within[0], int) and isinstance(section[key], list):
        item = section[key][within[0]]
        return getattr(item, "place", section.at(key))  # A table's items have no place.
    return section.at(key)


def _message_for(error: ErrorDetails, key: str, keys: type[Keys]) -> str:
    if error["type"] == "missing":
        return f"this {_noun(keys)} needs `{key}`"
    if error["type"] == "extra_forbidden":
        return f"{key!r} is not a key of {_with_article(keys)}; {suggest(key, keys.model_fields)}"
    # Our converters check all but mappings, so an error of pydantic's own is about one of those.
    converters_error = error.get("ctx", {}).get("error")
    return f"{key}: {converters_error or 'takes `name: value` pairs'}"


def json_schema() -> dict[str, Any]:
    """Make the JSON Schema by which an editor checks and completes the file."""
    schema = FileKeys.model_json_schema()
    sections = schema["$defs"]
    # These two have defaults only because `validate` leaves nested keys to its caller.
    schema["required"] = ["lines"]
    sections["LineKeys"]["required"].append("stations")
    # In these lists, a single item may stand without brackets.
    for key in ("words", "bits", "writable"):
        for section in ("StationKeys", "TemplateKeys"):
            sections[section]["properties"][key]["type"] = ["array", "string", "number"]
    _allow_changes_to_templates(sections)
    sections["TagKeys"]["properties"]["invalid"]["type"] = ["array", "string", "number"]
    sections["MqttKeys"]["properties"]["brokers"]["type"] = ["array", "string"]
    return {"$schema": GenerateJsonSchema.schema_dialect, **schema}


def _allow_changes_to_templates(sections: dict[str, Any]) -> None:
    """A tag that changes a template's needs no address, and may switch off its alarm."""
    sections["TagKeys"]["required"].remove("address")
    needs_addresses = {"properties": {"tags": {"items": {"required": ["address"]}}}}
    sections["TemplateKeys"]["allOf"] = [needs_addresses]
    sections["StationKeys"] |= {"if": {"required": ["template"]}, "else": needs_addresses}
    for section in ("TagKeys", "StationKeys"):
        sections[section]["properties"]["alarm"]["anyOf"].append({"enum": [False, "off"]})
