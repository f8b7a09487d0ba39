"""What a center says of its jobs and agents, as plain values."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Literal, cast

from paracal_api.v1 import center_pb2
from paracal_common.wire.convert import decode, struct_values

JobState = Literal["queued", "running", "succeeded", "failed", "cancelled"]


@dataclass(frozen=True)
class JobResult:
    verdict: str
    reasons: tuple[str, ...]
    converged: bool
    rounds: int
    solve_seconds: float
    data_bytes: int
    wire_bytes: int
    solution_bytes: int


@dataclass(frozen=True)
class Job:
    """A job as it stood. One that has `succeeded` has a solution, which may still be poor."""

    job_id: str
    state: JobState
    request_id: str
    inputs: tuple[str, ...]
    options: dict[str, Any]
    allow_partial: bool
    created: datetime | None
    started: datetime | None
    ended: datetime | None
    solves_done: int
    solves_total: int
    """Each time slot and polarisation is one solve."""
    stage: str
    rounds: int
    warnings: tuple[str, ...]
    result: JobResult | None
    error: str | None
    bad_input: bool
    """Whether `error` is the fault of the inputs or options."""
    inputs_omitted: int = 0
    """Names left off the end of an `inputs` of over 4 MiB. `Client.get` leaves none off."""


@dataclass(frozen=True)
class HeldFile:
    """A file under an agent's data folder. If it has a `problem`, the later fields are blank."""

    name: str
    size_bytes: int
    problem: str
    format: str
    station: str
    antennas: int
    times: int
    subbands: int
    min_frequency_hz: float
    max_frequency_hz: float


@dataclass(frozen=True)
class AgentStatus:
    version: str
    threads: int
    open_solves: int
    held_bytes: int
    files: tuple[HeldFile, ...]
    files_truncated: bool


@dataclass(frozen=True)
class AgentInfo:
    """An agent's `status`, or else the `problem` that kept it from answering."""

    name: str
    status: AgentStatus | None
    problem: str


def job_from(message: center_pb2.Job) -> Job:
    def moment(field: Literal["create_time", "start_time", "end_time"]) -> datetime | None:
        return getattr(message, field).ToDatetime(UTC) if message.HasField(field) else None

    state = center_pb2.JobState.Name(message.state).removeprefix("JOB_STATE_").lower()
    return Job(
        job_id=message.job_id,
        state=cast(JobState, state),
        request_id=message.request_id,
        inputs=tuple(message.inputs),
        options=struct_values(message.options),
        allow_partial=message.allow_partial,
        created=moment("create_time"),
        started=moment("start_time"),
        ended=moment("end_time"),
        solves_done=message.progress.solves_done,
        solves_total=message.progress.solves_total,
        stage=message.progress.stage,
        rounds=message.progress.rounds,
        warnings=tuple(message.warnings),
        result=decode(message.result, JobResult) if message.HasField("result") else None,
        error=message.failure.message or None,
        bad_input=message.failure.bad_input,
        inputs_omitted=message.inputs_omitted,
    )
