"""CreateSession, ActivateSession, CloseSession and Cancel.

CreateSession gives the client a secret token and a nonce. In ActivateSession the client signs that
nonce and says who its user is. It may activate the session again later, to change the user, or to
move the session to a new channel after its connection broke.
"""

import asyncio

from asyncua import ua
from cryptography import x509

from opcua_bridge.config.settings import ServerSettings
from opcua_bridge.ua import limits
from opcua_bridge.ua.audit import Audit, SessionEnd
from opcua_bridge.ua.monitoring.pool import Pool
from opcua_bridge.ua.roster import Roster
from opcua_bridge.ua.security.certificate import Identity, application_uris
from opcua_bridge.ua.security.tokens import Tokens
from opcua_bridge.ua.services.discovery import Discovery
from opcua_bridge.ua.session import NONCE_BYTES, Request, Session, new_nonce
from opcua_bridge.ua.stack.channel import Channel
from opcua_bridge.ua.stack.policies import split_chain
from opcua_bridge.ua.status import Refused, Status

_LONGEST_NAME = 200
_DEFAULT_TIMEOUT = 60.0

_LONGEST_QUOTE = 200  # characters from a client, in the log


class SessionServices:
    def __init__(
        self,
        *,
        settings: ServerSettings,
        identity: Identity,
        tokens: Tokens,
        roster: Roster,
        pool: Pool,
        audit: Audit,
    ) -> None:
        self._discovery = Discovery(settings, identity, tokens)
        self._settings = settings
        self._identity = identity
        self._tokens = tokens
        self._roster = roster
        self._pool = pool
        self._audit = audit
        self._loop = asyncio.get_running_loop()

    async def create(
        self, request: Request, parameters: ua.CreateSessionParameters
    ) -> ua.CreateSessionResponse:
        channel = request.channel
        try:
            self._check_client(channel, parameters)
            session = self._new_session(channel, parameters)
            self._roster.add(session)
        except Refused as refusal:
            self._audit.session_refused(request, refusal)
            raise
        self._audit.session_created(request, session)
        # Signing this proves that we have our key. Of a chain, only the client's own is signed.
        challenge = (channel.certificate or b"") + (parameters.ClientNonce or b"")
        result = ua.CreateSessionResult(
            SessionId=session.id,
            AuthenticationToken=session.token,
            RevisedSessionTimeout=session.timeout * 1000,
            ServerNonce=session.nonce,
            ServerCertificate=self._identity.chain,
            ServerEndpoints=self._discovery.endpoints(request, parameters.EndpointUrl),
            ServerSignature=channel.sign(challenge),
            MaxRequestMessageSize=limits.MESSAGE_BYTES,
        )
        return ua.CreateSessionResponse(Parameters=result)

    def _check_client(self, channel: Channel, parameters: ua.CreateSessionParameters) -> None:
        # A channel without security can always be opened, since discovery needs one.
        if channel.security not in self._settings.security:
            raise Refused(Status.BadSecurityPolicyRejected, "it must use security")
        certificate = channel.certificate
        if not certificate:
            return
        sent_chain = split_chain(parameters.ClientCertificate)
        if not sent_chain or sent_chain[0] != certificate:
            raise Refused(Status.BadSecurityChecksFailed, "its certificate is not its channel's")
        if not parameters.ClientNonce or len(parameters.ClientNonce) < NONCE_BYTES:
            raise Refused(Status.BadNonceInvalid, "its nonce is too short")
        uris = application_uris(x509.load_der_x509_certificate(certificate))
        if parameters.ClientDescription.ApplicationUri not in uris:
            named = ", ".join(uris)[:_LONGEST_QUOTE] or "none"
            reason = f"its URI is not that of its certificate, which has {named}"
            raise Refused(Status.BadCertificateUriInvalid, reason)

    def _new_session(self, channel: Channel, parameters: ua.CreateSessionParameters) -> Session:
        client = parameters.ClientDescription
        return Session(
            name=_shortened(parameters.SessionName),
            client=ua.ApplicationDescription(
                ApplicationUri=_shortened(client.ApplicationUri),
                ProductUri=_shortened(client.ProductUri),
                ApplicationName=ua.LocalizedText(_shortened(client.ApplicationName.Text)),
                ApplicationType=client.ApplicationType,
            ),
            endpoint_url=_shortened(parameters.EndpointUrl),
            channel=channel,
            security=channel.security,
            chain=channel.chain,
            logins=self._tokens.logins,
            timeout=_revised_timeout(parameters.RequestedSessionTimeout / 1000),
            active_at=self._loop.time(),
            # A size of 0 means that the client sets no limit.
            max_response_bytes=parameters.MaxResponseMessageSize or limits.MESSAGE_BYTES,
        )

    async def activate(
        self, request: Request, parameters: ua.ActivateSessionParameters
    ) -> ua.ActivateSessionResponse:
        session = self._roster.by_token.get(request.header.AuthenticationToken)
        if session is None:
            # This is an everyday matter after a restart, so it is not logged as a refused login.
            raise Refused(Status.BadSessionIdInvalid)
        try:
            await self._log_in(request, session, parameters)
        except Refused as refusal:
            token = parameters.UserIdentityToken
            who = self._tokens.claimed_name(token)
            self._audit.login_refused(request, session, token, who, refusal)
            raise
        return ua.ActivateSessionResponse(Parameters=ua.ActivateSessionResult(session.nonce))

    async def _log_in(
        self, request: Request, session: Session, parameters: ua.ActivateSessionParameters
    ) -> None:
        """Check the client and its user. Nothing in the session changes until all has passed."""
        channel = request.channel
        moves_channel = session.channel is not channel
        if moves_channel and not _may_move(session, channel):
            raise Refused(Status.BadSecurityChecksFailed, "the session is another client's")
        self._check_signature(channel, session.nonce, parameters.ClientSignature)
        user = await self._tokens.authenticate(parameters.UserIdentityToken, channel, session.nonce)
        if session.closed:  # Checking a password takes time.
            raise Refused(Status.BadSessionIdInvalid, "the session has ended")
        changes_user = not session.activated or user.name != session.user_at_login.name
        if moves_channel and changes_user:
            raise Refused(Status.BadUserAccessDenied, "the session is another user's")

        if moves_channel:
            # These came on the old channel, where nobody waits for their answers.
            self._pool.publish_queue(session).waiting.clear()
        session.user_at_login = user
        session.channel = channel
        session.nonce = new_nonce()
        session.active_at = self._loop.time()
        # This tells the estimator how the client's clock stands, before any write can come.
        session.transit.delay(request.header.Timestamp, request.arrived_at)
        if changes_user or moves_channel:
            self._audit.logged_in(request, session, parameters.UserIdentityToken)
        if changes_user:
            session.withdraw_forbidden_writes()
            await self._pool.rebind(session)

    def _check_signature(self, channel: Channel, nonce: bytes, signature: ua.SignatureData) -> None:
        # Before the nonce, some clients sign our certificate alone, and others our whole chain.
        for certificate in (self._identity.der, self._identity.chain):
            if channel.is_signed_by_client(certificate + nonce, signature):
                return
        raise Refused(Status.BadApplicationSignatureInvalid, "its signature is wrong")

    async def close(self, request: Request, delete_subscriptions: bool) -> ua.CloseSessionResponse:
        session = self._roster.session_of(request, must_be_activated=False)
        self._roster.end(
            session,
            SessionEnd.CloseSession,
            "the client closed it",
            keep_subscriptions=not delete_subscriptions,
            request=request,
        )
        return ua.CloseSessionResponse()

    async def cancel(self, request: Request, parameters: ua.CancelParameters) -> ua.CancelResponse:
        """Cancel the requests that have this handle. A write not yet on the wire is withdrawn."""
        session = request.session
        publish_queue = self._pool.publish_queue(session)
        handle = parameters.RequestHandle
        cancelled = []
        cancelled_tasks = []
        for other, task in session.unfinished.items():
            if other.header.RequestHandle == handle and task.cancel():
                cancelled.append(other)
                cancelled_tasks.append(task)
        cancelled += publish_queue.withdraw(handle)
        # The cancellation must reach the line first, or a write could leave after it is called Bad.
        await asyncio.gather(*cancelled_tasks, return_exceptions=True)
        for other in cancelled:
            other.fail(Status.BadRequestCancelledByClient)
        self._audit.cancelled(request, handle)
        return ua.CancelResponse(Parameters=ua.CancelResult(len(cancelled)))


def _may_move(session: Session, channel: Channel) -> bool:
    """Only an activated session may move, and only to the same security and certificate."""
    certificate = session.chain[0] if session.chain else None
    is_same_client = channel.security == session.security and channel.certificate == certificate
    return session.activated and is_same_client


def _revised_timeout(seconds: float) -> float:
    if not seconds > 0:  # Put this way, it catches a NaN too.
        return _DEFAULT_TIMEOUT
    shortest, longest = limits.SESSION_TIMEOUT
    return min(max(seconds, shortest), longest)


def _shortened(text: str | None) -> str:
    """Limit a text that the client chose, since it is kept and goes into the log."""
    if text is None:
        return ""
    return text[:_LONGEST_NAME]
