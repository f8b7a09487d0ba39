"""The agent as a service."""

import logging
import threading
from pathlib import Path
from typing import TYPE_CHECKING

from paracal_agent.folders import Folder
from paracal_agent.kernels.library import is_built
from paracal_agent.local import LocalAgent
from paracal_agent.resources import Resources
from paracal_agent.servicer import AgentServicer
from paracal_common.system.cores import available_cores
from paracal_common.system.settings import ResourceSettings, ServerSettings, setting
from paracal_common.wire.serving import Server
from paracal_common.wire.steps import SERVICE

if TYPE_CHECKING:
    from prometheus_client import CollectorRegistry

logger = logging.getLogger(__name__)


class AgentSettings(ResourceSettings, ServerSettings):
    listen: str = setting("127.0.0.1:7401", "Where the center calls.", "HOST:PORT")
    data: Path = setting(..., "The folder that jobs may read. Required.", "DIR")
    lease: float = setting(
        20.0, "Seconds after which the solves of a silent center are freed.", ge=3, le=86400
    )


def serve_agent(settings: AgentSettings, folder: Folder) -> None:
    """Serve until SIGTERM or SIGINT."""
    server = Server(settings, SERVICE.full_name)
    resources = Resources(settings.threads or available_cores(), settings.memory_limit)
    agent = LocalAgent(settings.listen, folder, resources)
    if not is_built():
        logger.warning("installed without a C compiler, so solves take longer")
    if server.metrics:
        _add_metrics(server.metrics.registry, agent)
    AgentServicer(agent, server.observe_call).add_to(server.grpc)

    def expire_leases() -> None:
        while not server.stopping.wait(1):
            agent.expire(settings.lease)

    server.run(threading.Thread(target=expire_leases, daemon=True).start)


def _add_metrics(registry: "CollectorRegistry", agent: LocalAgent) -> None:
    from prometheus_client import Gauge

    Gauge("paracal_open_solves", "Solves that are open.", registry=registry).set_function(
        lambda: agent.open_solves
    )
    Gauge("paracal_held_bytes", "Covariances in memory.", registry=registry).set_function(
        lambda: agent.resources.held_bytes
    )
