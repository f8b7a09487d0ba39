"""Prometheus metrics that both services have."""

from collections.abc import Mapping
from datetime import datetime
from pathlib import Path

import grpc
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from paracal_common.system.printable import printable

LATENCY_BUCKETS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300)


class ServiceMetrics:
    def __init__(self, expiry: Mapping[Path, datetime]) -> None:
        registry = self.registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.serving = Gauge("paracal_serving", "1 while health checks pass.", registry=registry)
        self._seconds = Histogram(
            "paracal_rpc_seconds",
            "Time taken to answer a call.",
            ["method"],
            registry=registry,
            buckets=LATENCY_BUCKETS,
        )
        self._calls = Counter("paracal_rpcs", "Calls answered.", ["code"], registry=registry)
        # A series that first appears at 1 shows Prometheus no increase.
        for code in grpc.StatusCode:
            self._calls.labels(code.name)
        ends = Gauge(
            "paracal_certificate_expiry_timestamp_seconds",
            "When a certificate in use expires.",
            ["file"],
            registry=registry,
        )
        for path, end in expiry.items():
            ends.labels(printable(str(path))).set(end.timestamp())

    def count_call(self, code: grpc.StatusCode) -> None:
        self._calls.labels(code.name).inc()

    def observe_call(self, method: str, code: grpc.StatusCode, seconds: float) -> None:
        self._seconds.labels(method).observe(seconds)
        self.count_call(code)
