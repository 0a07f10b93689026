"""The server's own certificate: the user's, or one made on first start."""

import contextlib
import ipaddress
import logging
import os
import socket
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import ifaddr
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from opcua_bridge.config.settings import NO_SECURITY, KeyPair, ServerSettings
from opcua_bridge.model.clock import EARLIEST
from opcua_bridge.model.errors import Failure
from opcua_bridge.system.privacy import make_private, restrict

log = logging.getLogger(__name__)

LIFE = timedelta(days=20 * 365)  # a plant's clients stop on the day that it expires
WARN_BEFORE = timedelta(days=90)


@dataclass(frozen=True)
class Identity:
    certificate: x509.Certificate
    key: rsa.RSAPrivateKey
    issuers: tuple[x509.Certificate, ...] = ()

    @property
    def der(self) -> bytes:
        return der(self.certificate)

    @property
    def chain(self) -> bytes:
        return self.der + b"".join(map(der, self.issuers))

    @property
    def uri(self) -> str:
        return application_uris(self.certificate)[0]

    def warn_of_expiry(self) -> None:
        start, end = self.certificate.not_valid_before_utc, self.certificate.not_valid_after_utc
        if EARLIEST < datetime.now(UTC) < start:
            log.warning(
                "The server certificate is not valid until %s. If the clock is right, replace the "
                "certificate, or delete pki/own in state_dir to have a new one made.",
                f"{start:%Y-%m-%d}",
            )
        elif end - datetime.now(UTC) < WARN_BEFORE:
            log.warning(
                "The server certificate %s on %s. Replace it, or delete pki/own in state_dir to "
                "have a new one made; clients must then trust the new one.",
                "expired" if end < datetime.now(UTC) else "expires",
                f"{end:%Y-%m-%d}",
            )


def der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.DER)


def read_certificates(data: bytes) -> list[x509.Certificate]:
    """DER or PEM. Raises ValueError."""
    try:
        if b"-----BEGIN" in data.replace(b"\0", b""):
            return x509.load_pem_x509_certificates(data.replace(b"\0", b""))  # UTF-16 too
        return [x509.load_der_x509_certificate(data)]
    except x509.InvalidVersion as error:
        raise ValueError(error) from error


def application_uris(certificate: x509.Certificate) -> list[str]:
    return _alternative_names(certificate).get_values_for_type(x509.UniformResourceIdentifier)


def load_identity(settings: ServerSettings) -> Identity:
    """Blocks. Even without security there is one: some clients insist, and passwords need it."""
    own = settings.state_dir / "pki" / "own"
    files = settings.keys or KeyPair(own / "certificate.der", own / "private_key.pem")
    asked = [
        name
        for name in (settings.address.host, *settings.hostnames)
        if name not in ("0.0.0.0", "::")
    ]
    identity = _read(files) if settings.keys or os.path.exists(files.certificate) else None
    if identity and (settings.keys or not _stillborn(identity.certificate)):
        held = _alternative_names(identity.certificate)
        if missing := [name for name in asked if _general_name(name) not in held]:
            log.warning(
                "%s does not name %s, so clients that check will object. Replace it, or delete it "
                "to have a new one made.",
                files.certificate,
                ", ".join(missing),
            )
        return identity
    if identity:
        log.warning("The server certificate was made under a wrong clock, and is replaced")
    identity = _make(asked, identity.key if identity else rsa.generate_private_key(65537, 2048))
    try:
        _save(identity, files)
    except OSError as error:
        problem = f"The server certificate cannot be saved in {own} ({error.strerror})."
        if settings.security != (NO_SECURITY,):
            raise Failure(
                f"{problem} Set state_dir to a folder that this user may write."
            ) from None
        log.warning("%s A new one is made at each start until state_dir can be written.", problem)
    return identity


def _stillborn(certificate: x509.Certificate) -> bool:
    """Made by a bridge whose clock had not been set, and expired for that reason."""
    expired = certificate.not_valid_after_utc < max(datetime.now(UTC), EARLIEST)
    ours = certificate.subject.get_attributes_for_oid(NameOID.ORGANIZATION_NAME)
    made_here = [each.value for each in ours] == ["opcua-bridge"]
    return made_here and expired and certificate.not_valid_before_utc < EARLIEST


def _read(files: KeyPair) -> Identity:
    try:
        certificate, *issuers = read_certificates(files.certificate.read_bytes())
        data = files.private_key.read_bytes()
        pem = b"-----BEGIN" in data
        key = (serialization.load_pem_private_key if pem else serialization.load_der_private_key)(
            data, None
        )
    except OSError as error:
        raise Failure(f"{error.filename} cannot be read ({error.strerror}).") from None
    except (ValueError, TypeError):
        raise Failure(
            f"{files.certificate} and {files.private_key} must be a certificate and a private key "
            "with no password, each as PEM or DER."
        ) from None
    if not isinstance(key, rsa.RSAPrivateKey) or not 2048 <= key.key_size <= 4096:
        raise Failure(f"{files.private_key} must be an RSA key of 2048 to 4096 bits.")
    if certificate.public_key() != key.public_key():
        raise Failure(f"{files.private_key} is not the key of {files.certificate}.")
    if not application_uris(certificate):
        raise Failure(f"{files.certificate} needs an application URI in its subjectAltName.")
    return Identity(certificate, key, tuple(issuers))


def _make(asked: Iterable[str], key: rsa.RSAPrivateKey) -> Identity:
    host = socket.gethostname().encode("ascii", "ignore").decode().lower() or "localhost"
    addresses = (ip.ip for adapter in ifaddr.get_adapters() for ip in adapter.ips)
    names = [host, "localhost", "127.0.0.1", "::1", *asked]
    names += (ip if isinstance(ip, str) else ip[0] for ip in addresses)
    uri = x509.UniformResourceIdentifier(f"urn:{host}:opcua-bridge")
    subject = x509.Name(
        [
            x509.NameAttribute(NameOID.COMMON_NAME, f"opcua-bridge@{host}"[:64]),
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "opcua-bridge"),
            x509.NameAttribute(NameOID.DOMAIN_COMPONENT, host),
        ]
    )
    purposes = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
    end = max(datetime.now(UTC), EARLIEST) + LIFE  # valid today, whatever our clock says
    builder = x509.CertificateBuilder(
        subject, subject, key.public_key(), x509.random_serial_number(), EARLIEST, end
    )
    for extension, critical in (
        (x509.SubjectAlternativeName([uri, *dict.fromkeys(map(_general_name, names))]), False),
        (x509.BasicConstraints(ca=False, path_length=None), True),
        # Part 6 asks for the first four, and for certificate signing in a self-signed one.
        (x509.KeyUsage(True, True, True, True, False, True, False, False, False), True),
        (x509.ExtendedKeyUsage(purposes), False),
        (x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False),
        (x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), False),
    ):
        builder = builder.add_extension(extension, critical)
    return Identity(builder.sign(key, hashes.SHA256()), key)


def _save(identity: Identity, files: KeyPair) -> None:
    """The certificate goes last, and whole: where it exists, so does its key."""
    pem = identity.key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    make_private(files.certificate.parents[2])  # state_dir
    make_private(files.certificate.parent)
    if files.certificate.exists():
        _write(files.certificate.with_name("expired.der"), files.certificate.read_bytes(), 0o644)
    _write(files.private_key, pem, 0o600)
    _write(files.certificate, identity.der, 0o644)


def _write(path: Path, data: bytes, mode: int) -> None:
    partial = path.with_suffix(".partial")
    partial.unlink(missing_ok=True)
    with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        if mode == 0o600:
            restrict(partial)
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def _general_name(name: str) -> x509.GeneralName:
    with contextlib.suppress(ValueError):
        return x509.IPAddress(ipaddress.ip_address(name))
    try:
        return x509.DNSName(name.lower().encode("idna").decode())
    except UnicodeError:
        raise Failure(f"{name!r} in `hostnames` is not a host name.") from None


def _alternative_names(certificate: x509.Certificate) -> x509.SubjectAlternativeName:
    try:
        return certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (x509.ExtensionNotFound, x509.DuplicateExtension, ValueError):
        return x509.SubjectAlternativeName([])
