"""Jobs from submission to deletion. The store has them all; those in motion are also in memory."""

import logging
import secrets
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from paracal_api.v1.center_pb2 import Job, JobState, SubmitJobRequest
from paracal_center.service.metrics import Metrics
from paracal_center.service.reply_size import fit_job
from paracal_center.service.store import ACTIVE, Store, StoreError
from paracal_common.errors import InputError, RunError

logger = logging.getLogger(__name__)

QUEUED, RUNNING = ACTIVE
CANCELLED = JobState.JOB_STATE_CANCELLED


class NoSuchJobError(InputError):
    pass


class RequestIdTakenError(InputError):
    pass


class WrongStateError(InputError):
    pass


class QueueFullError(RunError):
    pass


def state_name(state: JobState.ValueType) -> str:
    return JobState.Name(state).removeprefix("JOB_STATE_").lower()


class JobQueue:
    """Any thread may call it. Jobs are handed out as copies."""

    def __init__(self, store: Store, most_queued: int, metrics: Metrics) -> None:
        self._store, self._most_queued, self._metrics = store, most_queued, metrics
        self._changed = threading.Condition()
        self._closed = False
        self._live = {job.job_id: job for job in store.active_jobs()}
        """Also holds an ended job whose end could not be stored."""
        self._waiting = deque(self._live)
        self._taken: set[str] = set()
        """Jobs that a thread still works on, though they may have been cancelled or retried."""
        for job in self._live.values():
            job.state = QUEUED
            with suppress(StoreError):  # on a full disk, the center must start to delete jobs
                store.update(job)
        for state in ACTIVE:
            metrics.active.labels(state_name(state)).set_function(self._counter(state))

    def submit(self, request: SubmitJobRequest) -> Job:
        with self._changed:
            if earlier := self._store.job_id_of(request.request_id):
                if self._store.request(earlier) != request:
                    raise RequestIdTakenError(
                        f"Request id {request.request_id!r} made job {earlier}, which has other "
                        "inputs or options. Use a new id."
                    )
                return self.get(earlier)
            self._check_length()
            job = Job(
                job_id=secrets.token_hex(8),
                state=QUEUED,
                request_id=request.request_id,
                inputs=request.inputs,
                options=request.options,
                allow_partial=request.allow_partial,
            )
            for option in job.options.fields.values():
                if "text" in option.struct_value.fields:
                    del option.struct_value.fields["text"]
            job.create_time.GetCurrentTime()
            job = _copy(fit_job(job))
            self._store.insert(job, request)
            self._live[job.job_id] = job
            self._waiting.append(job.job_id)
            self._changed.notify_all()
            logger.info("job %s: queued, for %.200s", job.job_id, " ".join(job.inputs[:10]))
            return _copy(job)

    def get(self, job_id: str) -> Job:
        with self._changed:
            if job_id in self._live:
                return _copy(self._live[job_id])
        job = self._store.job(job_id)
        if job is None:
            raise NoSuchJobError(f"There is no job {job_id[:80]!r}. `paracal jobs list` has all.")
        return job

    def await_change(self, job: Job, seconds: float) -> Job:
        """The job as soon as its state changes, or else after `seconds`."""
        with self._changed:
            self._changed.wait_for(lambda: self._state(job.job_id) != job.state, seconds)
        return self.get(job.job_id)

    def cancel(self, job_id: str) -> Job:
        with self._changed:
            job = self.get(job_id)
            if job.state in ACTIVE:
                # Stored first: a job that is called cancelled must not resume after a restart.
                job.state = CANCELLED
                self._finish(job)
                if job_id in self._waiting:
                    self._waiting.remove(job_id)
            elif job.state != CANCELLED:
                raise WrongStateError(f"Job {job_id} has {state_name(job.state)} already.")
            return job

    def retry(self, job_id: str) -> Job:
        """Queue a failed or cancelled job again. One that is under way is left as it is."""
        with self._changed:
            job = self.get(job_id)
            if job.state in ACTIVE:
                return job
            if job.HasField("result"):
                raise WrongStateError(f"Job {job_id} has succeeded, so there is nothing to retry.")
            self._check_length()
            journal = self._store.journal(job_id)
            if job_id not in self._taken and not journal.finished():
                journal.discard()  # nothing ties it to its inputs as they were, so list them anew
            job.state = QUEUED
            job.ClearField("failure")
            job.ClearField("end_time")
            self._store.forgive_starts(job_id)
            self._store.update(job)
            self._live[job_id] = job
            self._waiting.append(job_id)
            self._changed.notify_all()
            logger.info("job %s: queued again", job_id)
            return _copy(job)

    def delete(self, job_id: str, note: str = "deleted") -> None:
        with self._changed:
            job = self.get(job_id)
            if job.state in ACTIVE:
                raise WrongStateError(f"Job {job_id} is {state_name(job.state)}. Cancel it first.")
            self._store.delete(job_id)
            self._live.pop(job_id, None)
        logger.info("job %s: %s", job_id, note)

    def take(self) -> str | None:
        """Wait for a job and mark it running. None once the queue is closed."""
        with self._changed:
            while not self._closed:
                if job_id := next((each for each in self._waiting if each not in self._taken), ""):
                    break
                self._changed.wait()
            else:
                return None
            self._waiting.remove(job_id)
            self._taken.add(job_id)
            job = self._live[job_id]
            job.state = RUNNING
            del job.warnings[:]
            if not job.HasField("start_time"):
                job.start_time.GetCurrentTime()
            try:
                self._store.update(job)
            except StoreError as error:
                logger.error("job %s: %s", job.job_id, error)
            self._changed.notify_all()
            return job.job_id

    def release(self, job_id: str) -> None:
        """Say that the thread which took a job has let go of it."""
        with self._changed:
            with suppress(StoreError):
                if self._store.job(job_id) is None:  # deleted while the thread still wrote
                    self._store.journal(job_id).discard()
            self._taken.remove(job_id)
            self._changed.notify_all()

    def edit(self, job_id: str, change: Callable[[Job], object]) -> bool:
        """Change a running job in memory. False if it should stop instead."""
        with self._changed:
            if self._closed or self._state(job_id) != RUNNING:
                return False
            change(self._live[job_id])
            # A message's arena only grows, so one that is edited every round is made anew.
            self._live[job_id] = _copy(self._live[job_id])
            return True

    def end(self, job_id: str, outcome: Job) -> bool:
        """Give a running job its last state, and result or failure. False if it was cancelled."""
        with self._changed:
            if self._state(job_id) != RUNNING:
                return False
            job = self.get(job_id)
            job.MergeFrom(outcome)
            try:
                self._finish(job)
            except StoreError as error:
                if outcome.HasField("result"):
                    raise
                logger.error("job %s: its failure is kept only in memory. %s", job_id, error)
                self._live[job_id] = job
                self._announce_end(job)
            return True

    def close(self) -> None:
        """Jobs stay as they are in the store, to resume at the next start."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def _check_length(self) -> None:
        if len(self._waiting) >= self._most_queued:
            raise QueueFullError(
                f"The queue is at its limit of {self._most_queued} jobs. Submit again later."
            )

    def _finish(self, job: Job) -> None:
        job.end_time.GetCurrentTime()
        job.progress.stage = ""
        self._store.update(job)
        del self._live[job.job_id]
        self._announce_end(job)

    def _announce_end(self, job: Job) -> None:
        self._metrics.ended.labels(state_name(job.state)).inc()
        if job.HasField("result"):
            self._metrics.verdicts.labels(job.result.verdict).inc()
        self._changed.notify_all()
        detail = job.failure.message or job.result.verdict
        logger.info("job %s: %s%s", job.job_id, state_name(job.state), detail and f": {detail}")

    def _state(self, job_id: str) -> int | None:
        job = self._live.get(job_id)
        return None if job is None else job.state

    def _counter(self, state: int) -> Callable[[], float]:
        def count() -> float:
            with self._changed:
                return sum(job.state == state for job in self._live.values())

        return count


def _copy(job: Job) -> Job:
    copy = Job()
    copy.CopyFrom(job)
    return copy
