"""The operators' client of a running center."""

import tempfile
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar, get_args

import grpc

from paracal._files import FileName, check_output, file_names
from paracal._jobs import AgentInfo, Job, JobState, job_from
from paracal._options import make_options
from paracal_api.v1 import center_pb2 as api
from paracal_api.v1.center_pb2_grpc import CenterServiceStub
from paracal_common.checked_options import check_options
from paracal_common.errors import InputError, RunError
from paracal_common.options import Options
from paracal_common.system.atomic import atomic_output
from paracal_common.system.printable import check_sendable
from paracal_common.system.settings import ClientSettings
from paracal_common.wire.addresses import parse_address
from paracal_common.wire.channels import cause_of, open_channel
from paracal_common.wire.convert import decode, model_struct
from paracal_common.wire.security import Caller, checked_token

if TYPE_CHECKING:
    from paracal_common.solution.whole import Solution

Reply = TypeVar("Reply")

_CALL_SECONDS = 120.0
_STREAM_SECONDS = 3600.0
_DOWNLOAD_SECONDS = 86400.0
"""A backup may hold terabytes. Pings notice a center that has gone."""
_FIRST_CONTACT_SECONDS = 5.0
_ENDED = ("succeeded", "failed", "cancelled")
_Code = grpc.StatusCode
_CALLERS_FAULT = (
    _Code.INVALID_ARGUMENT,
    _Code.NOT_FOUND,
    _Code.ALREADY_EXISTS,
    _Code.FAILED_PRECONDITION,
)


class Client:
    """A connection to the center at `address` (HOST:PORT). Threads may share one.

    `tls_ca` turns TLS on; `tls_cert` and `tls_key`, or `token`, say who is calling. A center that
    has answered once and then goes away is waited for, up to `patience` seconds. Methods raise
    `InputError` for a request that is wrong, and `RunError` for one that could not be served.
    """

    def __init__(
        self,
        address: str,
        *,
        tls_ca: FileName | None = None,
        tls_cert: FileName | None = None,
        tls_key: FileName | None = None,
        token: str | None = None,
        insecure: bool = False,
        patience: float = 120.0,
    ) -> None:
        if tls_cert is not None and tls_ca is None:
            raise InputError("--tls-cert needs --tls-ca, the authority that signed the center.")
        files = {"tls_ca": tls_ca, "tls_cert": tls_cert, "tls_key": tls_key, "insecure": insecure}
        token = None if token is None else checked_token(token, "token")
        caller = Caller.of(check_options(ClientSettings, files), token)
        self._address = parse_address(address, "--center")
        self._channel = open_channel(self._address, caller)
        self._stub = CenterServiceStub(self._channel)
        self._metadata = caller.metadata
        self._patience = patience
        self._has_answered = False

    def submit(
        self,
        inputs: FileName | Iterable[FileName],
        *,
        request_id: str | None = None,
        allow_partial: bool = False,
        **options: Any,
    ) -> Job:
        """Queue a job on names or glob patterns under the agents' folders. Submitting again with
        the same `request_id` returns the first job."""
        names = file_names(inputs)
        check_sendable(names)
        request = api.SubmitJobRequest(
            inputs=names,
            options=model_struct(make_options(Options, options)),
            request_id=request_id or str(uuid.uuid4()),
            allow_partial=allow_partial,
        )
        return job_from(self._call(self._stub.SubmitJob, request).job)

    def get(self, job_id: str) -> Job:
        request = api.GetJobRequest(job_id=job_id, all_inputs=True)
        return job_from(self._call(self._stub.GetJob, request).job)

    def jobs(self, state: JobState | None = None, *, page_size: int = 100) -> Iterator[Job]:
        """All jobs, or those in one state, newest first. Pages are fetched as they are needed."""
        if state not in (None, *get_args(JobState)):
            raise InputError(f"{state!r} is none of the states {', '.join(get_args(JobState))}.")
        wanted = api.JobState.Value(f"JOB_STATE_{(state or 'unspecified').upper()}")
        request = api.ListJobsRequest(page_size=page_size, state=wanted)
        while True:
            page = self._call(self._stub.ListJobs, request)
            yield from map(job_from, page.jobs)
            if not page.next_page_token:
                return
            request.page_token = page.next_page_token

    def watch(self, job_id: str) -> Iterator[Job]:
        """The job now and as it changes, until it has ended. Outlasts a restart of the center."""
        request, since = api.WatchJobRequest(job_id=job_id), None
        while True:
            stream = self._stub.WatchJob(request, timeout=_STREAM_SECONDS, metadata=self._metadata)
            try:
                for reply in stream:
                    self._has_answered, since = True, None
                    job = job_from(reply.job)
                    yield job
                    if job.state in _ENDED:
                        return
            except grpc.RpcError as error:
                since = self._bear(error, since)
            finally:
                stream.cancel()

    def wait(self, job_id: str) -> Job:
        """The job once it has ended, in whatever way."""
        return deque(self.watch(job_id), maxlen=1)[0]

    def cancel(self, job_id: str) -> Job:
        return job_from(self._call(self._stub.CancelJob, api.CancelJobRequest(job_id=job_id)).job)

    def retry(self, job_id: str) -> Job:
        """Queue a failed or cancelled job again. It goes on after its finished solves."""
        return job_from(self._call(self._stub.RetryJob, api.RetryJobRequest(job_id=job_id)).job)

    def download(self, job_id: str, output: FileName, *, partial: bool = False) -> None:
        """Write the job's solution file. If that fails, whatever was at `output` stays.

        With `partial`, a job that has not succeeded gives what it has finished, marked as partial.
        """
        request = api.DownloadSolutionRequest(job_id=job_id, partial=partial)
        self._fetch(self._stub.DownloadSolution, request, Path(output))

    def solution(self, job_id: str, *, partial: bool = False) -> "Solution":
        """The job's solution, in memory."""
        from paracal_common.solution.file import read_solution

        with tempfile.TemporaryDirectory(prefix="paracal-") as folder:
            self.download(job_id, Path(folder, "solution.h5"), partial=partial)
            return read_solution(Path(folder, "solution.h5"))

    def delete(self, job_id: str) -> None:
        """Forget a job that has ended, and remove its results from the center."""
        self._call(self._stub.DeleteJob, api.DeleteJobRequest(job_id=job_id))

    def backup(self, output: FileName) -> None:
        """Write all jobs and their results as a tar archive, which unpacks to a state folder."""
        self._fetch(self._stub.DownloadBackup, api.DownloadBackupRequest(), Path(output))

    def agents(self, *patterns: str, **options: Any) -> list[AgentInfo]:
        """The agents and their files: all, or those that match. `options` say how to read them."""
        check_sendable(patterns)
        settings = model_struct(make_options(Options, options))
        request = api.ListAgentsRequest(patterns=patterns, options=settings)
        return [decode(a, AgentInfo) for a in self._call(self._stub.ListAgents, request).agents]

    def close(self) -> None:
        self._channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _fetch(self, method: Callable[..., Any], request: Any, output: Path) -> None:
        check_output(output)

        def fetch(request: Any, timeout: float, metadata: Any) -> None:
            with atomic_output(output) as scratch, scratch.open("wb") as file:
                for part in method(request, timeout, metadata):
                    file.write(part.data)

        self._call(fetch, request, _DOWNLOAD_SECONDS)

    def _call(
        self, method: Callable[..., Reply], request: Any, timeout: float = _CALL_SECONDS
    ) -> Reply:
        since = None
        while True:
            try:
                reply = method(request, timeout=timeout, metadata=self._metadata)
            except grpc.RpcError as error:
                since = self._bear(error, since)
            else:
                self._has_answered = True
                return reply

    def _bear(self, error: grpc.RpcError, since: float | None) -> float:
        """Pause if the call is worth repeating, and return when its troubles began; or raise."""
        code, center = error.code(), f"The center at {self._address}"
        if code in _CALLERS_FAULT:
            raise InputError(error.details()) from None
        if code == _Code.UNAUTHENTICATED:
            raise RunError(
                f"{center} wants its token. Check --token-file or PARACAL_TOKEN."
            ) from None
        if code == _Code.UNIMPLEMENTED:
            raise RunError(
                f"{self._address} is not a paracal center, or is too old for this call. Check "
                "--center."
            ) from None
        if code not in (_Code.UNAVAILABLE, _Code.CANCELLED, _Code.DEADLINE_EXCEEDED):
            raise RunError(f"{center}: {error.details()}") from None
        since = time.monotonic() if since is None else since
        limit = self._patience if self._has_answered else _FIRST_CONTACT_SECONDS
        if time.monotonic() - since >= min(limit, self._patience):
            advice = (
                "Its jobs resume when it is back: see `paracal jobs list`."
                if self._has_answered
                else "Check the address, that it runs, and the TLS settings."
            )
            raise RunError(f"{center} does not answer ({cause_of(error)}). {advice}") from None
        time.sleep(0.2)
        return since
