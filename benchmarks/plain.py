"""The plain script: what an engineer would write in an afternoon, on stock asyncua.

Usage: plain.py STATIONS WORD,WORD,... PORT...   With no port, it only serves its variables.
"""

import asyncio
import sys
import time

import serial_asyncio
from asyncua import Server, ua
from asyncua.common.callback import CallbackType

from benchmarks.bare import frame

# As a careful author would, it leaves a silent station alone for longer each time. It stops
# doubling where the bridge does, so that both see a return about as soon.
FIRST_REST = 1.0
LONGEST_REST = 5.0


class Line:
    def __init__(self, reader, writer):
        self.reader, self.writer, self.lock = reader, writer, asyncio.Lock()

    async def ask(self, station, command, size):
        async with self.lock:
            self.writer.write(frame(station, command))
            reply = await asyncio.wait_for(self.reader.readexactly(size), 1)
            if reply.find(b"\x04") == size - 3:
                return reply
            while True:  # a late reply has put us out of step: drop input until it times out
                await asyncio.wait_for(self.reader.read(4096), 0.1)


async def poll(server, line, stations, words):
    blocks = {}
    for word in words:
        blocks.setdefault(word // 64, []).append(word)
    rests = dict.fromkeys(stations, 0.0)
    due_at = dict.fromkeys(stations, 0.0)
    while True:
        await asyncio.sleep(min(due_at.values()) - time.monotonic())
        for number, name in stations.items():
            if time.monotonic() < due_at[number]:
                continue
            for block in blocks.values():
                start, count = block[0], block[-1] - block[0] + 1
                try:
                    reply = await line.ask(number, f"R{start:04}{count:02X}", 7 + 4 * count)
                except TimeoutError:
                    reply = None
                for word in block:
                    value = ua.DataValue(
                        StatusCode=ua.StatusCode(ua.StatusCodes.BadNoCommunication)
                    )
                    if reply:
                        digits = reply[4 + 4 * (word - start) :][:4]
                        value = ua.DataValue(ua.Variant(int(digits, 16), ua.VariantType.UInt16))
                    await server.write_attribute_value(ua.NodeId(f"{name}.D{word:04}", 2), value)
                if not reply:
                    rests[number] = min(max(FIRST_REST, 2 * rests[number]), LONGEST_REST)
                    due_at[number] = time.monotonic() + rests[number]
                    break
                rests[number] = 0.0


async def main(stations, words, *ports):
    words = [int(word) for word in words.split(",")]
    server = Server()
    await server.init()
    server.set_endpoint("opc.tcp://127.0.0.1:0")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    await server.register_namespace("plain")
    names = [{n: f"L{i}S{n}" for n in range(1, int(stations) + 1)} for i in range(len(ports) or 1)]
    for name in (name for line in names for name in line.values()):
        folder = await server.nodes.objects.add_folder(ua.NodeId(name, 2), name)
        for word in words:
            node_id = ua.NodeId(f"{name}.D{word:04}", 2)
            variable = await folder.add_variable(node_id, f"D{word:04}", 0, ua.VariantType.UInt16)
            await variable.set_writable()
    lines = [
        Line(*await serial_asyncio.open_serial_connection(url=p, baudrate=115200)) for p in ports
    ]

    async def forward(event, _):
        for value in event.request_params.NodesToWrite if event.is_external else ():
            await lines[0].ask(
                1, f"W{value.NodeId.Identifier[-4:]}01{value.Value.Value.Value:04X}", 7
            )

    server.subscribe_server_callback(CallbackType.PreWrite, forward)
    async with server:
        print(f"opc.tcp://127.0.0.1:{server.bserver.port}", flush=True)
        polls = (poll(server, line, each, words) for line, each in zip(lines, names, strict=False))
        await asyncio.gather(*polls, asyncio.Event().wait())


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
