"""The center's Prometheus metrics."""

from prometheus_client import Counter, Gauge

from paracal_common.wire.metrics import call_timer, new_registry


class Metrics:
    def __init__(self) -> None:
        registry = self.registry = new_registry()
        self.active = Gauge("paracal_jobs", "Jobs not yet ended.", ["state"], registry=registry)
        self.ended = Counter("paracal_jobs_ended", "Jobs ended.", ["state"], registry=registry)
        self.rounds = Counter("paracal_rounds", "Exchanges with the agents.", registry=registry)
        self.time_rpc = call_timer(registry, "paracal_rpc_seconds", "Time taken to answer a call.")
        self._time_agent_call = call_timer(
            registry, "paracal_agent_call_seconds", "Time that a call to an agent took."
        )
        wire = Counter(
            "paracal_wire_bytes", "Bytes exchanged with agents.", ["direction"], registry=registry
        )
        self._sent, self._received = wire.labels("sent"), wire.labels("received")
        for state in ("succeeded", "failed", "cancelled"):
            self.ended.labels(state)

    def observe_agent_call(self, method: str, seconds: float, sent: int, received: int) -> None:
        if seconds:  # nobody waits for a lease's renewal
            self._time_agent_call(method, seconds)
        self._sent.inc(sent)
        self._received.inc(received)
