"""Following a job on a center to its end."""

from paracal._client import Client
from paracal._jobs import Job
from paracal_center.job.spec import Monitor, Progress
from paracal_common.errors import InputError, RunError


def follow(client: Client, job_id: str, monitor: Monitor) -> Job:
    """Return the job once it has a solution. Raise what it failed with otherwise."""
    told: set[str] = set()
    for job in client.watch(job_id):
        for warning in job.warnings:
            if warning not in told:
                told.add(warning)
                monitor.warn(warning)
        stage = job.stage or job.state
        monitor.progress(Progress(job.solves_done, job.solves_total, stage, job.rounds))
    if job.state == "cancelled":
        raise RunError(f"Job {job_id} was cancelled.")
    if job.state == "failed":
        advice = (
            f" Finished solves are kept ({job.solves_done} of {job.solves_total}): `paracal jobs "
            f"retry {job_id}` goes on from there, and `paracal jobs download --partial` gets them."
        )
        message = f"{job.error}{advice if job.solves_done else ''}"
        raise (InputError if job.bad_input else RunError)(message)
    return job
