import datetime
import re

import openpyxl
import pytest

from opcua_bridge.config import ConfigError, load_config

ROWS = [
    ["name", "address", "type", "scale", "unit", "range", "access", "description"],
    ["Oven.온도", "D0010", "int16", "0.1", "°C", "-20..400.5", "", "Zone 1, top; left"],
    ["Run", "100.03", "bool", "", "", "", "RW", ""],
    ["Count", "200", "", "", "", "", "", ""],
]
KEPWARE = (
    "Tag Name,Address,Data Type,Respect Data Type,Client Access,Scan Rate,Scaling,Raw Low,Raw High,"
    "Scaled Low,Scaled High,Scaled Data Type,Clamp Low,Clamp High,Eng Units,Description,"
    "Negate Value\n"
)


@pytest.fixture
def table(tmp_path):
    def table(content, entry="tags.csv"):
        if isinstance(content, openpyxl.Workbook):
            content.save(tmp_path / "tags.xlsx")
        else:
            (tmp_path / "tags.csv").write_bytes(
                content if isinstance(content, bytes) else content.encode()
            )
        (tmp_path / "plant.yaml").write_text(
            f"lines: [{{port: x, stations: [{{name: P, station: 1, tag_files: [{entry}]}}]}}]"
        )
        return load_config(tmp_path / "plant.yaml").catalogs["P"].tags

    return table


def joined(rows, mark=","):
    return "".join(
        mark.join(f'"{c}"' if re.search("[,;]", c) else c for c in row) + "\r\n" for row in rows
    )


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


def test_a_clean_table(table):
    oven, run, count = table(joined(ROWS)).values()
    assert (oven.name, str(oven.codec), oven.unit, oven.range) == (
        "Oven.온도",
        "int16 * 0.1",
        "°C",
        (-20, 400.5),
    )
    assert (str(run.address), run.writable, str(count.codec)) == ("D0100.03", True, "uint16")


@pytest.mark.parametrize(
    "saved",
    [
        *(joined(ROWS).encode(encoding) for encoding in ("utf-8-sig", "utf-16", "cp949")),
        joined(ROWS, "\t"),
        re.sub(r"(?<=\d)\.(?=\d)", ",", joined(ROWS, ";")),
        "sep=;\n" + joined(ROWS, ";"),
        "Press 1 tags,,,\n\n" + joined([ROWS[0], [""] * 8, *ROWS[1:], [], ["# the end"]]),
        joined([[f" {title.upper()} " for title in ROWS[0]], *ROWS[1:]]),
        joined([["", *row[::-1], ""] for row in ROWS]),
        joined([["No.", *ROWS[0], "#Drawing"], *(["7", *row, "x"] for row in ROWS[1:]), ["8"]]),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(table, saved):
    assert table(saved) == table(joined(ROWS))


def test_a_workbook_with_addresses_that_excel_made_numbers(table):
    book = workbook(
        ["Tags"],
        [],
        ROWS[0],
        [*ROWS[1][:3], 0.1, *ROWS[1][4:]],
        ["Run", 100.03, *ROWS[2][2:]],
        ["Count", 200.0],
    )
    book.create_sheet("Notes", 0).append(["nothing here"])
    assert table(book, "tags.xlsx") == table(joined(ROWS))


def test_tags_on_two_sheets_need_the_sheet_named(table):
    book = workbook(["name", "address"], ["A", 1])
    book.copy_worksheet(book.active).title = "Other"
    with pytest.raises(ConfigError, match="sheets Sheet, Other"):
        table(book, "tags.xlsx")
    assert list(table(book, "{path: tags.xlsx, sheet: Other}")) == ["A"]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (
            "name,address\n\nA,100.1\n",
            r"tags.csv:3: .*Excel turns bit 100.10 into 100.1; write D0100.01 .* D0100.10",
        ),
        ("name;address\nA;100,1\n", "tags.csv:2: .*ambiguous"),
        (workbook(["name", "address"], ["A", 100.10]), "tags.xlsx:2: .*ambiguous"),
        (
            workbook(["name", "address"], ["A", datetime.date(2024, 1, 2)]),
            "tags.xlsx:2: .*Excel made it a date",
        ),
        ('name,address,scale\nA,1,"1,000"\n', "tags.csv:2: '1,000' could be 1000"),
        ("name,address,scale\nA,1,0,1\n", "tags.csv:2: '1' is under no heading"),
        ("name,address,scael\nA,1,2\n", "tags.csv:1: .*did you mean scale"),
        ("name,address\nA,1\nA,2\n", r"tags.csv:3: A is already a tag at \S*tags.csv:2"),
        ("name,address\nA,\n", "tags.csv:2: this tag needs `address`"),
        ('name,address,description\nA,1,"open\nB,2,x\n', "tags.csv:.*is not a table"),
        ("a,b\n1,2\n", "tags.csv:1: no header row"),
        (b"PK\x03\x04broken", "not a readable .xlsx"),
        (KEPWARE + "A,D0001,Date,1,RO,100\n", "tags.csv:2: Data Type 'Date' cannot be honoured"),
        (
            KEPWARE + "A,D0001,Word,1,RO,100,Square Root,0,1,0,1,Double,0,0\n",
            "Scaling 'Square Root'",
        ),
        (
            KEPWARE + "A,D0001,Word,1,RO,100,Linear,0,1,0,1,Double,0,1\n",
            "Clamp High cannot be honoured",
        ),
        (KEPWARE + "A,D0001,Word,1,RO,100,Linear,0,1,0,1,Short,0,0\n", "Scaled Data Type Short"),
        (KEPWARE + "A,D0001 [2][2],Word Array,1,RO,100\n", "two dimensions"),
        (KEPWARE + "A,D0001,String,1,RO,100\n", "needs its length"),
    ],
)
def test_a_mistake_names_its_file_and_row(table, content, expected):
    with pytest.raises(ConfigError, match=expected):
        table(content, "tags.xlsx" if isinstance(content, openpyxl.Workbook) else "tags.csv")


def test_a_prefix_or_two_digits_make_a_bit_certain(table):
    found = table("name,address\nA,D100.1\nB,100.10\nC,100.01\nD,100.3\n")
    assert [tag.address.bit for tag in found.values()] == [1, 10, 1, 3]


@pytest.mark.parametrize(
    "header", [KEPWARE, KEPWARE.replace("Eng ", "Engineering ").replace(",Negate Value", "")]
)
def test_kepwares_export_is_read_as_it_is(table, header):
    types = "Short Word Long DWord LLong QWord Float Double BCD LBCD".split()  # noqa: SIM905
    rows = [f'"T{name}","D0010",{name},1,R/W,250,,,,,,,,,,"",\n' for name in types]
    rows += [
        '"Group.Bit","D0100.03",Boolean,1,RO,100,,,,,,,,,,"A bit",\n',
        '"Text","D0300.16H",String,1,RO,100,,,,,,,,,,"",\n',
        '"List","D0990 [4]",Word Array,1,RO,100,,,,,,,,,,"",\n',
        '"Level","D0020",Word,1,RO,100,Linear,819.000000,4095.000000,0.000000,100.000000,Double,0,0,"%","",\n',
    ]
    tags = table(header + "".join(rows))
    expected = "int16 uint16 int32 uint32 int64 uint64 float32 float64 bcd16 bcd32 bool".split()  # noqa: SIM905
    assert [str(tag.codec) for tag in tags.values()][:-1] == [
        *expected,
        "string(16) utf-8 high_first",
        "uint16[4]",
    ]
    assert (tags["TWord"].writable, tags["TWord"].poll, tags["Group.Bit"].writable) == (
        True,
        0.25,
        False,
    )
    level = tags["Level"]
    assert [level.codec.decode((raw,))[0] for raw in (819, 2457, 4095)] == [0, 50, 100]
    assert (level.unit, level.range) == ("%", (0, 100))


def test_kepwares_negate_value_is_honoured(table):
    (tag,) = table(KEPWARE + "A,D0001,Word,1,RO,100,Linear,0,10,0,100,Double,0,0,,,1\n").values()
    assert (tag.codec.decode((5,))[0], tag.range) == (-50, (-100, 0))
