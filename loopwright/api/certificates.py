"""Certificates for OPC UA links. No file is ever overwritten: a server may trust what is in it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes

from loopwright.core.errors import InputError
from loopwright.drivers.opcua import certificates

_LONGEST_DAYS = 36_500


@dataclass(frozen=True)
class Certificate:
    """A certificate that was saved."""

    certificate: Path
    private_key: Path | None
    subject: str
    thumbprint: str
    """SHA-1, which is what OPC UA servers display."""
    expires: str
    link_keys: Mapping[str, str]
    """What to add to the project's `[link.NAME]`."""


def make_certificate(
    folder: str | Path = "certificates",
    *,
    server: bool = False,
    uri: str | None = None,
    hosts: Sequence[str] = (),
    days: int = certificates.DAYS,
) -> Certificate:
    """Write `client.der` and `client.key.pem`; or, with `server`, `plant.der` and its key."""
    if not 1 <= days <= _LONGEST_DAYS:
        raise InputError(f"a certificate lasts from 1 to {_LONGEST_DAYS} days, not {days}.")
    name, prefix = ("plant", "server_") if server else ("client", "")
    path, key = Path(folder, f"{name}.der"), Path(folder, f"{name}.key.pem")
    _refuse_to_overwrite(path, key)
    hosts = [*hosts, "localhost", "127.0.0.1"] if server else hosts
    identity = certificates.make_identity(name, uri=uri, hosts=hosts, days=days)
    _make_folder(Path(folder))
    certificates.save_identity(identity, path, key)
    keys = {f"{prefix}certificate": path.as_posix(), f"{prefix}private_key": key.as_posix()}
    return _described(identity.certificate, path, key, {"security": "SignAndEncrypt", **keys})


def pin_certificate(url: str, folder: str | Path = "certificates") -> Certificate:
    """Save the certificate of the server at `url` as `server.der`.

    Anyone on the network could have answered, so compare the thumbprint with the server's own.
    """
    path = Path(folder, "server.der")
    _refuse_to_overwrite(path)
    shown = certificates.fetch_certificate(url)
    _make_folder(Path(folder))
    certificates.save_certificate(shown, path)
    return _described(shown, path, None, {"server_certificate": path.as_posix()})


def _refuse_to_overwrite(*paths: Path) -> None:
    for path in paths:
        if os.path.lexists(path):
            raise InputError(f"{path} already exists. Name another folder, or remove it first.")


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot make this folder ({error.strerror}). Name another."
        ) from None


def _described(
    certificate: x509.Certificate, path: Path, key: Path | None, link_keys: dict[str, str]
) -> Certificate:
    return Certificate(
        certificate=path,
        private_key=key,
        subject=certificate.subject.rfc4514_string(),
        thumbprint=certificate.fingerprint(hashes.SHA1()).hex().upper(),
        expires=certificate.not_valid_after_utc.date().isoformat(),
        link_keys=link_keys,
    )
