from pathlib import Path

from opcua_bridge.config.fields import listed
from opcua_bridge.config.problems import Problems, Unreadable
from opcua_bridge.config.schema import FileKeys, validate
from opcua_bridge.config.sections.lines import LineReader
from opcua_bridge.config.sections.mqtt import read_mqtt
from opcua_bridge.config.sections.servers import read_server, read_web
from opcua_bridge.config.sections.stations import StationReader
from opcua_bridge.config.settings import Config
from opcua_bridge.config.text import decode, read_bytes
from opcua_bridge.config.tree import Section, parse_yaml

_SMALLEST = """\
the file needs `lines`, as in
    lines:
      - port: /dev/ttyUSB0
        stations:
          - {name: Press1, station: 1}"""


def load_config(path: Path) -> Config:
    """Raises ConfigError, with every mistake in the file and its tag tables."""
    problems, folder = Problems(), path.parent
    try:
        how = "make its first line `# encoding: NAME`"
        file = parse_yaml(
            decode(read_bytes(path), str(path), problems, None, how), str(path), problems
        )
        if not isinstance(file, Section):
            raise Unreadable(file.place, _SMALLEST)
    except Unreadable as error:
        problems.add(error.place, str(error))
        raise problems.error() from None
    validate(FileKeys, file, problems, nested=("server", "web", "lines", "mqtt"))
    if not file.get("lines"):
        problems.add(file.at("lines"), _SMALLEST)
    stations = StationReader(folder, problems)
    reader = LineReader(stations, problems)
    lines = reader.read(listed(file.get("lines")))
    server, users = read_server(file, folder, reader.catalogs, problems)
    web = read_web(file, folder, server, users, problems)
    mqtt = read_mqtt(file, folder, reader.catalogs, problems)
    if problems:
        raise problems.error([table.path for table in stations.tables])
    return Config(
        path,
        tuple(stations.tables),
        server,
        users,
        web,
        lines,
        reader.catalogs,
        mqtt,
        tuple(problems.warnings),
    )
