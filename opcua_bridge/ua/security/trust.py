"""Which clients' certificates are trusted. The folders are read afresh each time."""

import contextlib
import logging
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple, TypeVar

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID

from opcua_bridge.model.clock import EARLIEST
from opcua_bridge.system.privacy import make_private
from opcua_bridge.ua.security.certificate import der, read_certificates

log = logging.getLogger(__name__)

E = TypeVar("E", bound=x509.ExtensionType)

FOLDERS = ("trusted", "issuers", "rejected")
MOST_REJECTED = 100
LONGEST_CHAIN = 8


class Listed(NamedTuple):
    folder: str
    path: Path
    certificate: x509.Certificate


def thumbprint(certificate: x509.Certificate) -> str:
    """SHA-1, since that is what OPC UA clients show."""
    return certificate.fingerprint(hashes.SHA1()).hex()


def _extension(certificate: x509.Certificate, kind: type[E]) -> E | None:
    try:
        return certificate.extensions.get_extension_for_class(kind).value
    except (x509.ExtensionNotFound, x509.DuplicateExtension, ValueError):
        return None


def is_authority(certificate: x509.Certificate, above: int = 0) -> bool:
    """`above` is the number of authorities between it and the client."""
    allowed = _extension(certificate, x509.BasicConstraints)
    return bool(
        allowed and allowed.ca and (allowed.path_length is None or above <= allowed.path_length)
    )


def weaknesses(certificate: x509.Certificate) -> list[str]:
    """What the specification would refuse, and old clients in a plant still have."""
    found = []
    with contextlib.suppress(UnsupportedAlgorithm):
        if isinstance(digest := certificate.signature_hash_algorithm, hashes.SHA1 | hashes.MD5):
            found.append(
                f"it is signed with {digest.name.upper().replace('SHA', 'SHA-')}, which can "
                "be forged"
            )
    purposes = _extension(certificate, x509.ExtendedKeyUsage)
    for_clients = {ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.ANY_EXTENDED_KEY_USAGE}
    if purposes is not None and not for_clients & set(purposes):
        found.append("it was not made for a client")
    return found


class TrustList:
    """Every method blocks on the disk."""

    def __init__(self, state_dir: Path) -> None:
        self.root = state_dir / "pki"
        self._warned_of: set[x509.Certificate] = set()

    def create(self) -> None:
        with contextlib.suppress(OSError):  # then nobody is trusted, and each refusal says why
            make_private(self.root.parent)
            for folder in FOLDERS:
                (self.root / folder).mkdir(parents=True, exist_ok=True)

    def listed(self, folders: tuple[str, ...] = FOLDERS) -> list[Listed]:
        found: list[Listed] = []
        for folder in folders:
            for path in sorted((self.root / folder).rglob("*")):
                with contextlib.suppress(OSError, ValueError):  # revocation lists lie here too
                    found += (Listed(folder, path, c) for c in read_certificates(path.read_bytes()))
        return found

    def add(self, certificate: x509.Certificate, folder: str) -> None:
        make_private(self.root.parent)
        (self.root / folder).mkdir(parents=True, exist_ok=True)
        (self.root / folder / f"{thumbprint(certificate)}.der").write_bytes(der(certificate))

    def objection(self, data: bytes, *sent_issuers: bytes) -> str | None:
        """Why this certificate may not connect. An unknown one is kept for `cert trust`."""
        certificate = x509.load_der_x509_certificate(data)
        key = certificate.public_key()
        if not isinstance(key, rsa.RSAPublicKey) or not 2048 <= key.key_size <= 4096:
            return "its certificate needs an RSA key of 2048 to 4096 bits"
        known = self.listed(("trusted", "issuers"))
        issuers = [
            *(each.certificate for each in known),
            *map(x509.load_der_x509_certificate, sent_issuers),
        ]
        chain = _chain(certificate, issuers)
        if not any(each.folder == "trusted" and each.certificate in chain for each in known):
            self._reject(certificate)
            return (
                "its certificate is not trusted; to let it in, run "
                f"`opcua-bridge cert trust CONFIG {thumbprint(certificate)[:16]}`"
            )
        now = datetime.now(UTC)
        unset = now < EARLIEST  # then we know only that it is later than that
        begun = unset or all(each.not_valid_before_utc <= now for each in chain)
        if not begun or any(each.not_valid_after_utc < max(now, EARLIEST) for each in chain):
            return (
                "its certificate, or that of its authority, has expired or is not valid yet; "
                f"this machine's clock says {now:%Y-%m-%d %H:%M} UTC"
            )
        if certificate not in self._warned_of:
            self._warned_of.add(certificate)
            for weakness in weaknesses(certificate):
                log.warning(
                    "The client certificate %s is let in, but %s", thumbprint(certificate), weakness
                )
        return self._revocation(chain) if certificate.issuer != certificate.subject else None

    def _revocation(self, chain: list[x509.Certificate]) -> str | None:
        for path in self.root.rglob("*"):
            try:
                data = path.read_bytes() if path.is_file() and path.parent.name != "own" else b""
                if b"BEGIN X509 CRL" in data:
                    revoked = x509.load_pem_x509_crl(data)
                elif path.suffix.lower() == ".crl":
                    revoked = x509.load_der_x509_crl(data)
                else:
                    continue
            except (OSError, ValueError):
                return f"{path} cannot be read, so its certificate may have been revoked"
            for certificate in chain:  # by its issuer's name, since the issuer may not be here
                entry = revoked.get_revoked_certificate_by_serial_number(
                    abs(certificate.serial_number)
                )
                if revoked.issuer == certificate.issuer and entry is not None:
                    return "its certificate has been revoked"
        return None

    def _reject(self, certificate: x509.Certificate) -> None:
        try:
            self.add(certificate, "rejected")
            paths = sorted(
                (self.root / "rejected").iterdir(), key=lambda path: path.stat().st_mtime
            )
            others = [path for path in paths if path.stem != thumbprint(certificate)]
            for path in others[: 1 - MOST_REJECTED]:
                path.unlink()
        except OSError as error:
            log.warning(
                "A rejected certificate cannot be kept in %s (%s)", self.root, error.strerror
            )


def _chain(certificate: x509.Certificate, known: list[x509.Certificate]) -> list[x509.Certificate]:
    """The certificate, then each authority above it that we have. Renewed ones come first."""
    authorities = sorted(
        filter(is_authority, known), key=lambda c: c.not_valid_after_utc, reverse=True
    )
    chain = [certificate]
    while len(chain) < LONGEST_CHAIN and chain[-1].issuer != chain[-1].subject:
        allowed = (each for each in authorities if is_authority(each, len(chain) - 1))
        issuer = next((each for each in allowed if _issued(chain[-1], each)), None)
        if issuer is None:
            break
        chain.append(issuer)
    return chain


def _issued(certificate: x509.Certificate, issuer: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(issuer)
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
        return False
    return True
