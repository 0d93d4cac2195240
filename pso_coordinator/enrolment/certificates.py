"""A private certificate authority, whose only job is to vouch for the broker."""

import ipaddress
from datetime import UTC, datetime

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

# A controller with no clock battery boots in 1970, and an expiry would one day cut off every site
# at once. The end date is RFC 5280's "no well-defined expiration".
_VALID_FROM = datetime(1969, 12, 31, tzinfo=UTC)
_VALID_UNTIL = datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)


def new_authority() -> tuple[bytes, bytes]:
    """Its certificate and key, as PEM."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = _name("Tieline broker authority")
    certificate = _draft(name, key, authority=True).issuer_name(name).sign(key, hashes.SHA256())
    return _as_pem(certificate, key)


def issue(authority_pem: bytes, authority_key_pem: bytes, hosts: list[str]) -> tuple[bytes, bytes]:
    """The broker's certificate and key, as PEM."""
    authority = x509.load_pem_x509_certificate(authority_pem)
    signer = serialization.load_pem_private_key(authority_key_pem, password=None)
    if not isinstance(signer, ec.EllipticCurvePrivateKey) or (
        signer.public_key() != authority.public_key()
    ):
        raise ValueError("the key does not belong to the certificate")
    key = ec.generate_private_key(ec.SECP256R1())
    signed_by = x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key())
    certificate = (
        _draft(_name("Tieline broker"), key, authority=False)
        .issuer_name(authority.subject)
        .add_extension(x509.SubjectAlternativeName(map(_host, hosts)), critical=False)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .add_extension(signed_by, critical=False)
        .sign(signer, hashes.SHA256())
    )
    return _as_pem(certificate, key)


def hosts_of(certificate_pem: bytes) -> list[str]:
    extensions = x509.load_pem_x509_certificate(certificate_pem).extensions
    names = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    return [str(name.value) for name in names]


def as_certified(host: str) -> str:
    """A name or address as `hosts_of` spells it."""
    return str(_host(host).value)


def _draft(
    subject: x509.Name, key: ec.EllipticCurvePrivateKey, *, authority: bool
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=not authority,
        key_cert_sign=authority,
        crl_sign=authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(_VALID_FROM)
        .not_valid_after(_VALID_UNTIL)
        .add_extension(x509.BasicConstraints(authority, 0 if authority else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _host(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host.removesuffix(".").encode("idna").decode())


def _as_pem(certificate: x509.Certificate, key: ec.EllipticCurvePrivateKey) -> tuple[bytes, bytes]:
    pem = serialization.Encoding.PEM
    return certificate.public_bytes(pem), key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
