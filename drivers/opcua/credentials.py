"""Certificates, keys and passwords, read from where a link says they are."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from loopwright.core.errors import InputError
from loopwright.core.files import decode
from loopwright.drivers.interface import LinkPlan
from loopwright.drivers.opcua.keys import ServerKeys

_LARGEST_FILE = 2**20
_DER_START = b"\x30\x82"


@dataclass(frozen=True)
class Identity:
    """A certificate with its private key."""

    certificate: x509.Certificate
    key: rsa.RSAPrivateKey = field(repr=False)

    @property
    def uri(self) -> str | None:
        """The application URI in the certificate, which a session must repeat."""
        try:
            names = self.certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
        except (x509.ExtensionNotFound, ValueError):
            return None
        return next(iter(names.value.get_values_for_type(x509.UniformResourceIdentifier)), None)


def der(certificate: x509.Certificate) -> bytes:
    """A certificate as it goes on the wire."""
    return certificate.public_bytes(serialization.Encoding.DER)


def first_certificate(chain: bytes) -> bytes:
    """The first of one or more DER certificates laid end to end."""
    return chain[: 4 + int.from_bytes(chain[2:4])]


def _read(path: Path, place: str) -> bytes:
    """A DER file as it is, and any other as UTF-8, however it was saved."""
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_FILE)
    except OSError as error:
        raise InputError(
            f"{place}: cannot read {path} ({error.strerror}). Check the path."
        ) from None
    return data if data.startswith(_DER_START) else decode(data, f"{place}: {path}").encode()


def read_certificate(path: Path, place: str) -> x509.Certificate:
    """The certificate in a DER or PEM file, whatever the file is called."""
    data = _read(path, place)
    try:
        if data.startswith(_DER_START):
            certificate = x509.load_der_x509_certificate(first_certificate(data))
        else:
            certificate = x509.load_pem_x509_certificate(data)
        if isinstance(certificate.public_key(), rsa.RSAPublicKey):
            return certificate
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        pass
    raise InputError(f"{place}: {path} is not an RSA certificate in DER or PEM form.")


def read_identity(
    certificate_path: Path, key_path: Path, place: str, password: str | None = None
) -> Identity:
    """A certificate and the key that belongs to it."""
    certificate, data = read_certificate(certificate_path, place), _read(key_path, place)
    binary = data.startswith(_DER_START)
    load = serialization.load_der_private_key if binary else serialization.load_pem_private_key
    try:
        try:
            key = load(data, None)
        except TypeError:
            key = load(data, password.encode() if password else None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise InputError(
            f"{place}: {key_path} is not a private key in DER or PEM form, or it is locked and "
            "needs the right key_password_file or key_password_env."
        ) from None
    if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != certificate.public_key():
        raise InputError(f"{place}: {key_path} is not the key of {certificate_path}.")
    return Identity(certificate, key)


class LinkFiles:
    """Reads the files and variables that one link names, each only when it is asked for."""

    def __init__(self, plan: LinkPlan) -> None:
        self._keys: ServerKeys = plan.options
        self._folder = plan.folder
        self.place = f"{plan.source}: link.{plan.name}"

    def certificate(self, name: str | None) -> x509.Certificate | None:
        """The certificate in the file of this name, if there is a name."""
        return read_certificate(self._folder / name, self.place) if name else None

    def identity(self, certificate: str | None, key: str | None) -> Identity | None:
        """The identity in the files of these names, if there are both."""
        if not (certificate and key):
            return None
        password = self._secret(self._keys.key_password_file, self._keys.key_password_env)
        return read_identity(self._folder / certificate, self._folder / key, self.place, password)

    def password(self) -> str | None:
        """The password of the link's user, if it has one."""
        return self._secret(self._keys.password_file, self._keys.password_env)

    def _secret(self, file: str | None, variable: str | None) -> str | None:
        if variable:
            if secret := os.environ.get(variable):
                return secret
            raise InputError(
                f"{self.place}: the environment variable {variable} is not set. Set it."
            )
        if file:
            text = _read(self._folder / file, self.place).decode(errors="replace")
            if secret := text.partition("\n")[0]:
                return secret
            raise InputError(f"{self.place}: put the password on the first line of {file}.")
        return None
