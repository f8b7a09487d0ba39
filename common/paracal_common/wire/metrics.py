"""Prometheus metrics that both services have."""

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector

from paracal_common.wire.answering import Timer

_BUCKETS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300)


def new_registry() -> CollectorRegistry:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    return registry


def call_timer(registry: CollectorRegistry, name: str, description: str) -> Timer:
    histogram = Histogram(name, description, ["method"], registry=registry, buckets=_BUCKETS)
    return lambda method, seconds: histogram.labels(method).observe(seconds)
