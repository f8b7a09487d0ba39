"""`CenterService`: checks and converts each call, and hands it to the queue or the agents."""

import threading
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import grpc

from paracal_api.v1 import center_pb2 as api
from paracal_api.v1.center_pb2_grpc import CenterServiceServicer
from paracal_center.remote.fleet import Network, ask_agents
from paracal_center.service import job_queue
from paracal_center.service.backup import backup_parts
from paracal_center.service.downloads import solution_parts
from paracal_center.service.job_queue import JobQueue, NoSuchJobError, WrongStateError
from paracal_center.service.reply_size import MOST_REPLY_BYTES, fit_agents, fit_job
from paracal_center.service.request_options import gather_options
from paracal_center.service.runner import Runner
from paracal_center.service.store import ACTIVE, Store, StoreError
from paracal_common.errors import InputError, RunError
from paracal_common.inputs.patterns import check_patterns
from paracal_common.options import Options
from paracal_common.wire.answering import Answerer, RpcObserver
from paracal_common.wire.serving import MOST_CALLS

MOST_WATCHERS = MOST_CALLS // 2
"""Each holds a thread, and other calls need some."""
_DEFAULT_PAGE, _LARGEST_PAGE = 50, 500
_LONGEST_REQUEST_ID = 256
_WATCH_SECONDS = 0.1


class _TryLaterError(RunError):
    pass


_CODES: dict[type[Exception], grpc.StatusCode] = {
    NoSuchJobError: grpc.StatusCode.NOT_FOUND,
    WrongStateError: grpc.StatusCode.FAILED_PRECONDITION,
    job_queue.RequestIdTakenError: grpc.StatusCode.ALREADY_EXISTS,
    job_queue.QueueFullError: grpc.StatusCode.RESOURCE_EXHAUSTED,
    StoreError: grpc.StatusCode.RESOURCE_EXHAUSTED,
    _TryLaterError: grpc.StatusCode.UNAVAILABLE,
}


class CenterServicer(CenterServiceServicer):
    def __init__(
        self,
        queue: JobQueue,
        store: Store,
        runner: Runner,
        network: Network,
        stopping: threading.Event,
        observe: RpcObserver,
    ) -> None:
        self._queue, self._store, self._runner = queue, store, runner
        self._network, self._stopping = network, stopping
        self._answering = Answerer(_CODES, observe)
        self._watchers = threading.BoundedSemaphore(MOST_WATCHERS)

    def SubmitJob(self, request: api.SubmitJobRequest, context: Any) -> api.SubmitJobResponse:
        with self._answering("SubmitJob", context):
            if not request.inputs:
                raise InputError("A job needs an input: a name under the agents' data folders.")
            if len(request.request_id) > _LONGEST_REQUEST_ID:
                raise InputError(f"A request id has at most {_LONGEST_REQUEST_ID} characters.")
            _check(request)
            return api.SubmitJobResponse(job=fit_job(self._queue.submit(request)))

    def GetJob(self, request: api.GetJobRequest, context: Any) -> api.GetJobResponse:
        with self._answering("GetJob", context):
            job = fit_job(self._queue.get(request.job_id))
            if request.all_inputs and job.inputs_omitted:
                job.inputs[:], job.inputs_omitted = self._store.request(job.job_id).inputs, 0
            return api.GetJobResponse(job=job)

    def ListJobs(self, request: api.ListJobsRequest, context: Any) -> api.ListJobsResponse:
        with self._answering("ListJobs", context):
            token = request.page_token or "9" * 18
            if request.page_size < 0:
                raise InputError("page_size cannot be negative.")
            if not (token.isascii() and token.isdigit() and len(token) <= 18):
                raise InputError("page_token is not one that this center gave.")
            size = min(request.page_size or _DEFAULT_PAGE, _LARGEST_PAGE)
            page, filled = api.ListJobsResponse(), 0
            rows = self._store.page(int(token), request.state, size + 1)
            if len(rows) > size:
                page.next_page_token = str(rows.pop()[0] + 1)
            for number, job_id in rows:
                with suppress(NoSuchJobError):  # deleted meanwhile
                    job = fit_job(self._queue.get(job_id))
                    filled += job.ByteSize()
                    if page.jobs and filled > MOST_REPLY_BYTES:
                        page.next_page_token = str(number + 1)
                        break
                    page.jobs.append(job)
            return page

    def WatchJob(
        self, request: api.WatchJobRequest, context: Any
    ) -> Iterator[api.WatchJobResponse]:
        with self._answering("WatchJob", context):
            if not self._watchers.acquire(blocking=False):
                raise _TryLaterError(f"The limit of {MOST_WATCHERS} watchers is reached.")
            try:
                job, sent = self._queue.get(request.job_id), None
                while context.is_active():
                    if fit_job(job) != sent:
                        sent = job
                        yield api.WatchJobResponse(job=job)
                    if job.state not in ACTIVE:
                        return
                    if self._stopping.is_set():
                        raise _TryLaterError("The center is stopping.")
                    job = self._queue.await_change(job, _WATCH_SECONDS)
            finally:
                self._watchers.release()

    def CancelJob(self, request: api.CancelJobRequest, context: Any) -> api.CancelJobResponse:
        with self._answering("CancelJob", context):
            job = self._queue.cancel(request.job_id)
            self._runner.interrupt(job.job_id)
            return api.CancelJobResponse(job=fit_job(job))

    def RetryJob(self, request: api.RetryJobRequest, context: Any) -> api.RetryJobResponse:
        with self._answering("RetryJob", context):
            return api.RetryJobResponse(job=fit_job(self._queue.retry(request.job_id)))

    def DownloadSolution(
        self, request: api.DownloadSolutionRequest, context: Any
    ) -> Iterator[api.DownloadSolutionResponse]:
        with self._answering("DownloadSolution", context):
            for data in solution_parts(self._queue, self._store, request.job_id, request.partial):
                yield api.DownloadSolutionResponse(data=data)

    def DownloadBackup(
        self, request: api.DownloadBackupRequest, context: Any
    ) -> Iterator[api.DownloadBackupResponse]:
        with self._answering("DownloadBackup", context):
            for data in backup_parts(self._store):
                yield api.DownloadBackupResponse(data=data)

    def DeleteJob(self, request: api.DeleteJobRequest, context: Any) -> api.DeleteJobResponse:
        with self._answering("DeleteJob", context):
            self._queue.delete(request.job_id)
            return api.DeleteJobResponse()

    def ListAgents(self, request: api.ListAgentsRequest, context: Any) -> api.ListAgentsResponse:
        with self._answering("ListAgents", context):
            agents = ask_agents(self._network, list(request.patterns) or ["**"], _check(request))
            return api.ListAgentsResponse(agents=fit_agents(agents))


def _check(request: api.SubmitJobRequest | api.ListAgentsRequest) -> Options:
    """The agents check names again; this refuses them at once, before a job is made."""
    options = gather_options(request)
    named = [file.name for file in (options.antennas, options.sky) if file and file.text is None]
    check_patterns(named)
    check_patterns(
        request.inputs if isinstance(request, api.SubmitJobRequest) else request.patterns
    )
    return options
