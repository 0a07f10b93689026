"""Ranges of stations and templates mean just what the same plant means when it is written out."""

import re

import jsonschema
import pytest
import yaml

from opcua_bridge.config import ConfigError, load_config
from opcua_bridge.config.schema import json_schema

OVEN = """\
templates:
  Oven:
    poll_ms: 500
    tags:
      - {name: Zone1.Heat, address: D0010, type: int16, scale: 0.1, alarm: {high: 800, low: 5}}
      - {name: Mode, address: D0011}
"""


@pytest.fixture
def load(tmp_path):
    def load(templates, *stations, line=""):
        """With OVEN, the first station is on line 10."""
        entries = "".join(f"      - {{{each}}}\n" for each in stations)
        text = f"{templates}lines:\n  - port: COM1\n{line}    stations:\n{entries}"
        (tmp_path / "plant.yaml").write_text(text, "utf-8")
        return load_config(tmp_path / "plant.yaml")

    return load


@pytest.fixture
def mistakes(load):
    def mistakes(*arguments, **options):
        with pytest.raises(ConfigError) as error:
            load(*arguments, **options)
        return re.sub(r"(?m)^\S*[/\\]", "", str(error.value)).splitlines()

    return mistakes


def numbers(config):
    return {station.name: station.number for station in config.lines[0].stations}


@pytest.mark.parametrize(
    ("written", "wanted"),
    [
        ("1-3", [1, 2, 3]),
        ("1 ~ 3", [1, 2, 3]),
        ("01..03", [1, 2, 3]),
        ("１－３", [1, 2, 3]),
        ("[7]", [7]),
        ("[9, 2-3]", [9, 2, 3]),
        ("'1, 4-5'", [1, 4, 5]),
    ],
)
def test_each_station_of_a_range_is_named_after_its_number(load, written, wanted):
    config = load("", f"name: Oven, station: {written}")
    assert numbers(config) == {f"Oven{number}": number for number in wanted}


@pytest.mark.parametrize(
    ("written", "words"),
    [
        ("5-2", "runs backwards"),
        ("[1, 1-3]", "has the number 1 twice"),
        ("1-999999999", "from 0 to 255"),
        ("90-120", "model top has station numbers 0 to 99"),
        ("[]", "a range such as 1-20"),
        ("1-", "has no value"),
        ("-1", "from 0 to 255"),
        ("[[1]]", "single value"),
    ],
)
def test_a_wrong_range_is_one_mistake(mistakes, written, words):
    (mistake,) = mistakes("", f"name: Oven, station: {written}")
    assert words in mistake


def test_ranges_that_overlap_are_reported_once(mistakes):
    assert mistakes("", "name: A, station: 1-20", "name: A, station: 11-30") == [
        "plant.yaml:5: the name A11 is already used on line 4",
        "plant.yaml:5: station number 11 is already used on line 4",
    ]


def test_a_template_gives_what_is_written_out(load):
    keys = yaml.safe_dump(yaml.safe_load(OVEN)["templates"]["Oven"], default_flow_style=True)
    written_out = load("", f"name: Oven2, station: 2, {' '.join(keys.split())[1:-1]}")
    config = load(OVEN, "name: Oven, station: 1-3, template: ｏven")
    assert config.lines[0].stations[1] == written_out.lines[0].stations[0]
    assert config.catalogs["Oven2"].tags == written_out.catalogs["Oven2"].tags
    assert (config.catalogs["Oven2"].poll, config.catalogs["Oven2"].template) == (0.5, "Oven")


def test_a_station_changes_only_what_it_states(load):
    tags = "tags: [{name: Extra, address: 5}, {name: Zone1.Heat, alarm: {high: 900}, unit: K}]"
    config = load(
        OVEN,
        f"name: Kiln, station: 21, template: Oven, poll_ms: 50, {tags}",
        "name: Oven, station: 1, template: Oven",
        "name: Cold, station: 2, template: Oven, tags: [{name: Zone1.Heat, alarm: off}]",
    )
    kiln, oven, cold = config.catalogs.values()
    assert (list(kiln.tags), kiln.poll) == (["Zone1.Heat", "Mode", "Extra"], 0.05)
    heat = kiln.tags["Zone1.Heat"]
    assert (str(heat.codec), heat.unit) == ("int16 * 0.1", "K")
    assert dict(heat.alarm.limits) == {"High": 900, "Low": 5}
    assert dict(oven.tags["Zone1.Heat"].alarm.limits) == {"High": 800, "Low": 5}
    assert (cold.alarms, list(config.templates["Oven"].tags)) == ({}, ["Zone1.Heat", "Mode"])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("name: Mode, address: 12", "keeps its address, D0011"),
        ("name: Zone1.Heat, type: uint16", "keeps its `type`"),
        ("name: Mode, count: 2", "keeps its `type`"),
        ("name: Mode, scale: 2", "give the template's tag `scale: 1`"),
        ("name: Zone1.Haet, unit: K", "has no tag Zone1.Haet; did you mean Zone1.Heat?"),
        ("name: Other", "a new tag needs `address`"),
    ],
)
def test_a_templates_tag_keeps_its_address_and_type(mistakes, change, words):
    (mistake,) = mistakes(OVEN, f"name: Kiln, station: 1-9, template: Oven, tags: [{{{change}}}]")
    assert mistake.startswith("plant.yaml:10: ") and words in mistake


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("poll_ms: 500", "pol_ms: 500", 3, "not a key of a template; did you mean poll_ms?"),
        ("poll_ms: 500", "poll_ms: 1", 3, "from 10 to"),
        ("poll_ms: 500", "model: tpo", 3, "did you mean top?"),
        ("poll_ms: 500", "name: Oven", 3, "each station gives its own"),
        ("poll_ms: 500", "template: Oven", 3, "cannot use another template"),
        ("poll_ms: 500", "firmware: new", 3, "not for a station of model top"),
        ("poll_ms: 500", "tag_files: [none.csv]", 3, "cannot be read"),
        ("type: int16", "type: int17", 5, "is not known"),
        ("D0011", "D99999", 6, "D99999"),
        ("name: Mode", "name: Zone1", 6, "is a folder"),
    ],
)
@pytest.mark.parametrize("is_used", [True, False])
def test_a_templates_mistake_is_reported_once(mistakes, old, new, line, words, is_used):
    users = [
        "name: Oven, station: 1-20, template: Oven",
        "name: Kiln, station: 21, template: Oven, tags: [{name: Zone1.Heat, unit: K}]",
        "name: Dryer, station: 22, template: Oven, on_failure: hold",
    ]
    (mistake,) = mistakes(OVEN.replace(old, new), *(users if is_used else ["name: A, station: 1"]))
    assert mistake.startswith(f"plant.yaml:{line}: ") and words in mistake


@pytest.mark.parametrize(
    ("templates", "station", "words"),
    [
        (OVEN, "name: A, template: Ovne", "there is no template 'Ovne'; did you mean Oven?"),
        ("", "name: A, template: Oven", "add it under `templates`"),
        (OVEN, "name: OvenType", "is the type of a template"),
        ("templates: {M: {model: mt4}}\n", "name: A, template: M, model: top", "not the kind"),
        ("templates: [Oven]\n", "name: A", "takes a name for each"),
        ("templates: {A.B: {}}\n", "name: A", "has a dot"),
        ("templates: {T: map.csv}\n", "name: A, template: T", "write {tag_files: [map.csv]}"),
        ("templates: {T: none.yaml}\n", "name: A, template: T", "none.yaml cannot be read"),
        ("templates: {T: }\n", "name: A, template: T", "a template is a set of `key: value`"),
    ],
)
def test_other_mistakes(mistakes, templates, station, words):
    (mistake,) = mistakes(templates, f"station: 1, {station}")
    assert words in mistake


def test_a_templates_file_has_its_tables_beside_it(load, tmp_path):
    (tmp_path / "devices").mkdir()
    (tmp_path / "devices" / "meter.yaml").write_text("tag_files: [meter.csv]\n", "utf-16")
    (tmp_path / "devices" / "meter.csv").write_text("name,address,type\nVolts,30001,float\n")
    config = load(
        "templates: {Meter: devices/meter.yaml}\n",
        "name: M, station: 1-2, template: Meter, model: modbus, order: CDAB",
        "name: N, station: 3, template: Meter, model: modbus, tags: [{name: Volts, unit: V}]",
    )
    volts = [catalog.tags["Volts"] for catalog in config.catalogs.values()]
    assert [(each.codec.order, each.unit) for each in volts] == [("CDAB", None)] * 2 + [
        ("ABCD", "V")
    ]
    assert [path.name for path in config.files] == ["plant.yaml", "meter.yaml", "meter.csv"]
    assert config.templates["Meter"].ua_type == "ModbusDeviceType"


@pytest.mark.parametrize(
    ("tags", "lines", "words"), [(1, 21, "2,000 stations"), (501, 20, "1,000,000 tags")]
)
def test_what_expands_too_far_is_refused_before_it_is_made(
    tmp_path, monkeypatch, tags, lines, words
):
    monkeypatch.setattr("opcua_bridge.config.sections.stations.read_catalog", None)
    file = {
        "templates": {"T": {"tags": [{"name": f"T{n}", "address": n} for n in range(tags)]}},
        "lines": [
            {
                "port": f"COM{n}",
                "stations": [{"name": f"L{n}_", "station": "0-99", "template": "T"}],
            }
            for n in range(lines)
        ],
    }
    (tmp_path / "plant.yaml").write_text(yaml.safe_dump(file))
    with pytest.raises(ConfigError, match=f"more than the limit of {words}"):
        load_config(tmp_path / "plant.yaml")


def test_a_range_with_its_own_tags_counts_too(mistakes, monkeypatch):
    monkeypatch.setattr("opcua_bridge.config.sections.expansion.MAX_TAGS", 99)
    (mistake,) = mistakes("", "name: A, station: 0-99, tags: [{name: T, address: 1}]")
    assert "more than the limit of 99 tags" in mistake


def test_the_schema_knows_templates_and_ranges():
    def file(**station):
        station = {"name": "Oven", "station": "1-20", "tags": [{"name": "Mode"}], **station}
        return yaml.safe_load(OVEN) | {"lines": [{"port": "COM1", "stations": [station]}]}

    jsonschema.validate(file(template="Oven"), json_schema())
    jsonschema.validate(file(template="Oven", station=[1, "3-5"]), json_schema())
    with pytest.raises(jsonschema.ValidationError, match="'address' is a required"):
        jsonschema.validate(file(), json_schema())


@pytest.mark.parametrize("own", ["own.csv", "map.csv"])
def test_a_stations_read_only_table_closes_the_templates_tags(load, tmp_path, own):
    (tmp_path / "map.csv").write_text("name,address,access\nSetpoint,1,rw\n")
    (tmp_path / "own.csv").write_text("name,address\nSetpoint,1\n")
    station = f"name: A, station: 1, template: T, tag_files: [{{path: {own}, access: ro}}]"
    config = load("templates: {T: {tag_files: [map.csv]}}\n", station)
    assert config.templates["T"].tags["Setpoint"].writable
    assert not config.catalogs["A"].tags["Setpoint"].writable


def test_tags_change_the_rows_of_the_tables_beside_them(load, tmp_path):
    (tmp_path / "map.csv").write_text("name,address,unit\nHeat,1,K\nFan,2,\n")
    keys = "tag_files: [map.csv], tags: [{name: Heat, history: true}]"
    config = load(
        f"templates: {{T: {{{keys}}}}}\n",
        "name: A, station: 1, template: T",
        f"name: B, station: 2, {keys}",
    )
    for catalog in config.catalogs.values():
        assert [(tag.unit, tag.history) for tag in catalog.tags.values()] == [
            ("K", True),
            (None, False),
        ]


def test_a_station_can_switch_off_one_limit(load):
    config = load(
        OVEN, "name: A, station: 1, template: Oven, tags: [{name: Zone1.Heat, alarm: {low: off}}]"
    )
    assert config.catalogs["A"].tags["Zone1.Heat"].alarm.limits == (("High", 800),)


def test_a_table_that_is_missing_is_the_only_mistake(mistakes):
    station = "name: A, station: 1, template: T, tags: [{name: Heat, unit: K}]"
    (mistake,) = mistakes("templates: {T: {tag_files: [none.csv]}}\n", station)
    assert "cannot be read" in mistake
