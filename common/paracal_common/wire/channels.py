"""Connections that notice a frozen or cut-off peer, however long a call rightly takes."""

from typing import Any

import grpc

from paracal_common.limits import MAX_MESSAGE_BYTES
from paracal_common.wire.addresses import Address
from paracal_common.wire.security import Caller

# gRPC's own threads answer pings, so a busy peer passes and a stopped one fails within 7 s.
_OPTIONS = {
    "grpc.keepalive_time_ms": 2000,
    "grpc.keepalive_timeout_ms": 5000,
    "grpc.http2.ping_timeout_ms": 5000,
    "grpc.http2.max_pings_without_data": 0,
    "grpc.keepalive_permit_without_calls": 1,
    "grpc.initial_reconnect_backoff_ms": 200,
    "grpc.max_reconnect_backoff_ms": 1000,
    "grpc.min_reconnect_backoff_ms": 4000,  # despite its name, the time allowed to connect
    "grpc.use_local_subchannel_pool": 1,
    "grpc.max_receive_message_length": MAX_MESSAGE_BYTES,
    "grpc.service_config_disable_resolution": 1,
    "grpc.dns_min_time_between_resolutions_ms": 1000,
    "grpc.enable_channelz": 0,
}


def open_channel(address: Address, caller: Caller, ip: str | None = None) -> grpc.Channel:
    """With `ip`, connect there, and still expect a certificate for the address's host."""
    caller.check(address)
    options: dict[str, Any] = dict(_OPTIONS)
    if ip is not None or address.is_loopback:
        options["grpc.enable_http_proxy"] = 0
    if ip is not None:
        options["grpc.ssl_target_name_override"] = address.host
        options["SingleThreadedUnaryStream"] = 1  # or each streamed step starts a thread
    target = f"dns:///{address._replace(host=ip or address.host)}"
    if caller.credentials is None:
        return grpc.insecure_channel(target, list(options.items()))
    return grpc.secure_channel(target, caller.credentials, list(options.items()))


def cause_of(error: grpc.RpcError) -> str:
    """Why a call did not get through, in a few words."""
    details = error.details() or error.code().name
    lowered = details.lower()
    for sign, cause in (
        ("connection refused", "connection refused"),
        ("ping timeout", "no reply to pings"),
        ("watchdog", "no reply to pings"),
        ("timed out", "timed out"),
        ("deadline", "timed out"),
        ("resolving", "its name does not resolve"),
        ("certificate has expired", "its TLS certificate has expired"),
        ("certificate_expired", "it says that our TLS certificate has expired"),
        ("not yet valid", "its TLS certificate is not valid yet; check the clocks"),
        ("certificate", "its TLS certificate is not trusted, or it refuses ours"),
        ("hostname verification", "its TLS certificate is for another name"),
        ("handshake", "the TLS handshake failed"),
        ("socket closed", "the connection was closed"),
        ("connection reset", "the connection was closed"),
        ("broken pipe", "the connection was closed"),
    ):
        if sign in lowered:
            return cause
    return details[:200]
