"""The network's certificate authority and the broker's certificate. Keys and certificates are PEM text here."""

from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import cast

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.asymmetric.types import CertificateIssuerPrivateKeyTypes as PrivateKey
from cryptography.x509.oid import ExtendedKeyUsageOID

from station_daemon.basics.errors import JobError
from station_daemon.enrolment.tls_text import address_in, plain_host

BROKER_DAYS = 3650
AUTHORITY_DAYS = 36500  # each station holds a copy, so replacing it would mean a visit to every roof

_VALID_FROM = datetime(1970, 1, 1, tzinfo=UTC)  # a Pi has no battery for its clock, so it can be any amount behind
_PEM = serialization.Encoding.PEM
_SIGNS_CERTIFICATES = x509.KeyUsage(
    key_cert_sign=True,
    crl_sign=False,
    digital_signature=False,
    content_commitment=False,
    key_encipherment=False,
    data_encipherment=False,
    key_agreement=False,
    encipher_only=False,
    decipher_only=False,
)


def _load_key(key: str) -> PrivateKey:
    try:
        return cast(PrivateKey, serialization.load_pem_private_key(key.encode(), password=None))
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise JobError("the broker's key and the authority's must be PEM files with no passphrase") from None


def _load(certificate: str) -> x509.Certificate:
    try:
        return x509.load_pem_x509_certificate(certificate.encode())
    except ValueError:
        raise JobError("the broker's certificate and the authority's must be PEM files") from None


def new_key() -> str:
    key = ec.generate_private_key(ec.SECP256R1())
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()).decode()


def _draft(subject: x509.Name, key: PrivateKey, days: int, *, is_authority: bool) -> x509.CertificateBuilder:
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(_VALID_FROM)
        .not_valid_after(datetime.now(UTC) + timedelta(days))
        .add_extension(x509.BasicConstraints(is_authority, path_length=None), critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _signed(draft: x509.CertificateBuilder, issuer: x509.Name, key: PrivateKey) -> str:
    digest = hashes.SHA256() if isinstance(key, ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey) else None  # EdDSA
    return draft.issuer_name(issuer).sign(key, digest).public_bytes(_PEM).decode()


def authority_certificate(key: str) -> str:
    """Its name never changes, so a renewed one stands in for the old one with the same key."""
    name, signer = x509.Name.from_rfc4514_string("CN=sferic-ca"), _load_key(key)
    draft = _draft(name, signer, AUTHORITY_DAYS, is_authority=True)
    return _signed(draft.add_extension(_SIGNS_CERTIFICATES, critical=True), name, signer)


def broker_certificate(key: str, hosts: list[str], authority: str, authority_key: str) -> str:
    issuer, signer = _load(authority), _load_key(authority_key)
    if issuer.public_key() != signer.public_key():
        raise JobError("the authority's ca.key is not the key of its ca.crt")
    names = [x509.IPAddress(address) if (address := address_in(host)) else x509.DNSName(host) for host in hosts]
    key_id = x509.SubjectKeyIdentifier.from_public_key(signer.public_key())
    with suppress(x509.ExtensionNotFound):  # another tool may have derived it in another way
        key_id = issuer.extensions.get_extension_for_class(x509.SubjectKeyIdentifier).value
    draft = (
        _draft(x509.Name.from_rfc4514_string("CN=broker"), _load_key(key), BROKER_DAYS, is_authority=False)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_subject_key_identifier(key_id), critical=False)
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
    )
    return _signed(draft, issuer.subject, signer)


def hosts_of(certificate: str) -> list[str]:
    with suppress(x509.ExtensionNotFound):
        names = _load(certificate).extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        listed = [str(name.value) for name in names if isinstance(name, x509.DNSName | x509.IPAddress)]
        return [host for name in listed if (host := plain_host(name))]
    return []


def end_of(certificate: str) -> datetime:
    return _load(certificate).not_valid_after_utc


def is_signed_by(certificate: str, authority: str) -> bool:
    """Whatever their dates, so that one which has expired can be renewed."""
    with suppress(JobError, ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
        _load(certificate).verify_directly_issued_by(_load(authority))
        return True
    return False
