"""CreateSession, ActivateSession and CloseSession: who gets in, and for how long."""

import asyncio
import logging
import math
import secrets
from typing import Any

from asyncua import ua
from cryptography import x509

from opcua_bridge.config.logins import Logins
from opcua_bridge.config.settings import ServerSettings, User
from opcua_bridge.ua import limits
from opcua_bridge.ua.certificate import Identity, application_uris
from opcua_bridge.ua.discovery import Discovery
from opcua_bridge.ua.session import Call, Session
from opcua_bridge.ua.stack.policies import decrypt_password, first_certificate
from opcua_bridge.ua.status import Refused, Status
from opcua_bridge.ua.subscriptions import Subscriptions

log = logging.getLogger(__name__)

_LONGEST_NAME = 200


class Sessions:
    def __init__(
        self,
        settings: ServerSettings,
        identity: Identity,
        logins: Logins,
        discovery: Discovery,
        subscriptions: Subscriptions,
    ) -> None:
        self.by_token: dict[Any, Session] = {}
        self._settings = settings
        self._identity = identity
        self._logins = logins
        self._discovery = discovery
        self._subscriptions = subscriptions
        self._loop = asyncio.get_running_loop()

    def of(self, call: Call, *, activated: bool = True) -> Session:
        session = self.by_token.get(call.header.AuthenticationToken)
        if session is None:
            raise Refused(Status.BadSessionIdInvalid)
        if session.channel is not call.channel:
            raise Refused(Status.BadSecureChannelIdInvalid)
        if activated and not session.activated:
            raise Refused(Status.BadSessionNotActivated)
        session.active_at = self._loop.time()
        return session

    async def create(self, call: Call) -> Any:
        asked, channel = call.parameters, call.channel
        if channel.security not in self._settings.security:  # None is open for discovery alone
            raise Refused(Status.BadSecurityPolicyRejected)
        if channel.certificate:
            _check_client(asked, channel.certificate, channel.address)
        if len(self.by_token) >= limits.SESSIONS:
            self._make_room()
        shortest, longest = limits.SESSION_TIMEOUT
        timeout = asked.RequestedSessionTimeout / 1000
        timeout = min(max(timeout, shortest), longest) if timeout > 0 else 60.0
        client = asked.ClientDescription
        session = Session(
            (asked.SessionName or "")[:_LONGEST_NAME],
            (client.ApplicationName.Text or "")[:_LONGEST_NAME],
            (client.ApplicationUri or "")[:_LONGEST_NAME],
            channel,
            channel.security,
            channel.certificate,
            timeout,
            self._loop.time(),
            most_bytes=asked.MaxResponseMessageSize or limits.MESSAGE_BYTES,
        )
        self.by_token[session.token] = session
        signature = channel.sign((asked.ClientCertificate or b"") + (asked.ClientNonce or b""))
        result = ua.CreateSessionResult(
            session.id,
            session.token,
            timeout * 1000,
            session.nonce,
            self._discovery.certificate,
            self._discovery.endpoints(call),
            ServerSignature=signature,
            MaxRequestMessageSize=limits.MESSAGE_BYTES,
        )
        return ua.CreateSessionResponse(Parameters=result)

    async def activate(self, call: Call) -> Any:
        """Nothing about the session changes until every check has passed."""
        channel, session = call.channel, self.by_token.get(call.header.AuthenticationToken)
        if session is None:
            raise Refused(Status.BadSessionIdInvalid)
        moving = session.channel is not channel
        same_client = (channel.security, channel.certificate) == (
            session.security,
            session.certificate,
        )
        if moving and not (session.activated and same_client):
            raise Refused(Status.BadSecurityChecksFailed)
        ours = (self._identity.der, self._discovery.certificate)  # clients sign either
        if not any(
            channel.signed(c + session.nonce, call.parameters.ClientSignature) for c in ours
        ):
            raise Refused(Status.BadApplicationSignatureInvalid)
        user = await self._user(call, session)
        if session.token not in self.by_token:
            raise Refused(Status.BadSessionIdInvalid)
        if moving and user.name != session.user.name:
            raise Refused(Status.BadUserAccessDenied)
        if moving:
            session.publishes.clear()
        changed, session.user, session.channel = user != session.user, user, channel
        session.nonce, session.active_at = secrets.token_bytes(32), self._loop.time()
        session.transit.delay(call.header.Timestamp, call.arrived_at)
        if changed:
            await self._subscriptions.rebind(session)
        return ua.ActivateSessionResponse(Parameters=ua.ActivateSessionResult(session.nonce))

    async def close(self, call: Call) -> Any:
        self.end(self.of(call, activated=False), keep_subscriptions=not call.parameters)
        return ua.CloseSessionResponse()

    def end(self, session: Session, *, keep_subscriptions: bool = False) -> None:
        if self.by_token.pop(session.token, None):
            for write in session.writes:
                write.cancel()
            self._subscriptions.leave(session, keep=keep_subscriptions)

    def expire(self, now: float) -> None:
        for session in list(self.by_token.values()):
            waiting = limits.WITHOUT_SESSION if not session.activated else math.inf
            never_used = not session.activated and session.channel.closed
            if never_used or now - session.active_at > min(session.timeout, waiting):
                self.end(session)
            elif session.activated:
                session.channel.session_at = now

    def apply_users(self) -> None:
        """After a reload: a session ends if its user is gone or has a new password."""
        for session in [each for each in self.by_token.values() if each.activated]:
            user = self._logins.users.get(session.user.name)
            if user and user.password_hash == session.user.password_hash:
                session.user = user
            else:
                self.end(session)

    def _make_room(self) -> None:
        """Sessions that nobody is using go first; those that a client may return to go last."""
        idle = [s for s in self.by_token.values() if not s.activated or s.channel.closed]
        if not idle:
            raise Refused(Status.BadTooManySessions)
        self.end(min(idle, key=lambda s: (s.activated, bool(s.subscriptions), s.active_at)))

    async def _user(self, call: Call, session: Session) -> User:
        token = call.parameters.UserIdentityToken
        if not token or isinstance(token, ua.AnonymousIdentityToken):
            if "" not in self._logins.users:
                raise Refused(Status.BadIdentityTokenRejected)
            return self._logins.users[""]
        if not isinstance(token, ua.UserNameIdentityToken) or not any(self._logins.users):
            raise Refused(Status.BadIdentityTokenRejected)
        if token.EncryptionAlgorithm:
            password = decrypt_password(token, self._identity, session.nonce)
        elif call.channel.security.mode == "SignAndEncrypt":
            password = token.Password or b""
        else:  # accepting it would let a client go on sending its password in clear
            raise Refused(Status.BadIdentityTokenInvalid)
        text = password.decode(errors="replace")
        if user := await self._logins.check(token.UserName or "", text, call.channel.address):
            return user
        raise Refused(Status.BadUserAccessDenied)


def _check_client(asked: Any, certificate: bytes, address: str) -> None:
    if first_certificate(asked.ClientCertificate) != certificate:
        raise Refused(Status.BadSecurityChecksFailed)
    if len(asked.ClientNonce or b"") < 32:
        raise Refused(Status.BadNonceInvalid)
    uris = application_uris(x509.load_der_x509_certificate(certificate))
    if asked.ClientDescription.ApplicationUri not in uris:
        log.warning("The client at %s was refused: its URI is not that of its certificate", address)
        raise Refused(Status.BadCertificateUriInvalid)
