"""The life of a gRPC server: listen, report health, log, and stop on a signal."""

import logging
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from paracal_common.errors import RunError
from paracal_common.limits import MAX_MESSAGE_BYTES
from paracal_common.system.printable import printable
from paracal_common.system.settings import ServerSettings
from paracal_common.wire.addresses import Address, parse_address
from paracal_common.wire.expiry import expired
from paracal_common.wire.security import (
    TokenCheck,
    certificate_expiry,
    configured_token,
    server_credentials,
)

if TYPE_CHECKING:
    from prometheus_client import CollectorRegistry

    from paracal_common.wire.metrics import ServiceMetrics

logger = logging.getLogger(__name__)

MOST_CALLS = 512
ALIVE = "alive"
"""The health service that serves even in trouble, for probes that would restart or hide a pod."""
_EXPIRY_NOTICE = timedelta(days=14)
"""Time enough to renew a certificate, even over a holiday."""
_OPTIONS = (
    ("grpc.so_reuseport", 0),  # or a second server on the port would silently take half the calls
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    ("grpc.keepalive_time_ms", 30_000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.min_ping_interval_without_data_ms", 1000),
    ("grpc.http2.max_ping_strikes", 0),
    ("grpc.enable_channelz", 0),
)


class _OneLine(logging.Formatter):
    converter = staticmethod(time.gmtime)

    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


class Server:
    """Making one checks the settings, so a service is refused before it touches anything."""

    def __init__(self, settings: ServerSettings, service: str) -> None:
        self._settings, self._service = settings, service
        self._address = parse_address(settings.listen, "--listen")
        self.token = configured_token(settings.token_file)
        self._credentials = server_credentials(settings, self._address, self.token)
        self._expiry = certificate_expiry(settings)
        self.metrics: ServiceMetrics | None = None
        if settings.metrics_listen:
            from paracal_common.wire import metrics

            self.metrics = metrics.ServiceMetrics(self._expiry)
        self.trouble: str | None = None
        """Set this to why the service cannot do its work. Health checks then fail."""
        self.grpc = grpc.server(
            ThreadPoolExecutor(MOST_CALLS, "rpc"),
            interceptors=[TokenCheck(self.token, self._count_refusal)] if self.token else [],
            options=_OPTIONS,
            maximum_concurrent_rpcs=MOST_CALLS,
        )
        self.stopping = threading.Event()
        handler = logging.StreamHandler()
        handler.setFormatter(
            _OneLine("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
        )
        logging.basicConfig(level=settings.log_level.upper(), handlers=[handler])

    def observe_call(self, method: str, code: grpc.StatusCode, seconds: float) -> None:
        if self.metrics:
            self.metrics.observe_call(method, code, seconds)

    def run(
        self,
        on_start: Callable[[], None],
        on_stop: Callable[[], None] = lambda: None,
    ) -> None:
        """Serve until SIGTERM or SIGINT. The address goes to standard output once it is ready."""
        settings, checks = self._settings, health.HealthServicer()
        checks.set(ALIVE, health_pb2.HealthCheckResponse.SERVING)
        for path, end in self._expiry.items():
            if end - datetime.now(UTC) < _EXPIRY_NOTICE:
                logger.warning("%s: the certificate expires on %s UTC", path, f"{end:%F %R}")
        health_pb2_grpc.add_HealthServicer_to_server(checks, self.grpc)
        reflection.enable_server_reflection(
            [self._service, health.SERVICE_NAME, reflection.SERVICE_NAME], self.grpc
        )
        address, servers = _bind(self.grpc, self._address, self._credentials), [self.grpc]
        if settings.health_listen:
            # Kubernetes' gRPC probes cannot speak TLS.
            servers.append(grpc.server(ThreadPoolExecutor(2, "health"), options=_OPTIONS[:1]))
            health_pb2_grpc.add_HealthServicer_to_server(checks, servers[-1])
            where = parse_address(settings.health_listen, "--health-listen")
            logger.info("health checks on %s", _bind(servers[-1], where, None))
        if settings.metrics_listen and self.metrics:
            where = parse_address(settings.metrics_listen, "--metrics-listen")
            _serve_metrics(where, self.metrics.registry)
        # A handler may interrupt the main thread anywhere, so it must take no lock.
        signals: list[int] = []
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda caught, _: signals.append(caught))
        on_start()
        self._report(checks, trouble := self._trouble())
        for server in servers:
            server.start()
        if self._credentials is None and not address.is_loopback:
            logger.warning("--insecure: traffic to %s is not encrypted", address)
        print(f"listening on {address}", flush=True)
        while not signals:
            time.sleep(0.05)
            if (latest := self._trouble()) != trouble:
                self._report(checks, trouble := latest)
                if trouble is None:
                    logger.info("serving again")

        logger.info("stopping")
        self.stopping.set()
        checks.enter_graceful_shutdown()
        stopped = [server.stop(settings.grace) for server in servers]
        deadline = time.monotonic() + settings.grace + 0.5
        on_stop()
        for event in stopped:
            event.wait(max(deadline - time.monotonic(), 0))
        logger.info("stopped")
        sys.stderr.flush()

    def _trouble(self) -> str | None:
        now = datetime.now(UTC)
        lapsed = (expired(path, end) for path, end in self._expiry.items() if end < now)
        return next(lapsed, self.trouble)

    def _report(self, checks: health.HealthServicer, trouble: str | None) -> None:
        status = health_pb2.HealthCheckResponse
        for service in ("", self._service):
            checks.set(service, status.NOT_SERVING if trouble else status.SERVING)
        if self.metrics:
            self.metrics.serving.set(not trouble)
        if trouble:
            logger.error("not serving: %s", trouble)

    def _count_refusal(self) -> None:
        if self.metrics:
            self.metrics.count_call(grpc.StatusCode.UNAUTHENTICATED)


def _bind(
    server: grpc.Server, address: Address, credentials: grpc.ServerCredentials | None
) -> Address:
    try:
        if credentials is None:
            return address._replace(port=server.add_insecure_port(str(address)))
        return address._replace(port=server.add_secure_port(str(address), credentials))
    except RuntimeError:
        raise _cannot_listen(address) from None


def _serve_metrics(address: Address, registry: "CollectorRegistry") -> None:
    from prometheus_client import start_http_server

    try:
        server, _ = start_http_server(address.port, address.host, registry)
    except OSError:
        raise _cannot_listen(address) from None
    logger.info("metrics on %s", address._replace(port=server.server_port))


def _cannot_listen(address: Address) -> RunError:
    return RunError(
        f"Cannot listen on {address}. Check that the port is free and the address this machine's."
    )
