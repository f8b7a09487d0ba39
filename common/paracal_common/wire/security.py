"""TLS and tokens, for servers and for their clients."""

import hmac
import logging
import os
import ssl
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import grpc

from paracal_common.errors import InputError
from paracal_common.system.settings import ClientSettings, ServerSettings
from paracal_common.wire.addresses import Address
from paracal_common.wire.expiry import valid_until

logger = logging.getLogger(__name__)

_SHORTEST_TOKEN = 16
_HEALTH_CHECK = "/grpc.health.v1.Health/Check"


def configured_token(file: Path | None) -> str | None:
    """The token in `file`, or else in PARACAL_TOKEN. No flag takes one: `ps` would show it."""
    if file is not None:
        return checked_token(_read(file).decode("utf-8-sig", "replace"), str(file))
    token = os.environ.get("PARACAL_TOKEN")
    return checked_token(token, "PARACAL_TOKEN") if token else None


def checked_token(text: str, source: str) -> str:
    token = text.strip()
    if not (_SHORTEST_TOKEN <= len(token) <= 4096 and token.isascii() and token.isprintable()):
        raise InputError(
            f"{source}: a token is one line of at least {_SHORTEST_TOKEN} ASCII characters. "
            "`paracal certs` makes one."
        )
    return token


@dataclass(frozen=True)
class Caller:
    """What a client proves itself with, and whom it trusts."""

    credentials: grpc.ChannelCredentials | None = None
    token: str | None = field(default=None, repr=False)
    insecure: bool = False

    @classmethod
    def of(cls, settings: ClientSettings, token: str | None) -> "Caller":
        if settings.tls_ca is None:
            return cls(None, token, settings.insecure)
        key, certificate = _identity(settings.tls_cert, settings.tls_key) or (None, None)
        credentials = grpc.ssl_channel_credentials(_authority(settings.tls_ca), key, certificate)
        return cls(credentials, token)

    @property
    def metadata(self) -> tuple[tuple[str, str], ...]:
        return (("authorization", f"Bearer {self.token}"),) if self.token else ()

    def check(self, address: Address) -> None:
        if self.token and not (self.credentials or address.is_loopback or self.insecure):
            raise InputError(
                f"{address}: the token would cross the network unencrypted. Give --tls-ca, or "
                "--insecure."
            )


def server_credentials(
    settings: ServerSettings, address: Address, token: str | None
) -> grpc.ServerCredentials | None:
    """Refuse a server that strangers could call, unless that is asked for."""
    identity, authority = _identity(settings.tls_cert, settings.tls_key), settings.tls_client_ca
    if authority is not None and identity is None:
        raise InputError("--tls-client-ca needs --tls-cert and --tls-key.")
    if not (address.is_loopback or settings.insecure or (identity and (authority or token))):
        raise InputError(
            f"--listen {address} is not loopback, so it needs TLS (--tls-cert, --tls-key) with "
            "client certificates (--tls-client-ca) or a token (--token-file). `paracal certs` "
            "makes them for a trial. On a network that you trust, --insecure does without."
        )
    if identity is None:
        return None
    return grpc.ssl_server_credentials(
        [identity], _authority(authority) if authority else None, authority is not None
    )


def certificate_expiry(settings: ServerSettings) -> dict[Path, datetime]:
    """When each certificate file that a service uses expires."""
    authorities = [settings.tls_client_ca]
    if isinstance(settings, ClientSettings):
        authorities.append(settings.tls_ca)
    ends = {path: valid_until(path, authorities=True) for path in authorities if path}
    return ends | ({settings.tls_cert: valid_until(settings.tls_cert)} if settings.tls_cert else {})


class TokenCheck(grpc.ServerInterceptor):
    """Turns away calls without the token, before their requests are read."""

    def __init__(self, token: str, on_refusal: Callable[[], None]) -> None:
        self._expected = f"Bearer {token}".encode()
        self._on_refusal = on_refusal

    def intercept_service(
        self, continuation: Callable[[grpc.HandlerCallDetails], Any], handler_call_details: Any
    ) -> Any:
        given = dict(handler_call_details.invocation_metadata).get("authorization", "")
        admitted = hmac.compare_digest(given.encode(errors="replace"), self._expected)
        if admitted or handler_call_details.method == _HEALTH_CHECK:
            return continuation(handler_call_details)
        fault = "a wrong token" if given else "no token"
        refuse = partial(self._refuse, handler_call_details.method, fault)
        return grpc.stream_stream_rpc_method_handler(refuse)

    def _refuse(
        self, method: str, fault: str, _requests: Any, context: grpc.ServicerContext
    ) -> Any:
        # What was sent is never logged: it may be the right token with a slip in it.
        logger.warning("refused %.100s from %s: %s", method, context.peer(), fault)
        self._on_refusal()
        context.abort(grpc.StatusCode.UNAUTHENTICATED, "The token is missing or wrong.")


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(2**22)
    except OSError as error:
        raise InputError(
            f"{path}: could not be read ({error.strerror}). Check the name and its permissions."
        ) from None


def _identity(certificate: Path | None, key: Path | None) -> tuple[bytes, bytes] | None:
    if certificate is None and key is None:
        return None
    if certificate is None or key is None:
        raise InputError("--tls-cert and --tls-key go together. Give both.")
    pair = _read(key), _read(certificate)
    # gRPC would only fail later, and not say why.
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, password="")
    except ssl.SSLError:
        raise InputError(
            f"{certificate} and {key}: not a PEM certificate and its own, unencrypted key."
        ) from None
    valid_until(certificate)
    return pair


def _authority(path: Path) -> bytes:
    content = _read(path)
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(path)
    except ssl.SSLError:
        raise InputError(f"{path}: holds no PEM certificate. Give the authority's.") from None
    valid_until(path, authorities=True)
    return content
