import datetime
import re

import openpyxl
import pytest
import xlsxwriter
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont
from openpyxl.styles import Font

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
        config = load_config(tmp_path / "plant.yaml")
        table.warnings, table.summary = "\n".join(config.warnings), str(config.tables[0])
        table.spelt = config.catalogs["P"].spelt
        return config.catalogs["P"].tags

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
    assert (table.spelt(run), run.writable, str(count.codec)) == ("D0100.03", True, "uint16")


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
        (
            'name,address,unit\nA,D1,"\nB,D2,"\nC,D3,\n',
            "tags.csv:2: unit: its quotes take in the row 'B,D2",
        ),
        ("name,address,unit\nA,D1,V\nB,D2,〃\n", "tags.csv:3: unit: write the value out"),
        ("name,address,scale,unit\nA,D1,2,5\n", "tags.csv:2: unit: 5 is a number"),
        ("name,address,scale,offset\nA,D1,2,5,\nB,D2,1,\n", "tags.csv:2: .*write 2.5"),
        ("name,address\n#REF!,D1\n", "tags.csv:2: name: #REF! is an error of Excel's"),
        ("name,address,unit\nA,D1,#N/A\n", "tags.csv:2: unit: #N/A is an error"),
        ("A,D0001\nname,address\nB,D2\n", "tags.csv:1: this tag is above the header"),
        ("name,tag,address\nA,B,1\n", "tags.csv:1: the column 'tag' repeats 'name'"),
        ("name,address,raw low,raw high\nA,1,0,4095\n", "tags.csv:2: .*until Scaling is Linear"),
        ("name,address,type\nA,1,uint8\n", "tags.csv:2: type: 'uint8' is not known; use one of"),
        ("name,address,type\nA,1,integer\n", "is not known; use one of"),
        ("name,address,access\nA,1,W\n", "tags.csv:2: access: 'W' is not known; use ro for"),
        ("name,address\nD0100,1\n", "tags.csv:2: .*has that NodeId"),
        (
            workbook(["name", "address", "scale"], ["A", "D1", "=100/4095"]),
            "tags.xlsx:2: scale: it is a formula whose result was never saved",
        ),
        (
            workbook(["name", "address"], [datetime.date(2024, 1, 2), "D1"]),
            "tags.xlsx:2: name: Excel made it a date",
        ),
        (
            workbook(
                ["name", "address", "scale"],
                ["A", "D1", CellRichText(TextBlock(InlineFont(strike=True), "1"), "10")],
            ),
            "tags.xlsx:2: scale: '110' is partly struck through",
        ),
        ("a,b\n1,2\n", "tags.csv:1: no header row"),
        (b"PK\x03\x04broken", "not a readable .xlsx"),
        (KEPWARE + "A,D0001,Date,1,RO,100\n", "tags.csv:2: type: 'Date' is not known"),
        (
            KEPWARE + "A,D0001,Word,1,RO,100,Square Root,0,1,0,1,Double,0,0\n",
            "Scaling 'Square Root'",
        ),
        (
            KEPWARE + "A,D0001 [2],Word Array,1,RO,100,Linear,0,1,0,1,Double,0,1\n",
            "clamping of an array",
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
    assert [tag.codec.first_bit for tag in found.values()] == [1, 10, 1, 3]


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


def test_a_merged_cell_counts_for_every_row_that_it_spans(table):
    book = workbook(
        ["Oven"], ROWS[0][:5], ["A", "D1", "int16", 0.1, "°C"], ["B", "D2"], [], ["C", "D3"]
    )
    for cells in ("A1:E1", "C3:C5", "D3:D4", "E3:E4"):
        book.active.merge_cells(cells)
    _, second, third = table(book, "tags.xlsx").values()
    assert (second.codec.decode((65486,))[0], second.unit, str(third.codec)) == (-5, "°C", "uint16")


def test_a_formula_counts_with_its_saved_result_but_not_with_a_scripts_zero(table, tmp_path):
    def written(**result):
        with xlsxwriter.Workbook(tmp_path / "tags.xlsx") as book:
            sheet = book.add_worksheet()
            sheet.write_row(0, 0, ["name", "address", "offset"])
            sheet.write_row(1, 0, ["A", "D1"])
            sheet.write_formula(1, 2, "=2+3", **result)
        return table("", "tags.xlsx")["A"]

    assert str(written(value=5).codec) == "uint16 * 1 +5"
    with pytest.raises(ConfigError, match="offset: it is a formula"):
        written()


def test_a_workbooks_formats_strikes_hidden_rows_and_other_sheets(table):
    book = workbook(["name", "address"], [7, 100], ["Ten", 100.1], ["Old", "D1"], ["Hidden", "D2"])
    sheet = book.active
    sheet["A2"].number_format = "000"
    sheet["B2"].number_format = sheet["B3"].number_format = "0.00"
    sheet["A4"].font, sheet.row_dimensions[5].hidden = Font(strike=True), True
    book.create_sheet("More").append(["Forgotten", "D0005"])
    found = {name: table.spelt(tag) for name, tag in table(book, "tags.xlsx").items()}
    assert found == {"007": "D0100.00", "Ten": "D0100.10", "Hidden": "D0002"}
    for warning in (":4: this row is struck through", ":5: this row is hidden", "the sheet More"):
        assert warning in table.warnings


@pytest.mark.parametrize(
    "content",
    [
        *(
            f"name,address,access\n{mark}Old,D0200,rw\n#1 Pump,D1\n"
            for mark in ("#", "# ", ";", "//")
        ),
        "address,name\n#200,Old\nD1,#1 Pump\n",
        "No.,name,address\n#1,Old,D200\n2,#1 Pump,D1\n",
        "No.,name,address\n#1,#Old,D200\n#2,#1 Pump,D1\n",
    ],
)
def test_a_row_that_is_commented_out_is_skipped_with_a_warning(table, content):
    assert list(table(content)) == ["#1 Pump"]
    assert re.fullmatch(
        r"\S*tags.csv:2: this row is commented out, so it is skipped", table.warnings
    )


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (b"name,address,#Scale\nA,1,0.1\n", "the column '#Scale' is commented out"),
        (b"name,address\n", "has a header, but no tags"),
        ("name,address\nポンプ運転,1\n".encode("cp932"), "was assumed"),
        ("name,address\nНасос,1\n".encode("cp1251"), "was assumed"),
    ],
)
def test_what_may_not_be_meant_gets_a_warning(table, content, warning):
    table(content)
    assert warning in table.warnings


def test_the_usual_names_of_types_and_access(table):
    types = {"INT": "int16", "DINT": "int32", "UINT": "uint16", "REAL": "float32", "WORD": "uint16"}
    types |= {"float": "float32", "LREAL": "float64", "DWORD": "uint32", "BIT": "bool"}
    rows = "".join(f"{name},D1{'.01' * (name == 'BIT')},{name}\n" for name in types)
    assert {n: str(tag.codec) for n, tag in table(f"name,address,type\n{rows}").items()} == types
    access = {"R": False, "Read Only": False, "R/W": True, "RW": True, "Read/Write": True}
    rows = "".join(f"{name},D1,{name}\n" for name in access)
    assert {n: tag.writable for n, tag in table(f"name,address,access\n{rows}").items()} == access


@pytest.mark.parametrize(
    "header",
    [
        "Tag Name,Address,Type,Scale,Unit,Description",
        "Tag,Address,Data Type,Scale,Units,Description",
        "Tag Name,Address,Data Type,Scale,Eng. Units,Description",
        "이름,주소,타입,배율,단위,설명",
    ],
)
def test_the_usual_headings(table, header):
    (tag,) = table(f"{header}\nA,D1,int16,0.1,°C,Oven\n").values()
    assert (str(tag.codec), tag.unit, tag.description) == ("int16 * 0.1", "°C", "Oven")


def test_a_name_is_free_wherever_no_node_id_collides(table):
    names = ["D100", "1201.A.Temp", "words", "WordsPerMinute"]
    assert list(table("name,address\n" + "".join(f"{name},1\n" for name in names))) == names


def test_a_table_says_how_many_tags_it_opens_and_can_be_kept_read_only(table):
    content = KEPWARE + "A,D0001,Word,1,R/W,100\nB,D0002,Word,1,RO,100\n"
    table(content)
    assert re.search("opens 1 of its 2 tags for writing.*access: ro", table.summary)
    assert not table(content, "{path: tags.csv, access: ro}")["A"].writable
