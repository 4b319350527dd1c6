"""Loading and judging X.509 certificates."""

import contextlib
import ipaddress
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509 import verification

from softsensor.config.opcua import Credentials
from softsensor.errors import ConfigError

CERTIFICATE_SUFFIXES = (".der", ".pem", ".crt", ".cer")


@dataclass(frozen=True)
class Identity:
    """Our certificate and its key, and the certificates that we trust."""

    certificate: x509.Certificate
    key: rsa.RSAPrivateKey
    trusted: tuple[x509.Certificate, ...]

    @property
    def application_uri(self) -> str:
        """Peers refuse an application whose URI is not the one in its certificate."""
        return _application_uris(self.certificate)[0]

    @property
    def pinned(self) -> list[x509.Certificate]:
        """The trusted certificates that belong to an application, and not only to an authority."""
        return [each for each in self.trusted if _application_uris(each)]

    @property
    def key_as_der(self) -> bytes:
        return self.key.private_bytes(
            serialization.Encoding.DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )

    def trusts(self, peer: x509.Certificate, host: str | None = None, issuers: Sequence[x509.Certificate] = ()) -> bool:
        """Whether `peer` is pinned, or is in date and stems from a trusted authority, for `host` if given.

        `issuers` are those that the peer sent along. They may link it to an authority, but are none themselves.
        """
        if peer in self.trusted:
            return True
        anything, either = verification.ExtensionPolicy.permit_all(), verification.Criticality.AGNOSTIC
        policy = (
            verification.PolicyBuilder()
            .store(verification.Store(list(self.trusted)))
            .extension_policies(  # the web's own rules for extensions do not hold in plants
                ca_policy=anything.require_present(x509.BasicConstraints, either, None),
                ee_policy=anything.require_present(x509.SubjectAlternativeName, either, None),
            )
        )
        try:
            verifier = policy.build_server_verifier(host_name(host)) if host else policy.build_client_verifier()
            verifier.verify(peer, list(issuers))
        except (verification.VerificationError, ValueError):
            return False
        return True


def load_identity(files: Credentials, table: str) -> Identity | None:
    """Reads the files that the config table of that name gives. Raises ConfigError."""
    if files.certificate is None or files.private_key is None or files.trust is None:
        return None
    certificate = _read_certificates(files.certificate, f"{table}.certificate")[0]
    if not _application_uris(certificate):
        raise ConfigError(f"{table}.certificate", "names no application URI. Make one with `softsensor certificate`.")
    key = _read_key(files.private_key, f"{table}.private_key")
    if key.public_key() != certificate.public_key():
        raise ConfigError(f"{table}.private_key", f"is not the key of {files.certificate}. Give its own.")
    paths = [files.trust]
    if files.trust.is_dir():
        paths = [path for path in files.trust.glob("*") if path.suffix.lower() in CERTIFICATE_SUFFIXES]
    if not paths:
        raise ConfigError(f"{table}.trust", f"{files.trust} holds no certificate. Put the other side's there.")
    trusted = [each for path in paths for each in _read_certificates(path, f"{table}.trust")]
    return Identity(certificate, key, tuple(trusted))


def as_der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.DER)


def first_of_chain(der: bytes) -> x509.Certificate:
    """A peer may append its issuers to its own certificate, whose length is in its third and fourth byte."""
    return x509.load_der_x509_certificate(der[: 4 + int.from_bytes(der[2:4])])


def issuers_in_chain(der: bytes) -> list[x509.Certificate]:
    """Those after the first, as far as they can be read."""
    issuers: list[x509.Certificate] = []
    with contextlib.suppress(ValueError):
        while der := der[4 + int.from_bytes(der[2:4]) :]:
            issuers.append(first_of_chain(der))
    return issuers


def thumbprint(certificate: x509.Certificate) -> str:
    """The SHA-1 hash by which OPC UA tools show a certificate. Trust never rests on it."""
    return certificate.fingerprint(hashes.SHA1()).hex().upper()


def describe(certificate: x509.Certificate) -> str:
    return f"{certificate.subject.rfc4514_string()!r}, thumbprint {thumbprint(certificate)}"


def host_name(host: str) -> x509.DNSName | x509.IPAddress:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _application_uris(certificate: x509.Certificate) -> list[str]:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
    except x509.ExtensionNotFound:
        return []
    return names.value.get_values_for_type(x509.UniformResourceIdentifier)


def _read(path: Path, key: str) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise ConfigError(key, f"cannot read {path} ({error.strerror}). Check its path and owner.") from None


def _read_certificates(path: Path, key: str) -> list[x509.Certificate]:
    data = _read(path, key)
    try:
        return x509.load_pem_x509_certificates(data) if b"-----BEGIN" in data else [first_of_chain(data)]
    except ValueError:
        raise ConfigError(key, f"{path} is not a certificate. Give one as DER or PEM.") from None


def _read_key(path: Path, key: str) -> rsa.RSAPrivateKey:
    data = _read(path, key)
    load = serialization.load_pem_private_key if b"-----BEGIN" in data else serialization.load_der_private_key
    try:
        if isinstance(private_key := load(data, None), rsa.RSAPrivateKey):
            return private_key
    except (ValueError, TypeError, UnsupportedAlgorithm):
        pass
    raise ConfigError(key, f"{path} is not an RSA key. Give one as PEM or DER, without a passphrase.")
