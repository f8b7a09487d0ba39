"""The fusion center as a service."""

import re
from datetime import timedelta
from functools import partial
from pathlib import Path

from pydantic import field_validator

from paracal_api.v1 import center_pb2, center_pb2_grpc
from paracal_center.remote.fleet import Network
from paracal_center.service import upkeep
from paracal_center.service.job_queue import JobQueue
from paracal_center.service.metrics import Metrics
from paracal_center.service.runner import Runner
from paracal_center.service.servicer import CenterServicer
from paracal_center.service.store import Store
from paracal_common.system.settings import CENTER_ADDRESS, ClientSettings, ServerSettings, setting
from paracal_common.wire.addresses import parse_address
from paracal_common.wire.security import Caller, configured_token
from paracal_common.wire.serving import Server

SERVICE = center_pb2.DESCRIPTOR.services_by_name["CenterService"]
_UNITS = {"s": "seconds", "m": "minutes", "h": "hours", "d": "days", "w": "weeks"}


class CenterSettings(ClientSettings, ServerSettings):
    listen: str = setting(CENTER_ADDRESS, "Where operators call.", "HOST:PORT")
    state: Path = setting(..., "The folder for jobs and solutions. Required.", "DIR")
    agent: tuple[str, ...] = setting(
        ...,
        "An agent, or a DNS name with an address for each of several. Required; repeat it.",
        "HOST:PORT",
        min_length=1,
    )
    agent_token_file: Path | None = setting(
        None, "The agents' token, if it is not the operators'.", "FILE"
    )
    expect_agents: int = setting(
        0, "Treat an agent as missing while DNS lists fewer than this.", ge=0
    )
    agent_wait: float = setting(
        30.0, "Seconds to wait for a lost agent whose subbands no other holds.", ge=0
    )
    step_timeout: float = setting(
        3600.0, "Seconds that an agent may take over one step.", gt=0, le=10**6
    )
    max_running: int = setting(2, "Jobs that run at once.", ge=1, le=32)
    max_queued: int = setting(1000, "Jobs that may wait.", ge=1)
    keep: timedelta | None = setting(
        None, "Delete jobs this long after they end, such as 30d. Default: never.", "AGE"
    )

    @field_validator("keep", mode="before")
    @classmethod
    def _age(cls, keep: object) -> timedelta | None:
        """A bare number is refused: 30 meant as days and read as seconds would delete all."""
        if keep is None or isinstance(keep, timedelta):
            return keep
        match = re.fullmatch(r"(\d{1,8}(?:\.\d+)?) ?([smhdw])", str(keep).strip())
        if match is None or not float(match[1]):
            units = ", ".join(f"{letter} for {name}" for letter, name in _UNITS.items())
            raise ValueError(f"give a number above zero and a unit, as in 30d ({units})")
        return timedelta(**{_UNITS[match[2]]: float(match[1])})


def serve_center(settings: CenterSettings) -> None:
    """Serve until SIGTERM or SIGINT."""
    server = Server(settings, SERVICE.full_name)
    metrics = Metrics(server.metrics.registry if server.metrics else None)
    own_token = settings.agent_token_file
    caller = Caller.of(settings, configured_token(own_token) if own_token else server.token)
    addresses = tuple(parse_address(address, "--agent") for address in settings.agent)
    for address in addresses:
        caller.check(address)
    network = Network(
        addresses, caller, settings.step_timeout, settings.expect_agents, metrics.observe_agent_call
    )
    store = Store(settings.state)
    queue = JobQueue(store, settings.max_queued, metrics)
    runner = Runner(queue, store, network, settings.agent_wait, metrics)
    servicer = CenterServicer(queue, store, runner, network, server.stopping, server.observe_call)
    center_pb2_grpc.add_CenterServiceServicer_to_server(servicer, server.grpc)
    metrics.free_bytes.set_function(store.disk.free_bytes)
    metrics.size_bytes.set_function(store.disk.size_bytes)

    def check_store() -> None:
        server.trouble = store.trouble()

    def start() -> None:
        check_store()
        runner.start(settings.max_running)
        upkeep.repeat(check_store, upkeep.DISK_SECONDS, server.stopping)
        if server.metrics:
            count = partial(upkeep.count_agents, network, metrics)
            upkeep.repeat(count, upkeep.AGENT_SECONDS, server.stopping)
        if keep := settings.keep:
            pause = min(keep.total_seconds(), upkeep.RETENTION_SECONDS)
            forget = partial(upkeep.forget_old_jobs, queue, store, keep)
            upkeep.repeat(forget, pause, server.stopping)

    server.run(on_start=start, on_stop=lambda: runner.stop(settings.grace))
