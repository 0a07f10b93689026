"""The server's own certificate: the one that the settings name, or one made at the first start.

A small computer with no battery may start in 1970. So a certificate that is made here is valid
from `EARLIEST`, a date that is known to have passed, and not from what the clock says.
"""

import contextlib
import ipaddress
import logging
import os
import socket
import threading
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
from opcua_bridge.storage.files import PRIVATE_MODE, write_whole
from opcua_bridge.system.privacy import make_private

log = logging.getLogger(__name__)

LIFE = timedelta(days=20 * 365)  # It is long, since a plant's clients stop on the day it expires.
WARN_BEFORE = timedelta(days=90)
KEY_BITS = range(2048, 4096 + 1)  # The security policies allow RSA keys of these sizes.

_ORGANIZATION = "opcua-bridge"  # A certificate that was made here is known by this.
_LONGEST_COMMON_NAME = 64
_ANY_ADDRESS = ("0.0.0.0", "::")
_PEM_MARK = b"-----BEGIN"

_saving = threading.Lock()  # Each deleted file asks for the certificate to be saved again.


@dataclass(frozen=True)
class Identity:
    """The server's certificate, with its private key and the authorities above it."""

    certificate: x509.Certificate
    key: rsa.RSAPrivateKey
    issuers: tuple[x509.Certificate, ...] = ()

    @property
    def der(self) -> bytes:
        return der(self.certificate)

    @property
    def chain(self) -> bytes:
        """The certificate and then its issuers, as the one run of DER that a client is sent."""
        return self.der + b"".join(map(der, self.issuers))

    @property
    def uri(self) -> str:
        return application_uris(self.certificate)[0]

    def warn_of_expiry(self) -> None:
        now = datetime.now(UTC)
        start = self.certificate.not_valid_before_utc
        end = self.certificate.not_valid_after_utc
        if EARLIEST < now < start:
            log.warning(
                "The server certificate is not valid until %s. If the clock is right, replace the "
                "certificate, or delete pki/own in state_dir to have a new one made.",
                f"{start:%Y-%m-%d}",
            )
        elif end - now < WARN_BEFORE:
            log.warning(
                "The server certificate %s on %s. Replace it, or delete pki/own in state_dir to "
                "have a new one made; clients must then trust the new one.",
                "expired" if end < now else "expires",
                f"{end:%Y-%m-%d}",
            )


def der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.DER)


def read_certificates(data: bytes) -> list[x509.Certificate]:
    """Return the certificates in a file of DER or PEM. Raises ValueError if it is neither."""
    text = data.replace(b"\0", b"")  # Without its zeros, PEM that was saved as UTF-16 reads too.
    try:
        if _PEM_MARK in text:
            return x509.load_pem_x509_certificates(text)
        return [x509.load_der_x509_certificate(data)]
    except x509.InvalidVersion as error:
        raise ValueError(error) from error


def application_uris(certificate: x509.Certificate) -> list[str]:
    return _alternative_names(certificate).get_values_for_type(x509.UniformResourceIdentifier)


def load_identity(settings: ServerSettings) -> Identity:
    """Read the server's certificate, or make and save one. It blocks.

    There is one even without security, since some clients insist on it and passwords need it.
    """
    names = [settings.address.host, *settings.hostnames]
    hostnames = [name for name in names if name not in _ANY_ADDRESS]
    if settings.keys:
        identity = _read(settings.keys)
        _warn_of_missing_names(identity, hostnames, settings.keys.certificate)
        return identity

    files = _own_files(settings)
    if os.path.exists(files.certificate):  # Unlike Path.exists, this never raises an error.
        identity = _read(files)
        if not _was_made_under_unset_clock(identity.certificate):
            _warn_of_missing_names(identity, hostnames, files.certificate)
            return identity
        log.warning("The server certificate was made under a wrong clock, and is replaced")
        key = identity.key
    else:
        key = new_key()
    identity = _make(hostnames, key)
    _save_if_possible(identity, files, settings)
    return identity


def new_key() -> rsa.RSAPrivateKey:
    return rsa.generate_private_key(public_exponent=65537, key_size=2048)


def save_if_missing(identity: Identity, settings: ServerSettings) -> None:
    """Save a certificate that was made here once more, if its file is gone. It blocks."""
    files = _own_files(settings)
    with _saving, contextlib.suppress(OSError):
        if not settings.keys and not os.path.exists(files.certificate):
            _save(identity, files, settings.state_dir)


def _own_files(settings: ServerSettings) -> KeyPair:
    folder = settings.state_dir / "pki" / "own"
    return KeyPair(folder / "certificate.der", folder / "private_key.pem")


def _warn_of_missing_names(identity: Identity, hostnames: list[str], path: Path) -> None:
    in_certificate = _alternative_names(identity.certificate)
    missing = [name for name in hostnames if _general_name(name) not in in_certificate]
    if missing:
        log.warning(
            "%s does not name %s, so clients that check will object. Replace it, or delete it "
            "to have a new one made.",
            path,
            ", ".join(missing),
        )


def _save_if_possible(identity: Identity, files: KeyPair, settings: ServerSettings) -> None:
    """With security, a failure is fatal: clients would have to trust anew after each start."""
    try:
        _save(identity, files, settings.state_dir)
    except OSError as error:
        folder = files.certificate.parent
        problem = f"The server certificate cannot be saved in {folder} ({error.strerror})."
        if settings.security != (NO_SECURITY,):
            raise Failure(
                f"{problem} Set state_dir to a folder that this user may write."
            ) from None
        log.warning("%s A new one is made at each start until state_dir can be written.", problem)


def _was_made_under_unset_clock(certificate: x509.Certificate) -> bool:
    """Say whether a bridge made it while its clock was not set, and it expired for that reason."""
    organizations = certificate.subject.get_attributes_for_oid(NameOID.ORGANIZATION_NAME)
    made_here = [each.value for each in organizations] == [_ORGANIZATION]
    expired = certificate.not_valid_after_utc < max(datetime.now(UTC), EARLIEST)
    return made_here and expired and certificate.not_valid_before_utc < EARLIEST


def _read(files: KeyPair) -> Identity:
    try:
        certificate, *issuers = read_certificates(files.certificate.read_bytes())
        key_data = files.private_key.read_bytes()
        if _PEM_MARK in key_data:
            key = serialization.load_pem_private_key(key_data, password=None)
        else:
            key = serialization.load_der_private_key(key_data, password=None)
    except OSError as error:
        raise Failure(f"{error.filename} cannot be read ({error.strerror}).") from None
    except (ValueError, TypeError):
        raise Failure(
            f"{files.certificate} and {files.private_key} must be a certificate and a private key "
            "with no password, each as PEM or DER."
        ) from None
    if not isinstance(key, rsa.RSAPrivateKey) or key.key_size not in KEY_BITS:
        raise Failure(f"{files.private_key} must be an RSA key of 2048 to 4096 bits.")
    if certificate.public_key() != key.public_key():
        raise Failure(f"{files.private_key} is not the key of {files.certificate}.")
    if not application_uris(certificate):
        raise Failure(f"{files.certificate} needs an application URI in its subjectAltName.")
    return Identity(certificate, key, tuple(issuers))


def _make(hostnames: Iterable[str], key: rsa.RSAPrivateKey) -> Identity:
    """Make a self-signed certificate that names this machine in every way that it is known."""
    host = _ascii_hostname()
    subject = x509.Name(
        [
            x509.NameAttribute(NameOID.COMMON_NAME, f"opcua-bridge@{host}"[:_LONGEST_COMMON_NAME]),
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, _ORGANIZATION),
            x509.NameAttribute(NameOID.DOMAIN_COMPONENT, host),
        ]
    )
    uri = x509.UniformResourceIdentifier(f"urn:{host}:opcua-bridge")
    names = [host, "localhost", "127.0.0.1", "::1", *hostnames, *_local_addresses()]
    distinct_names = dict.fromkeys(_general_name(name) for name in names)
    # Part 6 asks for the first four, and for certificate signing in a self-signed one.
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_cert_sign=True,
        key_agreement=False,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    purposes = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
    public_key = key.public_key()
    builder = (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(subject)
        .public_key(public_key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(EARLIEST)
        .not_valid_after(max(datetime.now(UTC), EARLIEST) + LIFE)
        .add_extension(x509.SubjectAlternativeName([uri, *distinct_names]), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.ExtendedKeyUsage(purposes), critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public_key), critical=False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(public_key), critical=False
        )
    )
    return Identity(builder.sign(key, hashes.SHA256()), key)


def _ascii_hostname() -> str:
    name = socket.gethostname().encode("ascii", "ignore").decode()
    return name.lower() or "localhost"


def _local_addresses() -> list[str]:
    addresses = []
    for adapter in ifaddr.get_adapters():
        for each in adapter.ips:
            if isinstance(each.ip, str):
                addresses.append(each.ip)
            else:  # An IPv6 address comes with its flow label and its scope.
                address, _, _ = each.ip
                addresses.append(address)
    return addresses


def _save(identity: Identity, files: KeyPair, state_dir: Path) -> None:
    """Write both files. The certificate goes last, so that where it exists, its key does too."""
    pem = identity.key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    make_private(state_dir)
    make_private(files.certificate.parent)
    if files.certificate.exists():
        backup = files.certificate.with_name("expired.der")
        write_whole(backup, files.certificate.read_bytes())
    write_whole(files.private_key, pem, PRIVATE_MODE)
    write_whole(files.certificate, identity.der)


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
