"""Keys and X.509 certificates. A certificate has a name and a role, never an address."""

import hashlib
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from enum import StrEnum
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

PEM = serialization.Encoding.PEM

LIFETIME = timedelta(days=365)
"""How long a certificate is valid, unless its issuer states another time."""

AUTHORITY_LIFETIME = 30 * LIFETIME
"""How long an authority's own certificate is valid, and also a site's owner credential."""


class Role(StrEnum):
    """What a certificate allows its subject to do."""

    COORDINATOR = "coordinator"
    OPERATOR = "operator"
    """An operator starts and watches runs."""
    PARTY = "party"
    INVITEE = "invitee"
    """An invitee may join once, and do nothing else."""
    OWNER = "owner"
    """An owner is certified only by the site's own authority, which no other listener trusts."""


@dataclass(frozen=True)
class Identity:
    """The name and the role that a certificate states."""

    name: str
    role: Role

    @property
    def hostname(self) -> str:
        """The name that a client checks in place of the address that it dialled."""
        return f"{self.name.lower()}.{self.role}.pride"

    @classmethod
    def of(cls, certificate: bytes) -> Self:
        """The name and the role in a `certificate`."""
        subject = x509.load_pem_x509_certificate(certificate).subject
        [name] = subject.get_attributes_for_oid(NameOID.COMMON_NAME)
        [role] = subject.get_attributes_for_oid(NameOID.ORGANIZATIONAL_UNIT_NAME)
        return cls(str(name.value), Role(str(role.value)))


COORDINATOR = Identity("coordinator", Role.COORDINATOR)
"""The identity that a coordinator's certificate must state for a client to accept it."""


@dataclass(frozen=True)
class Credentials:
    """All that one side of a mutual TLS connection needs, in PEM."""

    authority: bytes
    certificate: bytes
    key: bytes

    def __repr__(self) -> str:
        return "Credentials(…)"


@dataclass(frozen=True, repr=False)
class Authority:
    """A certificate authority: its self-signed certificate and its private key, in PEM."""

    certificate: bytes
    key: bytes

    @classmethod
    def create(cls) -> Self:
        """A new authority, with a certificate that it signs itself."""
        key = new_key()
        public = _private_key(key).public_key()
        label = f"PrIDE authority {_key_fingerprint(public)[:16]}"
        name = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, label)])
        builder = _builder(name, name, public, AUTHORITY_LIFETIME).add_extension(
            x509.BasicConstraints(ca=True, path_length=0), critical=True
        )
        return cls(builder.sign(_private_key(key), hashes.SHA256()).public_bytes(PEM), key)

    def issue(self, identity: Identity, lifetime: timedelta = LIFETIME) -> Credentials:
        """Make a key and certify it, for use on this machine or for an invitation."""
        key = new_key()
        certificate = self.certify(signing_request(identity.name, key), identity, lifetime)
        return Credentials(self.certificate, certificate, key)

    def certify(self, request: bytes, identity: Identity, lifetime: timedelta = LIFETIME) -> bytes:
        """Certify the key in a signing request. Nothing else is taken from the request."""
        parsed = x509.load_pem_x509_csr(request)
        public = parsed.public_key()
        on_p256 = isinstance(public, ec.EllipticCurvePublicKey) and public.curve.name == "secp256r1"
        if not (on_p256 and parsed.is_signature_valid):
            raise ValueError("The request is not signed by a P-256 key.")
        if parsed.subject != _common_name(identity.name):
            raise ValueError("The request is for another name.")
        role = x509.NameAttribute(NameOID.ORGANIZATIONAL_UNIT_NAME, identity.role.value)
        issuer = x509.load_pem_x509_certificate(self.certificate).subject
        usages = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
        return (
            _builder(x509.Name([role, *_common_name(identity.name)]), issuer, public, lifetime)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(x509.SubjectAlternativeName([x509.DNSName(identity.hostname)]), False)
            .add_extension(x509.ExtendedKeyUsage(usages), critical=False)
            .sign(_private_key(self.key), hashes.SHA256())
            .public_bytes(PEM)
        )


def new_key() -> bytes:
    """A new P-256 key, in PEM."""
    return ec.generate_private_key(ec.SECP256R1()).private_bytes(
        PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def signing_request(name: str, key: bytes) -> bytes:
    """A request for a certificate for this `name` and `key`, in PEM."""
    builder = x509.CertificateSigningRequestBuilder().subject_name(_common_name(name))
    return builder.sign(_private_key(key), hashes.SHA256()).public_bytes(PEM)


def fingerprint(certificate: bytes) -> str:
    """The SHA-256 of the certified public key, in hex. A renewed certificate has the same one."""
    return _key_fingerprint(x509.load_pem_x509_certificate(certificate).public_key())


def single(pem: bytes) -> bytes:
    """The first certificate in the `pem` alone, so that no second one is trusted along with it."""
    return x509.load_pem_x509_certificate(pem).public_bytes(PEM)


def expiry(certificate: bytes) -> datetime:
    """When the `certificate` stops being valid."""
    return x509.load_pem_x509_certificate(certificate).not_valid_after_utc


def is_due(certificate: bytes) -> bool:
    """Whether it is time to renew: less than half of a lifetime is left."""
    return expiry(certificate) - datetime.now(UTC) < LIFETIME / 2


def _key_fingerprint(key: CertificatePublicKeyTypes) -> str:
    encoded = key.public_bytes(
        serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    )
    return hashlib.sha256(encoded).hexdigest()


def _private_key(pem: bytes) -> ec.EllipticCurvePrivateKey:
    key = serialization.load_pem_private_key(pem, password=None)
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise ValueError("Not an elliptic-curve key.")
    return key


def _common_name(name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])


def _builder(
    subject: x509.Name, issuer: x509.Name, key: CertificatePublicKeyTypes, lifetime: timedelta
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    return x509.CertificateBuilder(
        issuer_name=issuer,
        subject_name=subject,
        public_key=key,
        serial_number=x509.random_serial_number(),
        not_valid_before=now - timedelta(days=1),  # The sites' clocks differ.
        not_valid_after=now + lifetime,
    )
