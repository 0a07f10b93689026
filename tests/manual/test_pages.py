import re
from pathlib import Path

from opcua_bridge.config import load_config, schema

ROOT = Path(__file__).parents[2]
PAGES = {page: page.read_text("utf-8") for page in (ROOT / "README.md", *ROOT.glob("docs/*.md"))}


def test_every_yaml_block_loads(tmp_path):
    blocks = re.findall(r"(?s)```yaml\n(.*?)```", "".join(PAGES.values()))
    smallest = (ROOT / "config" / "1-smallest.yaml").read_text("utf-8")
    (tmp_path / "press1.csv").write_text("name,address\nFromTable,1\n")
    (vendors_map,) = re.findall(r"(?s)```csv\n(.*?)```", PAGES[ROOT / "docs" / "how-to.md"])
    (tmp_path / "map.csv").write_text(vendors_map)
    assert len(blocks) > 5
    for block in blocks:
        (tmp_path / "plant.yaml").write_text(block + smallest * ("lines:" not in block), "utf-8")
        load_config(tmp_path / "plant.yaml")


def test_every_key_is_explained():
    names = "configuration", "templates", "tables", "alarms", "mqtt"
    words = re.findall(r"`(\w+)`", "".join(PAGES[ROOT / "docs" / f"{n}.md"] for n in names))
    sections = *schema.Keys.__subclasses__(), schema.StationKeys
    keys = {key for section in sections for key in section.model_fields}
    assert len(keys) > 50
    assert keys - set(words) == set()


def anchors(text):
    titles = re.findall(r"(?m)^#+ (.*)", text)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_every_link_leads_somewhere():
    for page, text in PAGES.items():
        for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
            target = (page.parent / path).resolve() if path else page
            assert target.exists(), (page.name, path)
            assert not anchor or anchor in anchors(PAGES[target]), (page.name, path, anchor)
