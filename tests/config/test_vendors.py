"""Whatever a vendor's table can mean, it is either read that way or brings a message."""

import os
import re
import textwrap

import jsonschema
import openpyxl
import pytest
import yaml

from opcua_bridge.config import ConfigError, load_config
from opcua_bridge.config.schema import json_schema
from opcua_bridge.config.type_names import tag_type

METER = (
    "Func,Reg,Label,Format,Gain,Units,Decimals\n"
    "4,0,Volts ,U16,10,V,1\n"
    "4,0x0C,Power,S32,1,W,0\n"
    "3,40001,Limit,F32,,-,\n"
    "1,7,Relay,bit,1,-,\n"
)
COLUMNS = (
    "columns: {name: label, address: Reg, table: Func, type: Format, divisor: Gain, unit: Units}"
)
PLAIN = "columns: {name: name, address: address}"


class Loader:
    def __init__(self, folder):
        self._folder = folder

    def __call__(self, content, keys="", model="modbus"):
        """Return each tag's address and how it is declared."""
        return self.entry(content, f"- {{path: map.csv, {keys}}}", model)

    def entry(self, content, entry, model="modbus"):
        if isinstance(content, openpyxl.Workbook):
            content.save(self._folder / "map.csv")
        else:
            (self._folder / "map.csv").write_text(content, "utf-8")
        return self.station(f"model: {model}\ntag_files:\n{entry}")

    def station(self, keys):
        start = "lines:\n- port: COM1\n  stations:\n  - name: M\n    station: 1\n"
        (self._folder / "plant.yaml").write_text(start + textwrap.indent(keys, "    "), "utf-8")
        config = load_config(self._folder / "plant.yaml")
        catalog = config.catalogs["M"]
        self.tags = catalog.tags
        self.warnings = [re.sub(r"^\S*[/\\]", "", each) for each in config.warnings]
        return {name: f"{catalog.spelt(tag)} {tag.codec}" for name, tag in self.tags.items()}

    def error(self, *arguments, **options):
        with pytest.raises(ConfigError) as error:
            self(*arguments, **options)
        return str(error.value).replace(f"{self._folder}{os.sep}", "")


@pytest.fixture
def load(tmp_path):
    return Loader(tmp_path)


def test_a_map_is_read_as_its_columns_say(load):
    assert load(METER, f"{COLUMNS}, counts_from: 0") == {
        "Volts": "300001 uint16 * 0.1",
        "Power": "300013 int32 ABCD",
        "Limit": "440002 float32 ABCD",
        "Relay": "000008 bool",
    }
    assert ([tag.unit for tag in load.tags.values()], load.warnings) == (["V", "W", None, None], [])


@pytest.mark.parametrize(
    ("cell", "keys", "wanted"),
    [
        ("1", "table: holding, counts_from: 1", "400001"),
        ("1", "table: input, counts_from: 0", "300002"),
        ("1FH", "table: holding, counts_from: 0", "400032"),
        ("001F", "table: holding, counts_from: 0, address_base: 16", "400032"),
        ("5.03", "table: holding, counts_from: 1", "400005.03"),
        ("9", "table: discrete, counts_from: 1", "100009"),
        ("40003", "table: holding", "400003"),
        ("HR3", "table: holding, counts_from: 0", "400003"),
    ],
)
def test_addresses(load, cell, keys, wanted):
    assert load(f"name,address\nA,{cell}\n", keys)["A"].split()[0] == wanted


@pytest.mark.parametrize(
    ("cells", "digit"),
    [
        (("1", "01", "coils", "0x"), "0"),
        (("2", "DI", "Discrete Input"), "1"),
        (("3", "0x03", "FC03", "03/06/16", "HR", "4x", "Holding Register", "16"), "4"),
        (("4", "4.0", "IR", "Input", "read_input_register", "3X"), "3"),
    ],
)
def test_the_names_of_a_table(load, cells, digit):
    rows = "".join(f"T{n},{n},{cell}\n" for n, cell in enumerate(cells))
    found = load(f"name,address,table\n{rows}", "counts_from: 0")
    assert [each[0] for each in found.values()] == [digit] * len(cells)


@pytest.mark.parametrize(
    ("rows", "keys", "words"),
    [
        ("A,5\nB,6", "", "a bare number such as 5 needs `table` and `counts_from`"),
        ("A,5", "table: holding", "needs `counts_from`"),
        ("A,5", "counts_from: 0", "needs `table`"),
        ("A,40001", "counts_from: 1", "`counts_from` needs `table`"),
        ("A,32080", "table: holding", "does not stand for the table holding"),
        ("A,0", "table: holding, counts_from: 1", "cannot be in a table that has `counts_from: 1`"),
        ("A,IR5", "table: holding", "is not in the table holding"),
        ("A,001F", "table: holding, counts_from: 0", "add `address_base: 16`"),
        ("A,5-6", "table: holding, counts_from: 0", "2 registers, but its type, uint16, takes 1"),
        ("A,5", "table: flash", "use holding, input, coil or discrete"),
        ("A,5", "counts_from: 2", "from 0 to 1"),
        ("A,5", "columns: {name: name}", "needs the heading for `address`"),
        ("A,5", "columns: {nmae: name}", "did you mean name?"),
        ("A,40001", "columns: {name: name, address: address, unit: U}", "has no heading 'U'"),
        ("A,40001,5", PLAIN, "is under no heading"),
    ],
)
def test_nothing_is_guessed(load, rows, keys, words):
    error = load.error(f"name,address\n{rows}\n", keys)
    assert words in error
    assert len(re.findall(r"(?m)^\S", error)) == 1


def test_a_panel_has_no_tables(load):
    assert "is for a station with `model: modbus`" in load.error(
        "name,address\nA,5\n", "table: input", "top"
    )
    assert load("Label,Word\nA,5\n", "columns: {name: Label, address: Word}", "top") == {
        "A": "D0005 uint16"
    }


def test_a_table_that_is_not_understood_gets_one_message_with_an_entry_to_paste(load):
    first, _, *entry = load.error(f"Meter 7,,\n{METER}").splitlines()
    assert first.startswith("map.csv:2: no header row")
    assert first.endswith("are 'Func', 'Reg', 'Label', 'Format', 'Gain', 'Units', 'Decimals'.")
    pasted = textwrap.dedent("\n".join(entry))
    assert "# Add Gain to columns" in pasted
    assert load.entry(METER, pasted)["Power"] == "300013 int32 ABCD"
    assert "'Gain' is ignored, so no value is scaled" in load.warnings[0]


def test_what_cannot_be_known_must_be_chosen(load):
    table = "Name,Register,Access,Default,Version\nA,5,R/W,0,1\nB,6,R,0,1\n"
    _, _, *entry = load.error(table).splitlines()
    pasted = textwrap.dedent("\n".join(entry))
    (keys,) = yaml.safe_load(pasted)
    assert (keys["table"], keys["counts_from"], keys["access"]) == ("CHOOSE", "CHOOSE", "ro")
    with pytest.raises(ConfigError, match="CHOOSE"):
        load.entry(table, pasted)


def test_titles_reserved_rows_and_repeated_names_are_told(load):
    table = (
        "name,address,note\nGrid values,,\nMax. current,40001,x\nReserved,40002,\n,40003,\n"
        'Max current,40004,"Write one of:\n60, 100 or 200"\n'
    )
    keys = "columns: {name: name, address: address, description: note}"
    assert list(load(table, keys)) == ["Max current", "Max current (40004)"]
    assert [each.partition(": ")[0] for each in load.warnings] == [
        f"map.csv:{n}" for n in range(2, 7)
    ]


def test_a_size_in_registers_and_a_power_of_ten(load):
    table = "N,A,T,Size,SF\nSerial,40001,STR,8,\nEnergy,40009,U32,2,-2\n"
    keys = "columns: {name: N, address: A, type: T, registers: Size, exponent: SF, description: N}"
    found = load(table, keys)
    assert found["Serial"].startswith("400001 string(16)")
    assert (found["Energy"], load.tags["Energy"].description) == (
        "400009 uint32 ABCD * 0.01",
        "Energy",
    )


def test_the_usual_headings_are_known(load):
    table = "Register,Register Name,Type,RW,Min,Max\n40001,A,INT16U,R/W,0,50\n40002,B,S16,R,0,0\n"
    assert load(table) == {"A": "400001 uint16", "B": "400002 int16"}
    assert [(tag.writable, tag.range) for tag in load.tags.values()] == [
        (True, (0, 50)),
        (False, None),
    ]
    for keys in ("", "columns: {name: name, address: address, access: Writable}"):
        load("name,address,Writable\nA,40001,yes\nB,40002,no\nC,40003,\n", keys)
        assert [tag.writable for tag in load.tags.values()] == [True, False, False]


def test_yes_opens_nothing_under_another_heading(load):
    keys = "columns: {name: name, address: address, access: Read only}"
    assert "'yes' is not known" in load.error("name,address,Read only\nA,40001,yes\n", keys)


def test_the_names_of_types():
    names = [
        "U16",
        "S16",
        "U32",
        "S32",
        "F32",
        "INT16U",
        "INT32S",
        "uint16_t",
        "UINT_64",
        "Unsigned16",
    ]
    wanted = [
        "uint16",
        "int16",
        "uint32",
        "int32",
        "float32",
        "uint16",
        "int32",
        "uint16",
        "uint64",
        "uint16",
    ]
    assert [tag_type(name) for name in names] == wanted


@pytest.mark.parametrize(
    ("typed", "suggested"),
    [
        ("unit32", "uint32"),
        ("in16", "int16"),
        ("intu16", "uint16"),
        ("INT32R", None),
        ("int16us", None),
    ],
)
def test_no_suggestion_changes_a_sign_or_drops_a_mark(typed, suggested):
    with pytest.raises(
        ValueError, match=f"did you mean {suggested}" if suggested else "use one of"
    ):
        tag_type(typed)


@pytest.mark.parametrize(
    "rows",
    [
        "300005,4,Starts\n300006,5,Stops",
        "40001,1,A\n30003,3,B",
        "40101,0,A\n40103,2,B\n40104,3,C",
        "40001,0,A\n40002,2,B\n40004,6,C",
    ],
)
def test_offsets_that_follow_the_addresses_are_an_error(load, rows):
    assert "the offsets follow the addresses" in load.error(f"Address,Offset,Name\n{rows}\n")


@pytest.mark.parametrize(
    ("rows", "warnings"),
    [
        ("40001,0,A\n40002,0,B", 0),
        ("40001,-40,A\n40002,-40,B", 0),
        ("40001,4,A\n40002,4,B\n40003,273,C", 0),
        ("40005,4,A", 1),
        ("40011,20,A\n40012,21,B", 1),
    ],
)
def test_offsets_that_may_be_meant_still_load(load, rows, warnings):
    load(f"Address,Offset,Name\n{rows}\n")
    assert len(load.warnings) == warnings


@pytest.mark.parametrize(
    ("heading", "cell", "keys", "is_doubtful"),
    [
        ("Scale factor", "10", "", True),
        ("Scale factor", "-2", "", True),
        ("scale", "-2", "", True),
        ("Scale factor", "0.1", "", False),
        ("scale", "10", "", False),
        (
            "Scale factor",
            "10",
            "columns: {name: name, address: address, scale: Scale factor}",
            False,
        ),
    ],
)
def test_a_scale_that_may_be_a_divisor_says_how_it_was_taken(
    load, heading, cell, keys, is_doubtful
):
    assert load(f"name,address,{heading}\nA,40001,{cell}\n", keys)["A"].endswith(f"* {cell}")
    assert ["is taken as a multiplier" in each for each in load.warnings] == [True] * is_doubtful


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("A,30001,float,2\nB,30003,float,2", "A is Float[2], and overlaps B"),
        ("A,30001,float,2\nB,30007,float,2", "A is Float[2], since `count` makes an array"),
        ("A,30001,float,2\nB,30005,float,", None),
        ("A,30001,uint16,8\nThird,30003,uint16,\nBit,30001.00,bool,\nBoth,30001,uint32,", None),
    ],
)
def test_a_count_that_may_be_the_registers_gets_a_warning(load, rows, words):
    load(f"name,address,type,Count\n{rows}\n")
    assert [words in each and "`registers`" in each for each in load.warnings] == [True] * bool(
        words
    )


@pytest.mark.parametrize(
    ("cells", "words"),
    [("40001\nB,40002", "40001 is taken as a plain register number"), ("0010", "taken as decimal")],
)
def test_an_address_that_counts_from_may_misread_gets_a_warning(load, cells, words):
    load(f"name,address\nA,{cells}\n", "table: holding, counts_from: 1")
    assert [words in each for each in load.warnings] == [True]


def test_a_percentage_is_an_error_except_in_text(load):
    book = openpyxl.Workbook()
    book.active.append(["name", "address", "alarm_high", "description"])
    book.active.append(["A", "40001", 90, 0.9])
    book.active["C2"].number_format = '0"%"'
    book.active["D2"].number_format = "0%"
    load(book)
    assert (load.tags["A"].alarm.limits, load.tags["A"].description) == ((("High", 90),), "90%")
    book.active["C2"] = 0.9
    book.active["C2"].number_format = "0.0%"
    assert "alarm_high: 90% is a percentage" in load.error(book)
    assert "scale: 10% is a percentage" in load.error("name,address,scale\nA,40001,10%\n")


def test_a_scan_rate_of_0_is_the_stations(load):
    load("Tag Name,Address,Respect Data Type,Scan Rate\nA,40001,1,0\nB,40002,1,250\n")
    assert [tag.poll for tag in load.tags.values()] == [None, 0.25]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("name: Pump #1", 'write "Pump #1" with its quotes'),
        ("name: A\n  alarm:\n    high: 5\n    message: Tank #2 is full", "message is only 'Tank'"),
        ("name: A\n  range: [-50, 100]", "its type is unsigned"),
        ("name: A\n  alarm: {low: -10}", "its alarm at -10 can never begin"),
        ("name: A\n  type: int16\n  scale: 0.01\n  alarm: {high: 400}", "never above 327.67"),
        ("name: A\n  invalid: [32,767]", "taken for the values 32 and 767"),
        ("name: A   # the pump", None),
        ("name: 'Pump #1'", None),
        ("name: A\n  invalid: [32, 767]", None),
        ("name: A\n  invalid: [0,999,32767]", None),
        ("name: A\n  offset: -50\n  range: [-50, 100]\n  alarm: {low: -10}", None),
    ],
)
def test_doubtful_yaml_gets_a_warning(load, keys, words):
    load.station(f"tags:\n- address: 1\n  {keys}\n")
    assert [words in each for each in load.warnings] == [True] * bool(words)


def test_a_comment_that_cuts_braces_is_named(load):
    with pytest.raises(ConfigError, match="a # starts a comment"):
        load.station("tags:\n- {name: Pump #1, address: 1}\n- {name: B, address: 2}\n")


def test_the_schema_knows_the_keys():
    def file(keys):
        station = {"name": "M", "station": 1, "tag_files": [yaml.safe_load(f"{{path: a, {keys}}}")]}
        return {"lines": [{"port": "COM1", "stations": [station]}]}

    jsonschema.validate(file(f"{COLUMNS}, table: input, counts_from: 0"), json_schema())
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(file("columns: {name: A, address: B, factor: C}"), json_schema())


def test_a_scale_in_the_unit_gets_a_warning_or_is_taken(load):
    table = "N;A;Unit\nVolts;40001;0,1V\nPower;40002;10 W\nSpeed;40003;1/min\nAmps;40004;1A\n"
    load(table, "columns: {name: N, address: A, unit: Unit}")
    assert [each[:32] for each in load.warnings] == [
        f"map.csv:{n}: the unit begins with " for n in (2, 3)
    ]
    _, _, *entry = load.error(table.replace("N;A", "Label;Reg")).splitlines()
    found = load.entry(table.replace("N;A", "Label;Reg"), textwrap.dedent("\n".join(entry)))
    assert [each[7:] for each in found.values()] == [
        "uint16 * 0.1",
        "uint16 * 10",
        "uint16",
        "uint16",
    ]
    assert ([tag.unit for tag in load.tags.values()], load.warnings) == (
        ["V", "W", "1/min", "A"],
        [],
    )


@pytest.mark.parametrize(
    ("table", "more", "words"),
    [
        ("Transform\nA,40001,scale(0.1)", "", "no value is scaled"),
        ("Signed\nA,40001,yes", "", "every register is a uint16"),
        ("deviceId\nA,40001,1\nB,40001,2", "", "all rows are read from this one station"),
        ("T\nA,40001,F32\nB,40003,N/A", ", type: T", "this row has no type"),
        ("T\nA,40001,U32\nB,40002,U32", ", type: T", "B begins inside A"),
        ("T\nA,40001,int8", ", type: T", "int8 is taken for the low byte"),
        ("isScale\nA,40001,true", "", None),
    ],
)
def test_what_columns_may_misread_gets_a_warning(load, table, more, words):
    load(f"name,address,{table}\n", f"columns: {{name: name, address: address{more}}}")
    assert [words in each for each in load.warnings] == [True] * bool(words)


@pytest.mark.parametrize(
    ("table", "has", "lacks"),
    [
        (
            "Name,Address,Function\nP,33057,4",
            "first digit of 33057 is taken for its table",
            "CHOOSE",
        ),
        ("Name,Register,Offset\nA,1,0\nB,2,1", "Add Offset as offset only if", "offset: Offset"),
        ("Name,Address (hex)\nA,0010", "address_base: 16", "ignored"),
        (
            "Name,Address,Word Order,Bytes\nA,40001,HL,4",
            "no value: Word Order, Bytes",
            "word_order",
        ),
    ],
)
def test_the_entry_to_paste_says_what_it_assumes(load, table, has, lacks):
    entry = load.error(f"{table}\n").split("\n", 2)[2]
    assert has in entry and lacks not in entry


def test_a_mistake_in_many_rows_is_shown_once(load):
    rows = "".join(f"T{n},{40001 + n},floatbe\n" for n in range(85))
    (mistake,) = load.error(f"name,address,type\n{rows}").splitlines()
    assert mistake.endswith("(also on lines 3, 4, 5, 6, 7 and 79 more)")
