"""`paracal agent`."""

import os

from paracal.cli._flags import with_options
from paracal_agent.folders import DataFolder
from paracal_agent.server import AgentSettings, serve_agent


@with_options(AgentSettings, "settings")
def command(settings: AgentSettings) -> None:
    """Serve the covariances under a folder to a center. They never leave this process."""
    serve_agent(settings, DataFolder(settings.data))
    os._exit(0)  # a step that outlasts the grace period must not hold the process
