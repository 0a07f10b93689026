"""The audit trail's words for a write or an alarm's method, wherever it came from."""

import reprlib
from typing import NamedTuple, Protocol

from opcua_bridge.model.events import Written

LOG_NAME = "opcua_bridge.audit"
LONGEST_NODE_ID = 400

# Whoever writes chooses the value, so only this much of it goes into the log.
_BRIEF = reprlib.Repr()
_BRIEF.maxstring = 200
_BRIEF.maxlist = 64
_BRIEF.maxlevel = 1


class Acknowledgement(NamedTuple):
    """An attempt to acknowledge an alarm, with its outcome."""

    alarm: str
    event_id: bytes
    comment: str
    user: str
    peer: str
    status: str  # the name of an OPC UA status code


class Trail(Protocol):
    """It logs what a person has done, and tells the OPC UA clients that follow audit events."""

    def person_wrote(self, written: Written, *, accepted: bool) -> None:
        """History keeps only the writes that were `accepted` for a device."""

    def person_acknowledged(self, acknowledgement: Acknowledgement) -> None: ...


def node_id_of(name: str) -> str:
    return f"ns=2;s={name}"[:LONGEST_NODE_ID]


def write_message(*, user: str, peer: str, value: object, target: str, status: str) -> str:
    return f"{user} at {peer} wrote {_BRIEF.repr(value)} to {target}: {status}"


def method_message(
    *, user: str, peer: str, method: str, alarm: str, comment: str, status: str
) -> str:
    called = f"{method} on {alarm}"
    if comment:
        called += f" with {_BRIEF.repr(comment)}"
    return f"{user} at {peer} called {called}: {status}"
