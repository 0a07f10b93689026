"""The security policies that we offer, by the names that the configuration uses."""

from collections.abc import Sequence

from asyncua import ua
from asyncua.crypto import security_policies, uacrypto
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

from opcua_bridge.config.settings import Security
from opcua_bridge.ua.status import Refused, Status

_POLICIES = {
    "Basic256Sha256": security_policies.SecurityPolicyBasic256Sha256,
    "Aes128_Sha256_RsaOaep": security_policies.SecurityPolicyAes128Sha256RsaOaep,
    "Aes256_Sha256_RsaPss": security_policies.SecurityPolicyAes256Sha256RsaPss,
}
_DECRYPT = {
    "http://www.w3.org/2001/04/xmlenc#rsa-oaep": uacrypto.decrypt_rsa_oaep,
    "http://opcfoundation.org/UA/security/rsa-oaep-sha2-256": uacrypto.decrypt_rsa_oaep_sha256,
}
_LONGEST_CHAIN = 8
_MOST_BLOCKS = 8  # over a thousand bytes of password


def policy_uri(policy: str) -> str:
    return f"http://opcfoundation.org/UA/SecurityPolicy#{policy}"


def mode_of(security: Security) -> ua.MessageSecurityMode:
    return ua.MessageSecurityMode["None_" if security.mode == "None" else security.mode]


def factories(
    offered: tuple[Security, ...], chain: Sequence[x509.Certificate], key: RSAPrivateKey
) -> list[security_policies.SecurityPolicyFactory]:
    return [
        security_policies.SecurityPolicyFactory(
            _POLICIES[each.policy],
            mode_of(each),
            chain[0],
            key,
            certificate_chain=list(chain[1:]),
        )
        for each in offered
        if each.policy in _POLICIES
    ]


def split_chain(chain: bytes | None) -> list[bytes]:
    """A certificate and its issuers, which are sent as one run of DER."""
    found: list[bytes] = []
    try:
        while chain and len(found) < _LONGEST_CHAIN:
            found.append(uacrypto.der_from_x509(uacrypto.x509_from_der(chain)))
            chain = chain[len(found[-1]) :]
    except Exception as error:  # bad bytes raise whatever they happen to
        raise Refused(Status.BadCertificateInvalid, "its certificate is damaged") from error
    return found


def decrypt_password(token: ua.UserNameIdentityToken, key: RSAPrivateKey, nonce: bytes) -> bytes:
    """The session's latest nonce must follow the password, so that a recording is of no use."""
    data, size = token.Password or b"", key.key_size // 8
    try:
        decrypt = _DECRYPT[token.EncryptionAlgorithm]
        starts = range(0, min(len(data), _MOST_BLOCKS * size), size)
        plain = b"".join(decrypt(key, data[at : at + size]) for at in starts)
    except (KeyError, ValueError) as error:
        raise Refused(Status.BadIdentityTokenInvalid) from error
    secret = plain[4 : 4 + int.from_bytes(plain[:4], "little")]
    if not secret.endswith(nonce):
        raise Refused(Status.BadIdentityTokenInvalid)
    return secret.removesuffix(nonce)
