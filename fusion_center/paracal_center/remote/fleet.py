"""One job's connections to the agents, which are found through DNS."""

import socket
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NoReturn, Self

from paracal_api.v1 import center_pb2
from paracal_center.remote.agent import CallObserver, RemoteAgent
from paracal_common.agent_errors import AgentLostError
from paracal_common.errors import ParacalError, RunError
from paracal_common.options import Options
from paracal_common.wire.addresses import Address
from paracal_common.wire.channels import open_channel
from paracal_common.wire.security import Caller

_RENEWAL_SECONDS = 1.0


@dataclass(frozen=True)
class Network:
    """Where the agents are, and how to call them."""

    addresses: tuple[Address, ...]
    caller: Caller
    step_timeout: float = 3600.0
    expected_agents: int = 0
    observe: CallObserver | None = None


@dataclass(frozen=True)
class AbsentAgent:
    """Stands for an agent that should exist, but has no address."""

    name: str
    cause: str

    def _fail(self, *_: object, **__: object) -> NoReturn:
        raise AgentLostError(self.name, self.cause)

    list_subbands = call = status = _fail


def resolve(address: Address) -> list[str]:
    """Every IP address of a name is an agent. One family is used, or each would count twice."""
    try:
        found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return []
    ipv4 = [entry for entry in found if entry[0] == socket.AF_INET]
    return sorted({str(entry[4][0]) for entry in ipv4 or found})


class RemoteFleet:
    """Counts the bytes of its calls, and keeps its solves' leases alive until it is closed."""

    def __init__(self, network: Network) -> None:
        self.wire_bytes = 0
        self._network = network
        self._stubs: dict[str, RemoteAgent] = {}
        self._lock, self._counting = threading.Lock(), threading.Lock()
        self._closed = threading.Event()
        threading.Thread(target=self._renew_leases, name="leases", daemon=True).start()

    def agents(self) -> Sequence[RemoteAgent | AbsentAgent]:
        agents: dict[str, RemoteAgent | AbsentAgent] = {}
        for address in self._network.addresses:
            name = str(address)
            if address.is_numeric or address.is_loopback:
                agents[name] = self._stub(name, address, address.host)
                continue
            ips = resolve(address)
            agents |= {f"{name} ({ip})": self._stub(f"{name} ({ip})", address, ip) for ip in ips}
            if not ips:
                agents[name] = AbsentAgent(name, "does not answer (its name does not resolve).")
        expected = self._network.expected_agents
        if len(agents) < expected:
            name = f"{len(agents) + 1} of {expected}"
            cause = f"is missing: DNS lists only {', '.join(agents)}."
            agents[name] = AbsentAgent(name, cause)
        return list(agents.values())

    def close(self) -> None:
        """Calls in flight fail. Any thread may do this."""
        with self._lock:
            self._closed.set()
            for stub in self._stubs.values():
                stub.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _stub(self, name: str, address: Address, ip: str) -> RemoteAgent:
        with self._lock:
            if self._closed.is_set():
                raise RunError("The job was stopped.")
            stub = self._stubs.get(name)
            if stub is not None and stub.lost is None:
                return stub
            if stub is not None:
                stub.close()
            caller, timeout = self._network.caller, self._network.step_timeout
            channel = open_channel(address, caller, ip)
            stub = RemoteAgent(name, channel, caller.metadata, timeout, self._count)
            self._stubs[name] = stub
            return stub

    def _count(self, method: str, seconds: float, sent: int, received: int) -> None:
        with self._counting:
            self.wire_bytes += sent + received
        if self._network.observe is not None:
            self._network.observe(method, seconds, sent, received)

    def _renew_leases(self) -> None:
        while not self._closed.wait(_RENEWAL_SECONDS):
            for stub in self._stubs.copy().values():
                stub.renew_leases()


def ask_agents(
    network: Network, patterns: Sequence[str], options: Options
) -> list[center_pb2.Agent]:
    """Each agent's status with the files that match, or why it does not answer."""

    def ask(agent: RemoteAgent | AbsentAgent) -> center_pb2.Agent:
        try:
            return center_pb2.Agent(name=agent.name, status=agent.status(patterns, options))
        except ParacalError as error:
            problem = str(error).removeprefix(f"Agent {agent.name} ")
            return center_pb2.Agent(name=agent.name, problem=problem)

    with RemoteFleet(network) as fleet:
        agents = fleet.agents()
        with ThreadPoolExecutor(len(agents), "status") as pool:
            return list(pool.map(ask, agents))
