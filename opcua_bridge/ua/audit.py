"""The record of who came, who was refused, who left, and who wrote what: log lines and events."""

import logging
import reprlib
import secrets
import time
from collections.abc import Callable
from datetime import UTC, datetime

from asyncua import ua

from opcua_bridge.access.users import CLIENTS, Scope, User
from opcua_bridge.model.events import Written
from opcua_bridge.ua.monitoring.events import SERVER_ID, Event, Events
from opcua_bridge.ua.session import Call, Session
from opcua_bridge.ua.space.node import Ids, Typed
from opcua_bridge.ua.space.plant import plant_id
from opcua_bridge.ua.stack.channel import Channel
from opcua_bridge.ua.status import Refused, Status, status_name

log = logging.getLogger("opcua_bridge.audit")

_LONGEST_LOGGED = 200
_BRIEF = reprlib.Repr()
_BRIEF.maxstring, _BRIEF.maxlist, _BRIEF.maxlevel = _LONGEST_LOGGED, 64, 1


class Audit:
    def __init__(
        self, events: Events, application_uri: str, keep: Callable[[Written], None]
    ) -> None:
        self._keep = keep
        self.summary = ua.ServerDiagnosticsSummaryDataType()
        self._events = events
        self._uri = application_uri

    def session_created(self, session: Session) -> None:
        self.summary.CumulatedSessionCount += 1
        self._fire(
            Ids.AuditCreateSessionEventType,
            "Session/CreateSession",
            f"{session} created a session",
            "System/CreateSession",
            SessionId=Typed("NodeId", session.id),
            RevisedSessionTimeout=Typed("Double", session.timeout * 1000),
        )

    def logged_in(self, session: Session) -> None:
        security = "/".join(dict.fromkeys(session.security))
        log.info(
            "%s", message := f"{session} logged in as {session.admitted}, with security {security}"
        )
        self._fire(
            Ids.AuditActivateSessionEventType,
            "Session/ActivateSession",
            message,
            str(session.admitted),
            SessionId=Typed("NodeId", session.id),
        )

    def refused(self, call: Call, who: str, refusal: Refused) -> None:
        """A CreateSession or an ActivateSession."""
        self.summary.RejectedSessionCount += 1
        self.summary.SecurityRejectedSessionCount += is_about_security(refusal.status)
        log.warning("%s", message := f"Login from {call.channel.peer} refused for {who}: {refusal}")
        type_ = getattr(Ids, f"Audit{call.service}EventType")
        self._fire(type_, f"Session/{call.service}", message, who, refusal.status)

    def certificate_refused(self, channel: Channel, refusal: Refused) -> None:
        """The channel logs it."""
        self.summary.RejectedRequestsCount += 1
        self.summary.SecurityRejectedRequestsCount += 1
        self._fire(
            Ids.AuditCertificateUntrustedEventType,
            "Security/Certificate",
            f"The client at {channel.peer} was refused: {refusal}",
            "System/OpenSecureChannel",
            refusal.status,
            Certificate=Typed("ByteString", channel.certificate),
        )

    def session_ended(self, session: Session, source: str, why: str) -> None:
        """`source` is CloseSession, Timeout or Terminated, as Part 5 has them."""
        self.summary.SessionTimeoutCount += source == "Timeout"
        self.summary.SessionAbortCount += source == "Terminated"
        message = f"The session of {session.admitted} ({session}) ended: {why}"
        if session.activated:
            log.log(logging.INFO if source == "CloseSession" else logging.WARNING, "%s", message)
        identity = Typed("NodeId", session.id)
        self._fire(
            Ids.AuditSessionEventType,
            f"Session/{source}",
            message,
            str(session.admitted),
            SessionId=identity,
        )

    def cancelled(self, call: Call, handle: int) -> None:
        self._fire(
            Ids.AuditCancelEventType,
            "Session/Cancel",
            f"{call.session} cancelled request {handle}",
            str(call.session.admitted),
            SessionId=Typed("NodeId", call.session.id),
            RequestHandle=Typed("UInt32", handle),
        )

    def wrote(
        self,
        call: Call,
        user: User,
        asked: ua.WriteValue,
        scope: Scope,
        status: int,
        accepted: bool,
    ) -> None:
        """History keeps only those `accepted`, so that no reader can fill it."""
        variant = asked.Value.Value or ua.Variant()
        part = f"[{asked.IndexRange[:50]}]" if asked.IndexRange else ""
        message = (
            f"{user} at {call.channel.peer} wrote {_BRIEF.repr(variant.Value)} to "
            f"{asked.NodeId.to_string()[: 2 * _LONGEST_LOGGED]}{part}: {status_name(status)}"
        )
        log.info("%s", message)
        event_id, kind = secrets.token_bytes(16), variant.VariantType.name
        if accepted and scope.station:
            name = asked.NodeId.Identifier
            self._keep(
                Written(
                    event_id.hex(),
                    time.time(),
                    scope.station,
                    name,
                    str(user),
                    kind,
                    variant.Value,
                    int(status),
                    message,
                )
            )
        self._fire(
            Ids.AuditWriteUpdateEventType,
            "Attribute/Write",
            message,
            str(user),
            status,
            scope._replace(personal=True),
            SourceNode=Typed("NodeId", asked.NodeId),
            ActionTimeStamp=Typed("DateTime", call.header.Timestamp),
            ClientAuditEntryId=Typed("String", call.header.AuditEntryId),
            AttributeId=Typed("UInt32", asked.AttributeId),
            IndexRange=Typed("String", asked.IndexRange),
            NewValue=Typed(kind, variant.Value),
            EventId=Typed("ByteString", event_id),
        )

    def operated(
        self, call: Call, user: User, alarm: str, method: str, comment: str, status: int
    ) -> None:
        called = f"{method} on {alarm}" + f" with {_BRIEF.repr(comment)}" * bool(comment)
        message = f"{user} at {call.channel.peer} called {called}: {status_name(status)}"
        log.info("%s", message)
        kind = {"AddComment": "Comment", "Disable": "Enable"}.get(method, method)
        scope = Scope(alarm.partition(".")[0], personal=True)
        self._fire(
            getattr(Ids, f"AuditCondition{kind}EventType"),
            f"Method/{method}",
            message,
            str(user),
            status,
            scope,
            SourceNode=Typed("NodeId", plant_id(alarm)),
        )

    def _fire(
        self,
        type_: int,
        source: str,
        message: str,
        who: str,
        status: int = Status.Good,
        scope: Scope = CLIENTS,
        **fields: Typed,
    ) -> None:
        if not self._events.listeners:
            return
        common = {
            "ActionTimeStamp": Typed("DateTime", datetime.now(UTC)),
            "Status": Typed("Boolean", not status),
            "StatusCodeId": Typed("StatusCode", ua.StatusCode(int(status))),
            "ServerId": Typed("String", self._uri),
            "ClientUserId": Typed("String", who),
        }
        severity = 500 if status else 100
        self._events.fire(
            Event(type_, SERVER_ID, source, message, severity, scope, **common | fields)
        )


def is_about_security(status: int) -> bool:
    words = "Security", "Certificate", "Identity", "Access", "Signature", "Nonce", "SecureChannel"
    return any(word in status_name(status) for word in words)
