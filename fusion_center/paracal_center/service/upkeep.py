"""What the center does between calls: watch its disk and its agents, and forget old jobs."""

import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from paracal_center.remote.fleet import Network, ask_agents
from paracal_center.service.job_queue import JobQueue, NoSuchJobError, WrongStateError
from paracal_center.service.metrics import Metrics
from paracal_center.service.store import Store
from paracal_common.errors import ParacalError
from paracal_common.options import Options
from paracal_common.wire.steps import RELEASE

logger = logging.getLogger(__name__)

DISK_SECONDS = 1.0
"""Health checks lag the disk by at most this. A look costs two system calls."""
AGENT_SECONDS = 5.0
"""Well within the usual interval between two scrapes of the metrics."""
RETENTION_SECONDS = 600.0
"""A look reads every job that has ended, and jobs are kept for days."""


def repeat(chore: Callable[[], None], seconds: float, stopping: threading.Event) -> None:
    """Do a chore in a thread of its own, now and after each pause, whatever it raises."""

    def loop() -> None:
        while not stopping.is_set():
            try:
                chore()
            except ParacalError as error:
                logger.error("%s", error)
            except Exception:
                logger.exception("unexpected error in the center's upkeep")
            stopping.wait(seconds)

    threading.Thread(target=loop, name="upkeep", daemon=True).start()


def count_agents(network: Network, metrics: Metrics) -> None:
    """An agent is up if it could take part in a job."""
    agents = ask_agents(replace(network, observe=None), [], Options())
    metrics.set_agents({agent.name: agent.status.version == RELEASE[1] for agent in agents})


def forget_old_jobs(queue: JobQueue, store: Store, keep: timedelta) -> None:
    def is_old(job_id: str) -> bool:
        job = queue.get(job_id)
        return job.HasField("end_time") and datetime.now(UTC) - job.end_time.ToDatetime(UTC) > keep

    for job_id in store.job_ids():
        with suppress(NoSuchJobError, WrongStateError):  # deleted or retried meanwhile
            if is_old(job_id):
                queue.delete(job_id, "deleted, being older than --keep")
