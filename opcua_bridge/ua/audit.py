"""The record of who came, who was refused, who left, and who wrote what: log lines and events."""

import hashlib
import logging
import secrets
import time
from collections.abc import Callable
from datetime import UTC, datetime
from enum import Enum, auto
from typing import NamedTuple

from asyncua import ua

from opcua_bridge.access.users import CLIENTS, Scope, User
from opcua_bridge.actions import trail
from opcua_bridge.model.events import Written
from opcua_bridge.ua.monitoring.events import (
    SERVER_ID,
    Event,
    EventBus,
    audit_severity,
    stored_event,
    write_fields,
)
from opcua_bridge.ua.session import Request, Session
from opcua_bridge.ua.space.node import Ids, Typed
from opcua_bridge.ua.space.paths import plant_id
from opcua_bridge.ua.stack.channel import Channel
from opcua_bridge.ua.stack.policies import security_name
from opcua_bridge.ua.status import Refused, Status, status_name

log = logging.getLogger(trail.LOG_NAME)

_LONGEST_INDEX_RANGE = 50  # A client chooses it, so only this much goes into the log.

# A refusal counts as one for security if the name of its status has one of these words.
_SECURITY_WORDS = (
    "Security",
    "Certificate",
    "Identity",
    "Access",
    "Signature",
    "Nonce",
    "SecureChannel",
)

_EVENT_OF_METHOD = {
    "Enable": Ids.AuditConditionEnableEventType,
    "Disable": Ids.AuditConditionEnableEventType,
    "AddComment": Ids.AuditConditionCommentEventType,
    "Acknowledge": Ids.AuditConditionAcknowledgeEventType,
}


class SessionEnd(Enum):
    """How a session ended. Part 5 gives these names to the source of the audit event."""

    CloseSession = auto()
    Timeout = auto()
    Terminated = auto()


class AlarmCall(NamedTuple):
    """A client's call of one of an alarm's methods."""

    alarm: str
    method: str  # This is its browse name.
    method_call: ua.CallMethodRequest
    event_id: bytes  # Enable and Disable leave this and the comment empty.
    comment: ua.LocalizedText

    @property
    def station(self) -> str:
        station, _, _ = self.alarm.partition(".")
        return station


class Audit:
    """Each public method records one kind of occurrence. `summary` has the server's counters."""

    def __init__(
        self, events: EventBus, application_uri: str, keep_in_history: Callable[[Written], None]
    ) -> None:
        self.summary = ua.ServerDiagnosticsSummaryDataType()
        self._keep_in_history = keep_in_history
        self._events = events
        self._uri = application_uri

    def count_refused_request(self, status: int) -> None:
        self.summary.RejectedRequestsCount += 1
        if _is_about_security(status):
            self.summary.SecurityRejectedRequestsCount += 1

    def session_created(self, request: Request, session: Session) -> None:
        self.summary.CumulatedSessionCount += 1
        self._fire(
            Ids.AuditCreateSessionEventType,
            source="Session/CreateSession",
            message=f"{session} created a session",
            who="System/CreateSession",
            request=request,
            fields=_creation_fields(request.channel, session.id, session.timeout),
        )

    def session_refused(self, request: Request, refusal: Refused) -> None:
        who = "a new session"
        self._fire(
            Ids.AuditCreateSessionEventType,
            source="Session/CreateSession",
            message=self._note_refusal(request, who, refusal),
            who=who,
            request=request,
            status=refusal.status,
            fields=_creation_fields(request.channel, session_id=ua.NodeId(), timeout=0.0),
        )

    def logged_in(self, request: Request, session: Session, token: object) -> None:
        who = str(session.user_at_login)
        security = security_name(session.security)
        message = f"{session} logged in as {who}, with security {security}"
        log.info("%s", message)
        self._fire(
            Ids.AuditActivateSessionEventType,
            source="Session/ActivateSession",
            message=message,
            who=who,
            request=request,
            fields=_activation_fields(request.channel, session, token, who),
        )

    def login_refused(
        self, request: Request, session: Session, token: object, who: str, refusal: Refused
    ) -> None:
        self._fire(
            Ids.AuditActivateSessionEventType,
            source="Session/ActivateSession",
            message=self._note_refusal(request, who, refusal),
            who=who,
            request=request,
            status=refusal.status,
            fields=_activation_fields(request.channel, session, token, who),
        )

    def _note_refusal(self, request: Request, who: str, refusal: Refused) -> str:
        """Count and log a refused CreateSession or ActivateSession. Return the message."""
        self.summary.RejectedSessionCount += 1
        if _is_about_security(refusal.status):
            self.summary.SecurityRejectedSessionCount += 1
        message = f"Login from {request.channel.peer} refused for {who}: {refusal}"
        log.warning("%s", message)
        return message

    def certificate_refused(self, channel: Channel, refusal: Refused) -> None:
        """Count a refused client certificate and send its event. The channel logs it."""
        self.summary.RejectedRequestsCount += 1
        self.summary.SecurityRejectedRequestsCount += 1
        self._fire(
            Ids.AuditCertificateUntrustedEventType,
            source="Security/Certificate",
            message=f"The client at {channel.peer} was refused: {refusal}",
            who="System/OpenSecureChannel",
            request=None,
            status=refusal.status,
            fields={"Certificate": Typed("ByteString", channel.certificate)},
        )

    def session_ended(
        self, session: Session, how: SessionEnd, why: str, request: Request | None
    ) -> None:
        if how is SessionEnd.Timeout:
            self.summary.SessionTimeoutCount += 1
        if how is SessionEnd.Terminated:
            self.summary.SessionAbortCount += 1
        message = f"The session of {session.user_at_login} ({session}) ended: {why}"
        if session.activated:
            level = logging.INFO if how is SessionEnd.CloseSession else logging.WARNING
            log.log(level, "%s", message)
        self._fire(
            Ids.AuditSessionEventType,
            source=f"Session/{how.name}",
            message=message,
            who=str(session.user_at_login),
            request=request,
            fields={"SessionId": Typed("NodeId", session.id)},
        )

    def cancelled(self, request: Request, handle: int) -> None:
        self._fire(
            Ids.AuditCancelEventType,
            source="Session/Cancel",
            message=f"{request.session} cancelled request {handle}",
            who=str(request.session.user_at_login),
            request=request,
            fields={
                "SessionId": Typed("NodeId", request.session.id),
                "RequestHandle": Typed("UInt32", handle),
            },
        )

    def wrote(
        self,
        request: Request,
        user: User,
        write: ua.WriteValue,
        *,
        scope: Scope,
        status: int,
        accepted: bool,
    ) -> None:
        """Record one attempt to write, whatever came of it.

        History keeps only those that were `accepted` for a device, so that a user who may only
        read cannot fill it.
        """
        variant = write.Value.Value or ua.Variant()
        target = write.NodeId.to_string()[: trail.LONGEST_NODE_ID]
        if write.IndexRange:
            target += f"[{write.IndexRange[:_LONGEST_INDEX_RANGE]}]"
        message = trail.write_message(
            user=str(user),
            peer=request.channel.peer,
            value=variant.Value,
            target=target,
            status=status_name(status),
        )
        log.info("%s", message)
        written = Written(
            id=secrets.token_hex(16),
            time=time.time(),
            station=scope.station or "",
            name=write.NodeId.Identifier,
            user=str(user),
            kind=variant.VariantType.name,
            value=variant.Value,
            status=int(status),
            message=message,
        )
        if accepted and scope.station:
            self._keep_in_history(written)
        if not self._events.listeners:
            return
        self._fire(
            Ids.AuditWriteUpdateEventType,
            source="Attribute/Write",
            message=message,
            who=str(user),
            request=request,
            status=status,
            scope=scope._replace(personal=True),
            fields={
                **write_fields(written),
                "SourceNode": Typed("NodeId", write.NodeId),
                "ActionTimeStamp": Typed("DateTime", request.header.Timestamp),
                "AttributeId": Typed("UInt32", write.AttributeId),
                "IndexRange": Typed("String", write.IndexRange or ""),
            },
        )

    def person_wrote(self, written: Written, *, accepted: bool) -> None:
        """Record a write from the page or the command line."""
        log.info("%s", written.message)
        if accepted:
            self._keep_in_history(written)
        if self._events.listeners:
            self._events.fire(stored_event(written, self._uri))

    def person_acknowledged(self, acknowledgement: trail.Acknowledgement) -> None:
        """Record an acknowledgement from the page or the command line, as a client's call."""
        comment = ua.LocalizedText(acknowledgement.comment)
        method_call = ua.CallMethodRequest(
            MethodId=ua.NodeId(Ids.AcknowledgeableConditionType_Acknowledge),
            InputArguments=[ua.Variant(acknowledgement.event_id), ua.Variant(comment)],
        )
        call = AlarmCall(
            alarm=acknowledgement.alarm,
            method="Acknowledge",
            method_call=method_call,
            event_id=acknowledgement.event_id,
            comment=comment,
        )
        status = getattr(Status, acknowledgement.status)
        self._called(call, status, acknowledgement.user, acknowledgement.peer, request=None)

    def called_alarm_method(
        self, request: Request, user: User, call: AlarmCall, status: int
    ) -> None:
        self._called(call, status, str(user), request.channel.peer, request)

    def _called(
        self, call: AlarmCall, status: int, user: str, peer: str, request: Request | None
    ) -> None:
        message = trail.method_message(
            user=user,
            peer=peer,
            method=call.method,
            alarm=call.alarm,
            comment=call.comment.Text or "",
            status=status_name(status),
        )
        log.info("%s", message)
        fields = {
            "SourceNode": Typed("NodeId", plant_id(call.alarm)),
            "MethodId": Typed("NodeId", call.method_call.MethodId),
            "InputArguments": Typed("Variant", call.method_call.InputArguments),
        }
        if call.method in ("AddComment", "Acknowledge"):
            fields["ConditionEventId"] = Typed("ByteString", call.event_id)
            fields["Comment"] = Typed("LocalizedText", call.comment)
        self._fire(
            _EVENT_OF_METHOD[call.method],
            source=f"Method/{call.method}",
            message=message,
            who=user,
            request=request,
            status=status,
            scope=Scope(call.station, personal=True),
            fields=fields,
        )

    def _fire(
        self,
        type_: int,
        *,
        source: str,
        message: str,
        who: str,
        request: Request | None,
        status: int = Status.Good,
        scope: Scope = CLIENTS,
        fields: dict[str, Typed],
    ) -> None:
        """Send an audit event. `request` is the request that caused it, if one did."""
        if not self._events.listeners:
            return
        entry_id = request.header.AuditEntryId if request else None
        common = {
            "ActionTimeStamp": Typed("DateTime", datetime.now(UTC)),
            "Status": Typed("Boolean", status == Status.Good),
            "StatusCodeId": Typed("StatusCode", ua.StatusCode(int(status))),
            "ServerId": Typed("String", self._uri),
            "ClientAuditEntryId": Typed("String", entry_id or ""),
            "ClientUserId": Typed("String", who),
        }
        event = Event(
            type_,
            source=SERVER_ID,
            source_name=source,
            message=message,
            severity=audit_severity(status),
            scope=scope,
            **(common | fields),
        )
        self._events.fire(event)


def _creation_fields(channel: Channel, session_id: ua.NodeId, timeout: float) -> dict[str, Typed]:
    certificate = channel.certificate or b""
    thumbprint = ""
    if certificate:
        thumbprint = hashlib.sha1(certificate, usedforsecurity=False).hexdigest().upper()
    return {
        "SessionId": Typed("NodeId", session_id),
        "SecureChannelId": Typed("String", str(channel.id)),
        "ClientCertificate": Typed("ByteString", certificate),
        "ClientCertificateThumbprint": Typed("String", thumbprint),
        "RevisedSessionTimeout": Typed("Double", timeout * 1000),
    }


def _activation_fields(
    channel: Channel, session: Session, token: object, who: str
) -> dict[str, Typed]:
    return {
        "SessionId": Typed("NodeId", session.id),
        "SecureChannelId": Typed("String", str(channel.id)),
        "ClientSoftwareCertificates": Typed("ExtensionObject", []),
        "UserIdentityToken": Typed("ExtensionObject", _without_secrets(token, who)),
    }


def _without_secrets(token: object, who: str) -> object:
    """Return a token of the same kind that holds nothing of what the client sent.

    Even the user name may be a password that was typed into the wrong field.
    """
    if isinstance(token, ua.UserNameIdentityToken):
        return ua.UserNameIdentityToken(UserName=who)
    if isinstance(token, ua.ExtensionObject) and token.Body:
        return ua.UserIdentityToken()  # It is of a kind that the server does not decode.
    return ua.AnonymousIdentityToken()


def _is_about_security(status: int) -> bool:
    name = status_name(status)
    return any(word in name for word in _SECURITY_WORDS)
