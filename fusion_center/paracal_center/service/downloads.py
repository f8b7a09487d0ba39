"""A job's solution in parts: its stored file, or one made for the occasion from its slots."""

import secrets
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from paracal_api.v1.center_pb2 import Job
from paracal_center.job.output import write_from_journal
from paracal_center.service.job_queue import JobQueue, WrongStateError, state_name
from paracal_center.service.request_options import stored_options
from paracal_center.service.store import Store, StoreError
from paracal_common.errors import ParacalError, RunError
from paracal_common.wire.chunks import CHUNK_BYTES


def solution_parts(queue: JobQueue, store: Store, job_id: str, partial: bool) -> Iterator[bytes]:
    job = queue.get(job_id)
    if not job.HasField("result"):
        try:
            with _partial_solution(store, job, partial) as file:
                # Success removes the slots, perhaps while they were being read.
                if not queue.get(job_id).HasField("result"):
                    yield from iter(lambda: file.read(CHUNK_BYTES), b"")
                    return
        except (ParacalError, FileNotFoundError):
            if not queue.get(job_id).HasField("result"):
                raise
        job = queue.get(job_id)
    yield from _stored_solution(store, job)


def _stored_solution(store: Store, job: Job) -> Iterator[bytes]:
    try:
        with store.solution_path(job.job_id).open("rb") as file:
            yield from iter(lambda: file.read(CHUNK_BYTES), b"")
            whole = file.tell() == job.result.solution_bytes
    except OSError:
        whole = False
    if not whole:
        raise StoreError(
            f"The solution of job {job.job_id} is missing or damaged in the center's "
            "state folder. Submit the job again."
        )


def _partial_solution(store: Store, job: Job, wanted: bool) -> BinaryIO:
    """Return an open file that has no name, so that nothing is left behind."""
    journal = store.journal(job.job_id)
    finished = len(journal.finished()) if journal.load() else 0
    if not (wanted and finished):
        advice = (
            f"--partial downloads its finished solves ({finished})."
            if finished
            else "No finished solve of it is kept."
        )
        raise WrongStateError(
            f"Job {job.job_id} has no solution: its state is {state_name(job.state)}. {advice}"
        )
    options = stored_options(store.request(job.job_id))
    # The state disk must keep the room that the job's own solution will need.
    size = sum(path.stat().st_size for path in store.journal_files(job.job_id))
    roomy = store.disk.free_bytes() > 2 * size and store.disk.has_room()
    folder = store.solution_path(job.job_id).parent if roomy else Path(tempfile.gettempdir())
    path = folder / f".paracal-{secrets.token_hex(6)}.part"
    try:
        write_from_journal(path, options, journal, partial=True)
        return path.open("rb")
    except RunError as error:
        raise StoreError(f"The partial solution could not be made. {error}") from error
    finally:
        path.unlink(missing_ok=True)
