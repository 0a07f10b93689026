"""Each stated limit just past its edge, in a process with a cap on memory and CPU time."""

import zipfile

import pytest

from opcua_bridge.config import text, tree
from opcua_bridge.config.tables import cells, workbook
from tests.kit.command import CAPPED, command

FILE = "lines: [{port: x, stations: [{name: P, station: 1, %s}]}]\n"
BOMB = "a0: &a0 [x, x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{n}: &a{n} [{f'*a{n - 1}, ' * 10}]\n" for n in range(1, 12)
)


def zip_bomb(path):
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("x", "w") as part,
    ):
        for _ in range((workbook.MAX_UNPACKED >> 20) + 1):
            part.write(bytes(1 << 20))


CASES = {
    "size": (lambda: "#" * (text.MAX_BYTES + 1), None, "limit of 20 MB"),
    "depth": (lambda: "[" * (tree.MAX_DEPTH + 2), None, "nested deeper"),
    "great depth": (lambda: "[" * 1_000_000, None, " nest"),
    "aliases": (lambda: BOMB, None, "1,000,000 values"),
    "name": (lambda: FILE % f"tags: [{{name: {'n' * 201}, address: 1}}]", None, "limit of 200"),
    "text": (
        lambda: FILE % f"tags: [{{name: n, address: 1, description: {'d' * 1001}}}]",
        None,
        "limit of 1000",
    ),
    "exponent": (
        lambda: FILE % "tags: [{name: n, address: 1, scale: 1e999999999}]",
        None,
        "not a number",
    ),
    "states": (
        lambda: FILE % f"tags: [{{name: n, address: 1, states: {dict(enumerate(range(1001)))}}}]",
        None,
        "limit of 1000",
    ),
    "registers": (lambda: FILE % "model: modbus, words: [400001-465537]", None, "465537"),
    "rows": (
        None,
        lambda path: path.write_text("name,address\n" + "\n" * cells.MAX_ROWS),
        "200,000 rows",
    ),
    "columns": (
        None,
        lambda path: path.write_text("name,address" + "," * (cells.MAX_COLUMNS - 1) + "x\n"),
        "100 columns",
    ),
    "unpacked": (None, zip_bomb, "limit of 200 MB"),
}


@pytest.mark.parametrize("case", CASES)
async def test_past_a_limit_the_file_is_refused(case, tmp_path):
    config, table, expected = CASES[case]
    (tmp_path / "plant.yaml").write_text(config() if config else FILE % "tag_files: [tags]")
    if table:
        table(tmp_path / "tags")
    ended = await command("check", tmp_path / "plant.yaml", **CAPPED)
    assert ended.code == 2
    assert expected in ended.err
