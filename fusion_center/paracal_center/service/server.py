"""The fusion center as a service."""

from pathlib import Path

from paracal_api.v1 import center_pb2, center_pb2_grpc
from paracal_center.remote.fleet import Network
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


def serve_center(settings: CenterSettings) -> None:
    """Serve until SIGTERM or SIGINT."""
    server, metrics = Server(settings, SERVICE.full_name), Metrics()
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
    servicer = CenterServicer(queue, store, runner, network, server.stopping, metrics.time_rpc)
    center_pb2_grpc.add_CenterServiceServicer_to_server(servicer, server.grpc)
    server.run(
        metrics.registry,
        on_start=lambda: runner.start(settings.max_running),
        on_stop=lambda: runner.stop(settings.grace),
    )
