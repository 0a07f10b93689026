"""Coverage-guided fuzzing of the parsers that we wrote.

Usage: python -m benchmarks.fuzz SECONDS [TARGET]. A finding is left in the temporary folder.
"""

import contextlib
import functools
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["opcua_bridge"]):
    from opcua_bridge.commissioning.recipe import read_recipe
    from opcua_bridge.config import ConfigError, load_config
    from opcua_bridge.devices.modbus_addresses import ModbusAddresses
    from opcua_bridge.devices.top import PanelAddresses
    from opcua_bridge.model.errors import InputError
    from opcua_bridge.mqtt import primary_host, protobuf
    from opcua_bridge.protocols import m2i, modbus_ascii, modbus_rtu, modbus_tcp
    from opcua_bridge.protocols.messages import Data, Garbled, Noise, Read, Refusal, Write

EXAMPLES = Path(__file__).parents[1] / "config"
KEPWARE = (
    b"Tag Name,Address,Data Type,Client Access,Scan Rate,Scaling,Raw Low,Raw High,Scaled Low,"
    b"Scaled High,Negate Value\nA,D1 [4],Word Array,RO,100,Linear,0,9,0,1,1\nB,D3.16H,String,R/W\n"
)
RECIPE_PLANT = """
lines:
  - port: x
    stations:
      - name: P
        station: 1
        writable: [0-9]
        tags:
          - {name: F, address: 10, type: float32, scale: 0.1, access: rw}
          - {name: T, address: 20, type: string, length: 5, count: 2, access: rw}
          - {name: B, address: 30.01, states: {0: Low, 1: High}, access: rw}
          - {name: N, address: 40, type: bcd32, range: [0, 99], access: rw}
"""
RECIPES = [
    b'[{"name": "P.D1", "value": 7, "unit": null, "quality": "Good"}, {"name": "F", "value": 1e3}]',
    b'[{"name": "T", "value": ["a", "b"]}, {"name": "B", "value": true}]',
    b'[{"name": "T", "value": "a, b"}, {"name": "N", "value": "0x10"}]',
]
MEANINGS = (
    b"name,address,type,width,states,invalid,clamp,low,high,alarm_when,alarm_high,alarm_deadband\n"
    b"A,D1.04,,4,0=Off; 1=On; 0x5=Fault,,,,,Fault,,\nB,D2,int16,,,32767,both,0,9,,5,1\n"
)


def _frames(protocol, data):
    """However the bytes are split, the messages are the same, and each one encodes back."""

    def decode(*pieces):
        decoder = protocol.decoder()
        found = [m for piece in pieces for m, _ in decoder.feed(piece)]
        return [each for each in found if not isinstance(each, Noise | Garbled)]

    messages = decode(data)
    assert messages == decode(*(data[at : at + 3] for at in range(0, len(data), 3)))
    for message in messages:
        assert decode(protocol.encode(message)) == [message]


def fuzz_m2i(data, folder):
    _frames(m2i, data)
    _frames(m2i, data + b"\x04%02X" % ((sum(data[1:]) + 4) % 256))


def fuzz_modbus(data, folder):
    """No bytes break a decoder, and each frame that it finds is what its message encodes to."""
    for protocol, stream in ((modbus_rtu, data + modbus_rtu.crc(data)), (modbus_tcp, data)):
        decoder = protocol.decoder()
        decoder.sent(request := Read(1, 0, 2, 4), protocol.encode(request))
        for piece in (stream[:3], stream[3:]):
            for message, raw in decoder.feed(piece):
                if isinstance(message, Data | Read | Refusal):
                    assert protocol.encode(message)[2:] == raw[2:]


def fuzz_modbus_ascii(data, folder):
    """The second stream has a right LRC, so that the PDU's decoding is reached."""
    digits = (data + modbus_ascii.lrc(data)).hex().encode()
    for stream in (data, b":" + digits + b"\r\n"):
        whole = _ascii_messages(stream)
        assert whole == _ascii_messages(*(stream[at : at + 3] for at in range(0, len(stream), 3)))
        for message, raw in whole:
            if isinstance(message, Data | Read | Refusal):
                assert modbus_ascii.encode(message) == raw.upper()


def _ascii_messages(*pieces):
    decoder = modbus_ascii.decoder()
    request = Read(1, 0, 2, 4)
    decoder.sent(request, modbus_ascii.encode(request))
    found = [each for piece in pieces for each in decoder.feed(piece)]
    return [(message, raw) for message, raw in found if not isinstance(message, Noise)]


def fuzz_address(data, folder):
    for addresses in (PanelAddresses(10_000), ModbusAddresses()):
        try:
            first, last = addresses.parse_range(data.decode(errors="replace"))
        except ValueError:
            continue
        assert addresses.parse(addresses.name(first)) == first <= last


def fuzz_config(data, folder):
    (folder / "fuzzed.yaml").write_bytes(data)
    with contextlib.suppress(ConfigError):
        load_config(folder / "fuzzed.yaml")


def fuzz_table(data, folder):
    (folder / "mixer1.csv").write_bytes(data)
    fuzz_config(
        b"lines: [{port: x, stations: [{name: P, station: 1, tag_files: mixer1.csv}]}]", folder
    )


@functools.cache
def _plant_for_recipes(folder):
    (folder / "plant.yaml").write_text(RECIPE_PLANT)
    return load_config(folder / "plant.yaml")


def fuzz_recipe(data, folder):
    (folder / "recipe.json").write_bytes(data)
    with contextlib.suppress(InputError):
        for write in read_recipe(_plant_for_recipes(folder), folder / "recipe.json"):
            assert write.tag.writable
            assert all(0 <= word <= 0xFFFF for word in write.change.words), write.shown


def fuzz_sparkplug(data, folder):
    assert not protobuf.asks_rebirth(data) or protobuf.REBIRTH.encode() in data
    primary_host.host_state(data)


TARGETS = {
    "m2i": (
        fuzz_m2i,
        [m2i.encode(m) for m in (Read(1, 2, 3), Write(1, 2, (3,)), Data(1, (2,)), Refusal(1, "2"))],
    ),
    "modbus": (
        fuzz_modbus,
        [modbus_rtu.encode(m) for m in (Read(1, 0, 4, 4), Data(1, (2, 3), 4), Refusal(1, "02", 1))]
        + [modbus_tcp.wrap(1, 1, b"\4\4abcd")],
    ),
    "modbus_ascii": (
        fuzz_modbus_ascii,
        [
            modbus_ascii.encode(m)
            for m in (Read(1, 0, 2, 4), Data(1, (2, 3), 4), Refusal(1, "02", 1))
        ]
        + [b"\1\4\4abcd", b"\1\x10\0\1\0\1\2ab"],
    ),
    "address": (
        fuzz_address,
        [b"D0100.03-SYS101.2", b"5~9", b"40001.03-holding:0x10.4", b"C1-00016"],
    ),
    "config": (fuzz_config, [path.read_bytes() for path in EXAMPLES.glob("*.yaml")]),
    "table": (fuzz_table, [(EXAMPLES / "mixer1.csv").read_bytes(), KEPWARE, MEANINGS]),
    "recipe": (fuzz_recipe, RECIPES),
    "sparkplug": (
        fuzz_sparkplug,
        [
            protobuf.payload(1, [protobuf.metric(protobuf.REBIRTH, "Boolean", True, 1)], None),
            b'{"online": true, "timestamp": 1668114759262}',
        ],
    ),
}


def fuzz_all(seconds):
    """Each target gets a process of its own, since atheris ends the one that it runs in."""
    findings = []
    for name in TARGETS:
        folder = tempfile.mkdtemp(prefix=f"fuzz-{name}-")
        run = subprocess.run([sys.executable, "-m", __spec__.name, seconds, name, folder])
        if run.returncode:
            findings.append(f"{name} failed. Its input is in {folder}.")
        else:
            shutil.rmtree(folder)
    print("\n".join(findings) or "Nothing was found.")
    sys.exit(bool(findings))


def main(seconds, name=None, folder=None):
    if name is None:
        fuzz_all(seconds)
    target, seeds = TARGETS[name]
    folder = Path(folder or tempfile.mkdtemp(prefix=f"fuzz-{name}-"))
    shutil.copy(EXAMPLES / "mixer1.csv", folder)
    (corpus := folder / "corpus").mkdir()
    for index, seed in enumerate(seeds):
        (corpus / str(index)).write_bytes(seed)
    options = (
        f"-max_total_time={seconds}",
        "-timeout=10",
        "-rss_limit_mb=1000",
        "-verbosity=0",
        "-print_final_stats=1",
    )
    atheris.Setup(
        [name, str(corpus), f"-artifact_prefix={folder}/", *options],
        lambda data: target(data, folder),
    )
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
