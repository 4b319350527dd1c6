"""Loading and judging X.509 certificates."""

import base64
import contextlib
import hashlib
import ipaddress
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes
from cryptography.x509 import verification

from softsensor.config.opcua import Credentials
from softsensor.errors import ConfigError

CERTIFICATE_SUFFIXES = (".der", ".pem", ".crt", ".cer")
_PEM = re.compile(rb"-----BEGIN (?:X509 )?CERTIFICATE-----([^-]*)-----END")
_CONSTRUCTED, _BOOLEAN = 0x20, 0x01


@dataclass(frozen=True)
class LaxCertificate:
    """One that is not strict DER, as some Siemens servers have. It can be pinned, but no authority vouches for it.

    It has the methods of a certificate that asyncua calls.
    """

    der: bytes
    """As it was issued. Thumbprints and signatures cover these bytes."""
    strict: x509.Certificate = field(compare=False)

    def public_bytes(self, _: serialization.Encoding) -> bytes:
        return self.der

    def public_key(self) -> CertificatePublicKeyTypes:
        return self.strict.public_key()


Certificate = x509.Certificate | LaxCertificate


@dataclass(frozen=True)
class Identity:
    """Our certificate and its key, and the certificates that we trust."""

    certificate: x509.Certificate
    key: rsa.RSAPrivateKey
    trusted: tuple[Certificate, ...]

    @property
    def application_uri(self) -> str:
        """Peers refuse an application whose URI is not the one in its certificate."""
        return (_application_uris(self.certificate) or [""])[0]

    @property
    def pinned(self) -> list[Certificate]:
        """The trusted certificates that belong to an application, and not only to an authority."""
        return [each for each in self.trusted if _application_uris(each) != []]

    def trusts(self, peer: Certificate, host: str | None = None, issuers: Sequence[Certificate] = ()) -> bool:
        """Whether `peer` is pinned, or is in date and stems from a trusted authority, for `host` if given.

        `issuers` are those that the peer sent along. They may link it to an authority, but are none themselves.
        """
        if peer in self.trusted:
            return True
        if isinstance(peer, LaxCertificate) or not (authorities := _strict_ones(self.trusted)):
            return False
        anything, either = verification.ExtensionPolicy.permit_all(), verification.Criticality.AGNOSTIC
        policy = (
            verification.PolicyBuilder()
            .store(verification.Store(authorities))
            .extension_policies(  # the web's own rules for extensions do not hold in plants
                ca_policy=anything.require_present(x509.BasicConstraints, either, None),
                ee_policy=anything.require_present(x509.SubjectAlternativeName, either, None),
            )
        )
        try:
            verifier = policy.build_server_verifier(host_name(host)) if host else policy.build_client_verifier()
            verifier.verify(peer, _strict_ones(issuers))
        except (verification.VerificationError, ValueError):
            return False
        return True


def load_identity(files: Credentials, table: str) -> Identity | None:
    """Reads the files that the config table of that name gives. Raises ConfigError."""
    if files.certificate is None or files.private_key is None or files.trust is None:
        return None
    certificate = _read_certificates(files.certificate, f"{table}.certificate")[0]
    if isinstance(certificate, LaxCertificate):
        raise ConfigError(f"{table}.certificate", "is not strict DER. Make one with `softsensor certificate`.")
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


def as_der(certificate: Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.DER)


def first_of_chain(der: bytes) -> Certificate:
    """A peer may append its issuers to its own certificate, whose length is in its third and fourth byte."""
    der = der[: 4 + int.from_bytes(der[2:4])]
    try:
        return x509.load_der_x509_certificate(der)
    except ValueError:
        return LaxCertificate(der, x509.load_der_x509_certificate(b"".join(_as_strict_der(der))))


def strict(certificate: Certificate) -> x509.Certificate:
    return certificate.strict if isinstance(certificate, LaxCertificate) else certificate


def _strict_ones(certificates: Sequence[Certificate]) -> list[x509.Certificate]:
    return [each for each in certificates if isinstance(each, x509.Certificate)]


def _as_strict_der(data: bytes, depth: int = 0) -> Iterator[bytes]:
    """Each element with the shortest length, true as 0xFF, and without false, which is a certificate's default."""
    while len(data) > 1:
        tag, start = data[0], 2 + (data[1] & 0x7F if data[1] & 0x80 else 0)
        end = start + (int.from_bytes(data[2:start]) if data[1] & 0x80 else data[1])
        body, data = data[start:end], data[end:]
        if tag & _CONSTRUCTED and depth < 10:
            body = b"".join(_as_strict_der(body, depth + 1))
        elif tag == _BOOLEAN:
            if not any(body):
                continue
            body = b"\xff"
        size = len(body).to_bytes(max(1, (len(body).bit_length() + 7) // 8))
        yield bytes([tag] if len(body) < 0x80 else [tag, 0x80 | len(size)]) + size + body


def issuers_in_chain(der: bytes) -> list[Certificate]:
    """Those after the first, as far as they can be read."""
    issuers: list[Certificate] = []
    with contextlib.suppress(ValueError):
        while der := der[4 + int.from_bytes(der[2:4]) :]:
            issuers.append(first_of_chain(der))
    return issuers


def thumbprint(certificate: Certificate) -> str:
    """The SHA-1 hash by which OPC UA tools show a certificate. Trust never rests on it."""
    return hashlib.sha1(as_der(certificate), usedforsecurity=False).hexdigest().upper()


def describe(certificate: Certificate) -> str:
    return f"{strict(certificate).subject.rfc4514_string()!r}, thumbprint {thumbprint(certificate)}"


def host_name(host: str) -> x509.DNSName | x509.IPAddress:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _application_uris(certificate: Certificate) -> list[str] | None:
    """None if its extensions cannot be read."""
    try:
        names = strict(certificate).extensions.get_extension_for_class(x509.SubjectAlternativeName)
    except x509.ExtensionNotFound:
        return []
    except (ValueError, x509.DuplicateExtension, x509.UnsupportedGeneralNameType):
        return None
    return names.value.get_values_for_type(x509.UniformResourceIdentifier)


def _read(path: Path, key: str) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise ConfigError(key, f"cannot read {path} ({error.strerror}). Check its path and owner.") from None


def _read_certificates(path: Path, key: str) -> list[Certificate]:
    data = _read(path, key)
    try:
        return [first_of_chain(der) for der in [*map(base64.b64decode, _PEM.findall(data))] or [data]]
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
