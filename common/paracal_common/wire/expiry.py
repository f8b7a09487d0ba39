"""When certificates are valid. TLS itself says little more than that a handshake failed."""

from datetime import UTC, datetime
from pathlib import Path

from paracal_common.errors import InputError

_RENEW = "Renew it (`paracal certs` makes a new trial set), and restart whatever uses it."


def valid_until(path: Path, *, authorities: bool = False) -> datetime:
    """Return when a PEM file stops working. Raise `InputError` if it does not work now.

    A chain needs all of its certificates, but a file of `authorities` only one of them.
    """
    from cryptography import x509

    try:
        certificates = x509.load_pem_x509_certificates(path.read_bytes())
    except (OSError, ValueError, x509.InvalidVersion):
        return datetime.max.replace(tzinfo=UTC)  # TLS is more lenient, and has the last word
    first, last = (min, max) if authorities else (max, min)
    start = first(certificate.not_valid_before_utc for certificate in certificates)
    end = last(certificate.not_valid_after_utc for certificate in certificates)
    now = datetime.now(UTC)
    if now > end:
        raise InputError(expired(path, end))
    if now < start:
        raise InputError(
            f"{path}: the certificate is not valid until {start:%Y-%m-%d %H:%M} UTC. Check this "
            "machine's clock."
        )
    return end


def expired(path: Path, end: datetime) -> str:
    return f"{path}: the certificate expired on {end:%Y-%m-%d %H:%M} UTC. {_RENEW}"
