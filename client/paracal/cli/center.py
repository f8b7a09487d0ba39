"""`paracal center`."""

import os

from paracal.cli._flags import with_options
from paracal_center.service.server import CenterSettings, serve_center


@with_options(CenterSettings, "settings")
def command(settings: CenterSettings) -> None:
    """Run a fusion center: it takes operators' jobs and solves them with the agents.

    With --tls-ca it calls the agents over TLS, and shows them --tls-cert.
    """
    serve_center(settings)
    os._exit(0)  # a call that outlasts the grace period must not hold the process
