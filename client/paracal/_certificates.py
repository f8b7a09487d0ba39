"""A throwaway certificate authority, and the certificates that it signs, for trials of TLS."""

import ipaddress
import secrets
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from paracal_common.errors import InputError

DEFAULT_HOSTS = ("localhost", "127.0.0.1", "::1", "paracal-center", "paracal-agents")
_SERVER, _CLIENT = ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH
_ROLES = {"center": (_SERVER, _CLIENT), "agent": (_SERVER,), "operator": (_CLIENT,)}


def trial_credentials(hosts: Sequence[str], days: int) -> dict[str, bytes]:
    """Contents by file name. The authority's key is not among them: nothing more can be signed."""
    names = x509.SubjectAlternativeName(map(_name, dict.fromkeys((*hosts, *DEFAULT_HOSTS))))
    authority_key = ec.generate_private_key(ec.SECP256R1())
    authority = _subject(f"paracal trial authority {secrets.token_hex(4)}")
    now = datetime.now(UTC)

    def certify(
        subject: x509.Name, key: ec.EllipticCurvePrivateKey, *extensions: x509.ExtensionType
    ) -> bytes:
        builder = x509.CertificateBuilder(
            issuer_name=authority,
            subject_name=subject,
            public_key=key.public_key(),
            serial_number=x509.random_serial_number(),
            not_valid_before=now - timedelta(hours=1),  # clocks differ
            not_valid_after=now + timedelta(days=days),
        )
        for extension in (
            x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(authority_key.public_key()),
            *extensions,
        ):
            builder = builder.add_extension(extension, isinstance(extension, x509.BasicConstraints))
        return builder.sign(authority_key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)

    files = {"ca.crt": certify(authority, authority_key, x509.BasicConstraints(True, 0))}
    for role, uses in _ROLES.items():
        key = ec.generate_private_key(ec.SECP256R1())
        extensions = [x509.BasicConstraints(False, None), x509.ExtendedKeyUsage(uses)]
        extensions += [names] if _SERVER in uses else []
        files[f"{role}.crt"] = certify(_subject(f"paracal {role}"), key, *extensions)
        files[f"{role}.key"] = key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
    return files | {"token": secrets.token_urlsafe(32).encode() + b"\n"}


def _subject(name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])


def _name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        if not (host and host.isascii() and all(c.isalnum() or c in "*-._" for c in host)):
            raise InputError(
                f"--host: {host!r} is no host name or IP address. Give no port."
            ) from None
        return x509.DNSName(host)
