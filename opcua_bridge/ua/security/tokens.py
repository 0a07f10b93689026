"""Identity tokens: which ones are offered, and whom one stands for."""

from asyncua import ua

from opcua_bridge.access.logins import Logins
from opcua_bridge.access.users import User
from opcua_bridge.config.fields import POLICIES
from opcua_bridge.config.settings import Security
from opcua_bridge.ua.security.certificate import Identity
from opcua_bridge.ua.stack.channel import Channel
from opcua_bridge.ua.stack.policies import decrypt_password, policy_uri
from opcua_bridge.ua.status import Refused, Status


class Tokens:
    def __init__(self, logins: Logins, identity: Identity) -> None:
        self.logins = logins
        self._identity = identity

    def offered(self, security: Security) -> list[ua.UserTokenPolicy]:
        tokens = []
        if "" in self.logins.users:
            tokens.append(ua.UserTokenPolicy("anonymous", ua.UserTokenType.Anonymous))
        if any(self.logins.users):  # a password is encrypted even where nothing else is
            policy = POLICIES[0] if security.policy == "None" else security.policy
            token = ua.UserTokenPolicy(f"username_{policy}", ua.UserTokenType.UserName)
            token.SecurityPolicyUri = policy_uri(policy)
            tokens.append(token)
        return tokens

    def claimed(self, token: object) -> str:
        """For the log. A name that is not a user's may be a password in the wrong field."""
        if isinstance(token, ua.UserNameIdentityToken):
            return str(self.logins.users.get(token.UserName or "?", "an unknown user"))
        return "anonymous"

    async def user(self, token: object, channel: Channel, nonce: bytes) -> User:
        users = self.logins.users
        absent = isinstance(token, ua.ExtensionObject) and not token.Body
        if absent or isinstance(token, ua.AnonymousIdentityToken):
            if "" not in users:
                raise Refused(Status.BadIdentityTokenRejected, "a user name is needed")
            return users[""]
        if not isinstance(token, ua.UserNameIdentityToken) or not any(users):
            raise Refused(Status.BadIdentityTokenRejected, "that kind of login is not offered")
        if token.EncryptionAlgorithm:
            password = decrypt_password(token, self._identity.key, nonce)
        elif channel.security.mode == "SignAndEncrypt":
            password = token.Password or b""
        else:  # accepting it would let a client go on sending its password in clear
            raise Refused(Status.BadIdentityTokenInvalid, "its password was sent in clear")
        text = password.decode(errors="replace")
        if user := await self.logins.check(token.UserName or "", text, channel.address):
            return user
        raise Refused(Status.BadUserAccessDenied, "the name or the password is wrong")
