"""Settings of services and their clients. Each is a flag, and a `PARACAL_*` variable."""

from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ByteSize, ConfigDict, Field, field_validator

CENTER_ADDRESS = "127.0.0.1:7400"
_SMALLEST_MEMORY_LIMIT = 16_384


def setting(default: Any, description: str, metavar: str | None = None, **limits: Any) -> Any:
    extra: dict[str, Any] = {"env": True} | ({"metavar": metavar} if metavar else {})
    return Field(default, description=description, json_schema_extra=extra, **limits)


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class ResourceSettings(Settings):
    """What an agent may use."""

    threads: int | None = setting(
        None, "Threads of each agent. Default: the cores that it may use.", ge=1, le=1024
    )
    memory_limit: ByteSize | None = setting(
        None,
        "Most covariances that each agent keeps in memory, such as 200MB; it reads the rest "
        "from disk again.",
        "SIZE",
    )

    @field_validator("memory_limit")
    @classmethod
    def _has_a_unit(cls, limit: ByteSize | None) -> ByteSize | None:
        if limit is not None and limit < _SMALLEST_MEMORY_LIMIT:
            raise ValueError(f"{int(limit)} bytes is too little. Give a unit, as in 200MB")
        return limit


class _Identity(Settings):
    tls_cert: Path | None = setting(None, "This side's TLS certificate (PEM).", "FILE")
    tls_key: Path | None = setting(None, "The private key of --tls-cert (PEM).", "FILE")
    token_file: Path | None = setting(
        None, "A file that holds the token. PARACAL_TOKEN may hold the token itself.", "FILE"
    )
    insecure: bool = setting(False, "Allow traffic beyond loopback without TLS and authentication.")


class ClientSettings(_Identity):
    """How to call a service."""

    tls_ca: Path | None = setting(
        None, "Call over TLS, trusting servers signed by this authority (PEM).", "FILE"
    )


class ServerSettings(_Identity):
    """How to be called."""

    listen: str
    tls_client_ca: Path | None = setting(
        None, "Admit only clients with a certificate signed by this authority (PEM).", "FILE"
    )
    health_listen: str | None = setting(
        None, "Also answer gRPC health checks, and nothing else, here without TLS.", "HOST:PORT"
    )
    metrics_listen: str | None = setting(None, "Serve Prometheus metrics here.", "HOST:PORT")
    grace: float = setting(5.0, "Seconds that calls get to finish after SIGTERM.", ge=0, le=3600)
    log_level: Literal["debug", "info", "warning", "error"] = setting("info", "What to log.")
