"""The center's Prometheus metrics."""

from collections.abc import Mapping

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

from paracal_common.wire.metrics import LATENCY_BUCKETS


class Metrics:
    def __init__(self, registry: CollectorRegistry | None) -> None:
        """Without a registry, they are kept but never shown."""
        self.active = Gauge("paracal_jobs", "Jobs not yet ended.", ["state"], registry=registry)
        self.ended = Counter("paracal_jobs_ended", "Jobs ended.", ["state"], registry=registry)
        self.rounds = Counter("paracal_rounds", "Exchanges with the agents.", registry=registry)
        self.verdicts = Counter(
            "paracal_verdicts", "Verdicts of jobs that succeeded.", ["verdict"], registry=registry
        )
        self.free_bytes = Gauge(
            "paracal_state_free_bytes", "Free space on the state disk.", registry=registry
        )
        self.size_bytes = Gauge(
            "paracal_state_size_bytes", "Size of the state disk.", registry=registry
        )
        self._agent_up = Gauge(
            "paracal_agent_up",
            "1 if the agent can take part in jobs.",
            ["agent"],
            registry=registry,
        )
        self._agents: set[str] = set()
        self._agent_seconds = Histogram(
            "paracal_agent_call_seconds",
            "Time that a call to an agent took.",
            ["method"],
            registry=registry,
            buckets=LATENCY_BUCKETS,
        )
        wire = Counter(
            "paracal_wire_bytes", "Bytes exchanged with agents.", ["direction"], registry=registry
        )
        self._sent, self._received = wire.labels("sent"), wire.labels("received")
        for state in ("succeeded", "failed", "cancelled"):
            self.ended.labels(state)
        for verdict in ("good", "poor"):
            self.verdicts.labels(verdict)

    def set_agents(self, up: Mapping[str, bool]) -> None:
        for name in self._agents - set(up):  # DNS no longer lists it
            self._agent_up.remove(name)
        self._agents = set(up)
        for name, is_up in up.items():
            self._agent_up.labels(name).set(is_up)

    def observe_agent_call(self, method: str, seconds: float, sent: int, received: int) -> None:
        if seconds:  # nobody waits for a lease's renewal
            self._agent_seconds.labels(method).observe(seconds)
        self._sent.inc(sent)
        self._received.inc(received)
