"""The threads that take jobs from the queue and run them."""

import logging
import threading
import time
from contextlib import suppress

from paracal_api.v1.center_pb2 import Job, JobFailure, JobProgress, JobResult, JobState
from paracal_center.job.driver import run_job_to_journal
from paracal_center.job.output import write_from_journal
from paracal_center.job.spec import JobSpec, Monitor, Progress
from paracal_center.remote.fleet import Network, RemoteFleet
from paracal_center.service.job_queue import JobQueue
from paracal_center.service.metrics import Metrics
from paracal_center.service.request_options import stored_options
from paracal_center.service.store import Store, StoreError
from paracal_common.errors import InputError, ParacalError, RunError
from paracal_common.solution.file import solution_outline

logger = logging.getLogger(__name__)

MOST_FRUITLESS_STARTS = 10
"""A job that kills the center, as by using up its memory, must not do so for ever."""
_SECONDS_TO_YIELD = 2.0
"""A job stops at its next round and closes its solves. After this long its calls are cut off."""


class _StoppedError(Exception):
    """The job was cancelled, or the center is stopping."""


class _JobMonitor(Monitor):
    def __init__(self, queue: JobQueue, store: Store, job_id: str, metrics: Metrics) -> None:
        self._store = store
        self._queue, self._job_id, self._metrics = queue, job_id, metrics
        self._last = Progress(0, 0, "", 0)

    def progress(self, progress: Progress) -> None:
        last, self._last = self._last, progress
        if last.solves_total:  # the first report with a total brings a resumed job's earlier rounds
            self._metrics.rounds.inc(max(progress.rounds - last.rounds, 0))
            if progress.solves_done > last.solves_done:
                self._store.forgive_starts(self._job_id)
        message = JobProgress(**progress._asdict())
        if not self._queue.edit(self._job_id, lambda job: job.progress.CopyFrom(message)):
            raise _StoppedError

    def warn(self, warning: str) -> None:
        if not self._queue.edit(self._job_id, lambda job: job.warnings.append(warning)):
            raise _StoppedError
        logger.warning("job %s: %s", self._job_id, warning)


class Runner:
    def __init__(
        self, queue: JobQueue, store: Store, network: Network, agent_wait: float, metrics: Metrics
    ) -> None:
        self._queue, self._store, self._network = queue, store, network
        self._agent_wait, self._metrics = agent_wait, metrics
        self._threads: list[threading.Thread] = []
        self._fleets: dict[str, RemoteFleet] = {}

    def start(self, jobs_at_once: int) -> None:
        for _ in range(jobs_at_once):
            self._threads.append(threading.Thread(target=self._work, name="jobs", daemon=True))
            self._threads[-1].start()

    def interrupt(self, job_id: str) -> None:
        """See that a cancelled job stops, even in the middle of a long step."""
        if fleet := self._fleets.get(job_id):
            timer = threading.Timer(_SECONDS_TO_YIELD, fleet.close)
            timer.daemon = True
            timer.start()

    def stop(self, seconds: float) -> None:
        self._queue.close()
        deadline = time.monotonic() + seconds
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))

    def _work(self) -> None:
        while job_id := self._queue.take():
            logger.info("job %s: running", job_id)
            try:
                if self._queue.end(job_id, self._run(job_id)):
                    self._store.journal(job_id).discard()
                else:
                    self._store.discard_solution(job_id)
            except _StoppedError:
                logger.info("job %s: stopped", job_id)
                with suppress(StoreError):
                    self._store.forgive_starts(job_id)
            except Exception as error:
                self._fail(job_id, error)
            finally:
                self._fleets.pop(job_id, None)
                self._queue.release(job_id)

    def _run(self, job_id: str) -> Job:
        if self._store.count_start(job_id) > MOST_FRUITLESS_STARTS:
            raise RunError(
                f"The center died {MOST_FRUITLESS_STARTS} times in this job without finishing a "
                "time slot. Give it more memory, or solve fewer time slots a job."
            )
        request = self._store.request(job_id)
        options = stored_options(request)
        spec = JobSpec(
            job_id, tuple(request.inputs), options, request.allow_partial, self._agent_wait
        )
        monitor = _JobMonitor(self._queue, self._store, job_id, self._metrics)
        journal, path = self._store.journal(job_id), self._store.solution_path(job_id)
        self._store.discard_solution(job_id)  # of a center that died before it recorded success
        journal.resume()
        with RemoteFleet(self._network) as self._fleets[job_id]:
            run_job_to_journal(journal, spec, self._fleets[job_id], monitor)
        write_from_journal(path, options, journal)
        self._store.secure_solutions()
        with solution_outline(path) as solution:
            result = JobResult(
                verdict=solution.verdict,
                reasons=solution.reasons,
                converged=solution.converged,
                rounds=solution.rounds,
                solve_seconds=solution.solve_seconds,
                data_bytes=solution.data_bytes,
                wire_bytes=solution.wire_bytes,
                solution_bytes=path.stat().st_size,
            )
        return Job(state=JobState.JOB_STATE_SUCCEEDED, result=result)

    def _fail(self, job_id: str, error: Exception) -> None:
        message = str(error)
        if isinstance(error, MemoryError):
            message = "The center ran out of memory. Give it more, or solve fewer time slots a job."
        elif not isinstance(error, ParacalError):
            logger.error("job %s: unexpected error", job_id, exc_info=error)
            message = f"Unexpected error in the center: {error!r}. Its log has more."
        self._store.discard_solution(job_id)
        failure = JobFailure(message=message, bad_input=isinstance(error, InputError))
        kept = len(self._store.journal(job_id).finished())
        self._queue.edit(job_id, lambda job: setattr(job.progress, "solves_done", kept))
        self._queue.end(job_id, Job(state=JobState.JOB_STATE_FAILED, failure=failure))
