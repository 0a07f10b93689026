"""The bare request loop: send, wait for the reply's bytes, and do nothing with them.

Usage: bare.py PORT STATION:ADDRESS:COUNT...
"""

import itertools
import sys

import serial


def frame(station, command):
    body = f"{station:02}{command}\x04".encode()
    return b"\x05" + body + b"%02X" % (sum(body) % 256)


def main(port, *blocks):
    numbers = [tuple(map(int, block.split(":"))) for block in blocks]
    reads = [
        (frame(s, f"R{address:04}{count:02X}"), 7 + 4 * count) for s, address, count in numbers
    ]
    with serial.Serial(port, 115200, timeout=1) as line:
        print("ready", flush=True)
        for request, size in itertools.cycle(reads):
            line.write(request)
            line.read(size)


if __name__ == "__main__":
    main(*sys.argv[1:])
