"""Events at the Server object: a station goes or returns, and a client writes."""

import secrets
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any, NamedTuple

from asyncua import ua

from opcua_bridge.config.settings import User
from opcua_bridge.model.station import Station
from opcua_bridge.ua.instances import plant_id
from opcua_bridge.ua.nodes import TYPES, Ids, Typed
from opcua_bridge.ua.session import Call

STATION_STATE = ua.NodeId("StationStateEventType", TYPES)
_SERVER = ua.NodeId(Ids.Server)


class Event(NamedTuple):
    fields: dict[str, Typed]
    station: str | None  # whoever may not read it does not get the event


def make_event(type_id: Any, source: Any, name: str, message: str, severity: int) -> Event:
    now = Typed("DateTime", datetime.now(UTC))
    fields = {
        "EventId": Typed("ByteString", secrets.token_bytes(16)),
        "EventType": Typed("NodeId", type_id),
        "SourceNode": Typed("NodeId", source),
        "SourceName": Typed("String", name),
        "Time": now,
        "ReceiveTime": now,
        "Message": Typed("LocalizedText", ua.LocalizedText(message)),
        "Severity": Typed("UInt16", severity),
    }
    return Event(fields, None)


def overflow_event() -> Event:
    type_id = ua.NodeId(Ids.EventQueueOverflowEventType)
    return make_event(type_id, _SERVER, "Internal/EventQueueOverflow", "Events were lost", 500)


class Events:
    def __init__(self, application_uri: str) -> None:
        self.listeners: dict[Callable[[Event], None], None] = {}
        self._uri = application_uri

    def station_changed(self, station: Station) -> None:
        name, health = station.settings.name, station.health
        message = (
            f"{name} is connected"
            if health.connected
            else f"{name} is offline: {health.last_error}"
        )
        event = make_event(
            STATION_STATE, plant_id(name), name, message, 200 if health.connected else 800
        )
        self._fire(event.fields | {"Connected": Typed("Boolean", health.connected)}, name)

    def wrote(
        self, call: Call, user: User, asked: Any, station: str | None, status: int, message: str
    ) -> None:
        if not self.listeners:
            return
        type_id, variant = ua.NodeId(Ids.AuditWriteUpdateEventType), asked.Value.Value
        event = make_event(
            type_id, asked.NodeId, "Attribute/Write", message, 500 if status else 100
        )
        audit = {
            "ActionTimeStamp": Typed("DateTime", call.header.Timestamp),
            "Status": Typed("Boolean", not status),
            "StatusCodeId": Typed("StatusCode", ua.StatusCode(int(status))),
            "ServerId": Typed("String", self._uri),
            "ClientAuditEntryId": Typed("String", call.header.AuditEntryId),
            "ClientUserId": Typed("String", str(user)),
            "AttributeId": Typed("UInt32", asked.AttributeId),
            "IndexRange": Typed("String", asked.IndexRange),
            "NewValue": Typed(variant.VariantType.name, variant.Value),
        }
        self._fire(event.fields | audit, station)

    def _fire(self, fields: dict[str, Typed], station: str | None) -> None:
        for listener in list(self.listeners):
            listener(Event(fields, station))
