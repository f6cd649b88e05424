"""Making a self-signed application certificate, and fetching a server's to pin it."""

import ipaddress
import socket
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from loopwright.core.errors import InputError, UnreachableError
from loopwright.core.files import replacing, write_text
from loopwright.drivers.opcua.credentials import Identity, der, first_certificate
from loopwright.drivers.opcua.keys import check_url

DAYS = 3650
"""A certificate that expires stops the plant, so it lasts about as long as the equipment."""
_KEY_BITS = 2048
"""The one size that every security policy, and every small PLC, accepts."""
_CLOCK_ERROR = timedelta(days=1)
_FETCH_TIMEOUT = 5.0


def make_identity(
    name: str, *, uri: str | None = None, hosts: Sequence[str] = (), days: int = DAYS
) -> Identity:
    """A new key, with a certificate that has the fields of OPC 10000-6, section 6.2.2."""
    key = rsa.generate_private_key(65537, _KEY_BITS)
    machine = socket.gethostname()
    subject = x509.Name(
        [
            x509.NameAttribute(NameOID.COMMON_NAME, f"Loopwright {name}"),
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "Loopwright"),
        ]
    )
    try:
        names = [
            x509.UniformResourceIdentifier(uri or f"urn:{machine}:loopwright:{name}"),
            *map(_host_name, dict.fromkeys([*hosts, machine])),
        ]
    except ValueError:
        raise InputError("a certificate's URI and host names must be ASCII.") from None
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_agreement=False,
        key_cert_sign=True,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    roles = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    today, public = datetime.now(UTC), key.public_key()
    builder = (
        x509.CertificateBuilder(subject, subject, public, x509.random_serial_number())
        .not_valid_before(today - _CLOCK_ERROR)
        .not_valid_after(today + timedelta(days=days))
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.ExtendedKeyUsage(roles), critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(public), critical=False)
    )
    return Identity(builder.sign(key, hashes.SHA256()), key)


def save_certificate(certificate: x509.Certificate, path: Path) -> None:
    """Write a certificate as DER, the form that servers import."""
    with replacing(path) as scratch:
        scratch.write_bytes(der(certificate))


def save_identity(identity: Identity, certificate: Path, private_key: Path) -> None:
    """Write the certificate as DER, and its key as PEM that only the owner can read."""
    pem = identity.key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    write_text(private_key, pem.decode(), 0o600)
    save_certificate(identity.certificate, certificate)


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def fetch_certificate(url: str) -> x509.Certificate:
    """The certificate that whoever answers at `url` shows."""
    from loopwright.drivers.opcua.library import LoopThread
    from loopwright.drivers.opcua.session import explain, fetch_endpoints

    try:
        check_url(url)
    except ValueError as error:
        raise InputError(f"the server's address: {error}") from None
    thread = LoopThread()
    try:
        endpoints = thread.run(fetch_endpoints(url, _FETCH_TIMEOUT))
        for endpoint in sorted(endpoints, key=lambda each: -each.SecurityLevel):
            if endpoint.ServerCertificate:
                return x509.load_der_x509_certificate(first_certificate(endpoint.ServerCertificate))
    except Exception as error:
        raise UnreachableError(f"cannot get a certificate from {url}: {explain(error)}.") from None
    finally:
        thread.close()
    raise InputError(f"{url} shows no certificate. Switch security on in the server first.")
