"""GetEndpoints and FindServers."""

import socket
from typing import Any

from asyncua import ua

from opcua_bridge.config import fields
from opcua_bridge.config.logins import Logins
from opcua_bridge.config.settings import HostPort, Security, ServerSettings
from opcua_bridge.ua.certificate import Identity, der
from opcua_bridge.ua.server_object import PRODUCT, PRODUCT_URI
from opcua_bridge.ua.session import Call
from opcua_bridge.ua.stack.policies import mode_of, policy_uri

_TRANSPORT = "http://opcfoundation.org/UA-Profile/Transport/uatcp-uasc-uabinary"


class Discovery:
    def __init__(self, settings: ServerSettings, identity: Identity, logins: Logins) -> None:
        self.certificate = identity.der + b"".join(map(der, identity.issuers))
        self._settings = settings
        self._uri = identity.uri
        self._logins = logins

    async def get_endpoints(self, call: Call) -> Any:
        wanted = not call.parameters.ProfileUris or _TRANSPORT in call.parameters.ProfileUris
        return ua.GetEndpointsResponse(Endpoints=self.endpoints(call) if wanted else [])

    async def find_servers(self, call: Call) -> Any:
        wanted = not call.parameters.ServerUris or self._uri in call.parameters.ServerUris
        return ua.FindServersResponse(Servers=[self._application(call)] if wanted else [])

    def endpoints(self, call: Call) -> list[Any]:
        application = self._application(call)
        return [
            ua.EndpointDescription(
                application.DiscoveryUrls[0],
                application,
                self.certificate,
                mode_of(security),
                policy_uri(security.policy),
                self._tokens(security),
                _TRANSPORT,
                _level(security),
            )
            for security in self._settings.security
        ]

    def _application(self, call: Call) -> Any:
        """Under the name that the client used, which behind NAT is the only one it can reach."""
        try:
            address = fields.host_port((call.parameters.EndpointUrl or "")[:300], 4840)
        except ValueError:
            address = HostPort(*call.channel.local)
        return ua.ApplicationDescription(
            self._uri,
            PRODUCT_URI,
            ua.LocalizedText(f"{PRODUCT}@{socket.gethostname()}"),
            ua.ApplicationType.Server,
            DiscoveryUrls=[f"opc.tcp://{address}{self._settings.path}"],
        )

    def _tokens(self, security: Security) -> list[Any]:
        tokens = []
        if "" in self._logins.users:
            tokens.append(ua.UserTokenPolicy("anonymous", ua.UserTokenType.Anonymous))
        if any(self._logins.users):  # a password is encrypted even where nothing else is
            policy = fields.POLICIES[0] if security.policy == "None" else security.policy
            token = ua.UserTokenPolicy(f"username_{policy}", ua.UserTokenType.UserName)
            token.SecurityPolicyUri = policy_uri(policy)
            tokens.append(token)
        return tokens


def _level(security: Security) -> int:
    if security.policy == "None":
        return 0
    return 1 + fields.POLICIES.index(security.policy) + 10 * (security.mode == "SignAndEncrypt")
