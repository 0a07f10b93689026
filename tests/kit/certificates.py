"""Clients' and authorities' certificates."""

import functools
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from asyncua import ua
from asyncua.crypto import security_policies
from asyncua.crypto.uacrypto import CertProperties
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from tests.kit.client import Scada

URI = "urn:test:scada"


class Pair(NamedTuple):
    certificate: x509.Certificate
    key: rsa.RSAPrivateKey

    @property
    def der(self):
        return self.certificate.public_bytes(Encoding.DER)

    @property
    def pem(self):
        return self.certificate.public_bytes(Encoding.PEM)

    @property
    def key_pem(self):
        return self.key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())

    def revoking(self, *pairs):
        now = datetime.now(UTC)
        entries = [
            x509.RevokedCertificateBuilder(p.certificate.serial_number, now).build() for p in pairs
        ]
        builder = x509.CertificateRevocationListBuilder(
            self.certificate.subject, now, now + timedelta(1), [], entries
        )
        return builder.sign(self.key, hashes.SHA256()).public_bytes(Encoding.DER)


@functools.cache
def _key(name):
    return rsa.generate_private_key(65537, 2048)


def issue(name, by=None, authority=False, days=365, key=None):
    key, now = _key(key or name), datetime.now(UTC)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    issuer = by.certificate.subject if by else subject
    names = [x509.UniformResourceIdentifier(URI), x509.DNSName("localhost")]
    builder = (
        x509.CertificateBuilder(
            issuer,
            subject,
            key.public_key(),
            x509.random_serial_number(),
            now - timedelta(10),
            now + timedelta(days),
        )
        .add_extension(x509.SubjectAlternativeName(names), False)
        .add_extension(x509.BasicConstraints(authority, None), True)
    )
    return Pair(builder.sign(by.key if by else key, hashes.SHA256()), key)


async def secured(url, pair, policy="Basic256Sha256", mode="SignAndEncrypt", **options):
    scada = Scada(url, **options)
    scada.client.application_uri = URI
    await scada.client.set_security(
        getattr(security_policies, f"SecurityPolicy{policy.replace('_', '')}"),
        pair.der,
        CertProperties(pair.key_pem, "pem"),
        mode=ua.MessageSecurityMode[mode],
    )
    return scada
