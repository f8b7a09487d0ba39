"""`CenterService`: checks and converts each call, and hands it to the queue or the agents."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import grpc

from paracal_api.v1 import center_pb2 as api
from paracal_api.v1.center_pb2_grpc import CenterServiceServicer
from paracal_center.remote.agent import RemoteAgent
from paracal_center.remote.fleet import AbsentAgent, Network, RemoteFleet
from paracal_center.service import job_queue
from paracal_center.service.job_queue import JobQueue, NoSuchJobError, WrongStateError, state_name
from paracal_center.service.runner import Runner
from paracal_center.service.store import ACTIVE, Store, StoreError
from paracal_common.checked_options import check_options
from paracal_common.errors import InputError, ParacalError, RunError
from paracal_common.inputs.patterns import check_patterns
from paracal_common.options import Options
from paracal_common.wire.answering import Answerer, Timer
from paracal_common.wire.chunks import CHUNK_BYTES
from paracal_common.wire.convert import struct_values
from paracal_common.wire.serving import MOST_CALLS

MOST_WATCHERS = MOST_CALLS // 2
"""Each holds a thread, and other calls need some."""
_DEFAULT_PAGE, _LARGEST_PAGE = 50, 500
_PAGE_BYTES = 2 * 2**20
"""A page ends early past this size, to suit clients with gRPC's default limit of 4 MiB."""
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
        timer: Timer,
    ) -> None:
        self._queue, self._store, self._runner = queue, store, runner
        self._network, self._stopping = network, stopping
        self._answering = Answerer(_CODES, timer)
        self._watchers = threading.BoundedSemaphore(MOST_WATCHERS)

    def SubmitJob(self, request: api.SubmitJobRequest, context: Any) -> api.SubmitJobResponse:
        with self._answering("SubmitJob", context):
            if not request.inputs:
                raise InputError("A job needs an input: a name under the agents' data folders.")
            if len(request.request_id) > _LONGEST_REQUEST_ID:
                raise InputError(f"A request id has at most {_LONGEST_REQUEST_ID} characters.")
            _check(request)
            request.options.SetInParent()  # so that no options equal empty options
            return api.SubmitJobResponse(job=self._queue.submit(request))

    def GetJob(self, request: api.GetJobRequest, context: Any) -> api.GetJobResponse:
        with self._answering("GetJob", context):
            return api.GetJobResponse(job=self._queue.get(request.job_id))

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
            for place, (number, job_id) in enumerate(rows):
                if place == size or filled > _PAGE_BYTES:
                    page.next_page_token = str(number + 1)
                    break
                with suppress(NoSuchJobError):  # deleted meanwhile
                    page.jobs.append(self._queue.get(job_id))
                    filled += page.jobs[-1].ByteSize()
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
                    if job != sent:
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
            return api.CancelJobResponse(job=job)

    def DownloadSolution(
        self, request: api.DownloadSolutionRequest, context: Any
    ) -> Iterator[api.DownloadSolutionResponse]:
        with self._answering("DownloadSolution", context):
            job = self._queue.get(request.job_id)
            if not job.HasField("result"):
                state = state_name(job.state)
                raise WrongStateError(f"Job {job.job_id} has no solution: its state is {state}.")
            try:
                with self._store.solution_path(job.job_id).open("rb") as file:
                    while data := file.read(CHUNK_BYTES):
                        yield api.DownloadSolutionResponse(data=data)
                    whole = file.tell() == job.result.solution_bytes
            except OSError:
                whole = False
            if not whole:
                raise StoreError(
                    f"The solution of job {job.job_id} is missing or damaged in the center's "
                    "state folder. Submit the job again."
                )

    def DeleteJob(self, request: api.DeleteJobRequest, context: Any) -> api.DeleteJobResponse:
        with self._answering("DeleteJob", context):
            self._queue.delete(request.job_id)
            return api.DeleteJobResponse()

    def ListAgents(self, request: api.ListAgentsRequest, context: Any) -> api.ListAgentsResponse:
        def ask(agent: RemoteAgent | AbsentAgent) -> api.Agent:
            try:
                status = agent.status(list(request.patterns) or ["**"], options)
            except ParacalError as error:
                problem = str(error).removeprefix(f"Agent {agent.name} ")
                return api.Agent(name=agent.name, problem=problem)
            return api.Agent(name=agent.name, status=status)

        with self._answering("ListAgents", context), RemoteFleet(self._network) as fleet:
            options, agents = _check(request), fleet.agents()
            with ThreadPoolExecutor(len(agents), "status") as pool:
                return api.ListAgentsResponse(agents=pool.map(ask, agents))


def _check(request: api.SubmitJobRequest | api.ListAgentsRequest) -> Options:
    """The agents check names again; this refuses them at once, before a job is made."""
    options = check_options(Options, struct_values(request.options))
    named = [file.name for file in (options.antennas, options.sky) if file and file.text is None]
    check_patterns(named)
    check_patterns(
        request.inputs if isinstance(request, api.SubmitJobRequest) else request.patterns
    )
    return options
