"""A Modbus TCP gateway in front of simulated devices."""

from collections.abc import Callable

from opcua_bridge.protocols import modbus, modbus_tcp
from opcua_bridge.protocols.messages import Refusal, Reply
from opcua_bridge.simulator.bus import Bus


class Gateway:
    def __init__(self, bus: Bus) -> None:
        self.baudrate = bus.baudrate
        self.output: Callable[[bytes], None] = lambda data: None
        self._bus = bus
        self._begun = b""

    def receive(self, data: bytes) -> None:
        try:
            frames, self._begun = modbus_tcp.split(self._begun + data)
        except ValueError:
            frames, self._begun = [], b""
        for frame in frames:
            self._serve(frame)

    def _serve(self, frame: bytes) -> None:
        transaction, _, _, unit = modbus_tcp.HEADER.unpack_from(frame)
        pdu = frame[modbus_tcp.HEADER.size :]

        def wrap(reply: Reply) -> bytes:
            return modbus_tcp.wrap(transaction, unit, modbus.encode(reply))

        request = modbus.request(unit, pdu) if modbus.size_as_request(pdu) == len(pdu) else None
        if request and unit in self._bus.devices:
            self._bus.output = self.output
            self._bus.serve(request, wrap)
        else:
            self.output(wrap(Refusal(unit, "0B" if request else "01", pdu[0])))
