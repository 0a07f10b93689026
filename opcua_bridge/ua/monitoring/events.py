"""Events, and handing them to the items that monitor them."""

import secrets
from collections.abc import Callable, Mapping
from datetime import UTC, datetime

from asyncua import ua

from opcua_bridge.access.users import PUBLIC, Scope, scope_of
from opcua_bridge.model.station import Station
from opcua_bridge.ua.space.index_range import encode
from opcua_bridge.ua.space.node import Ids, Typed
from opcua_bridge.ua.space.plant import plant_id
from opcua_bridge.ua.space.types import type_id
from opcua_bridge.ua.stack import encoding
from opcua_bridge.ua.stack.standard import Key

SERVER_ID = ua.NodeId(Ids.Server)


class Event:
    def __init__(
        self,
        type_: Key,
        source: ua.NodeId,
        source_name: str,
        message: str,
        severity: int,
        scope: Scope = PUBLIC,
        **fields: Typed,
    ) -> None:
        """A field's key is its path of browse names, with dots between them."""
        now = Typed("DateTime", datetime.now(UTC))
        self.type = type_id(type_)
        self.scope = scope
        self.fields: Mapping[str, Typed] = {
            "EventId": Typed("ByteString", secrets.token_bytes(16)),
            "EventType": Typed("NodeId", self.type),
            "SourceNode": Typed("NodeId", source),
            "SourceName": Typed("String", source_name),
            "Time": now,
            "ReceiveTime": now,
            "Message": Typed("LocalizedText", ua.LocalizedText(message)),
            "Severity": Typed("UInt16", severity),
            **fields,
        }

    def encoded(self, path: str) -> bytes:
        typed = self.fields.get(path)
        return encode(*typed, (), 0)[0] if typed else encoding.NULL


def overflow_event() -> Event:
    name = "Internal/EventQueueOverflow"
    return Event(Ids.EventQueueOverflowEventType, SERVER_ID, name, "Events were lost", 500)


class Events:
    def __init__(self) -> None:
        self.listeners: dict[Callable[[Event], None], None] = {}

    def fire(self, event: Event) -> None:
        for listener in list(self.listeners):
            listener(event)

    def station_changed(self, station: Station) -> None:
        name, connected = station.settings.name, station.health.connected
        state = "connected" if connected else f"offline: {station.health.last_error}"
        self.fire(
            Event(
                "StationStateEventType",
                plant_id(name),
                name,
                f"{name} is {state}",
                200 if connected else 800,
                scope_of(name),
                Connected=Typed("Boolean", connected),
            )
        )
