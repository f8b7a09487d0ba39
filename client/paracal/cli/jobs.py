"""`paracal jobs`."""

import json
from collections.abc import Iterator
from dataclasses import asdict
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import Annotated, Any

import typer

from paracal._following import follow
from paracal._jobs import Job
from paracal._outputs import check_output
from paracal.cli._connection import Connection
from paracal.cli._flags import with_options
from paracal.cli._force import Force
from paracal.cli._progress import progress_display
from paracal.cli._terminal import print_table, say
from paracal_common.options import Options

command = typer.Typer(
    help="Submit and manage jobs on a center (127.0.0.1:7400 unless --center says otherwise).",
    no_args_is_help=True,
    rich_markup_mode=None,
)
connected = with_options(Connection, "connection")

JobId = Annotated[str, typer.Argument(metavar="JOB", help="The job's id.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


@command.command()
@connected
@with_options(Options)
def submit(
    *,
    inputs: Annotated[
        list[str],
        typer.Argument(metavar="INPUT", help="Names or glob patterns under the agents' folders."),
    ],
    request_id: Annotated[
        str | None, typer.Option(metavar="ID", help="Submitting again with this id is harmless.")
    ] = None,
    allow_partial: Annotated[
        bool, typer.Option("--allow-partial", help="Finish without a lost agent's data.")
    ] = False,
    as_json: AsJson = False,
    options: Options,
    connection: Connection,
) -> None:
    """Queue a job, and print its id."""
    settings = options.model_dump(exclude_unset=True)
    with connection.client() as client:
        job = client.submit(inputs, request_id=request_id, allow_partial=allow_partial, **settings)
    print(_json(asdict(job)) if as_json else job.job_id)


@command.command()
@connected
def get(*, job_id: JobId, as_json: AsJson = False, connection: Connection) -> None:
    """Show a job."""
    with connection.client() as client:
        _show(client.get(job_id), as_json)


@command.command("list")
@connected
def list_jobs(
    *,
    state: Annotated[
        str | None, typer.Option(help="Only queued, running, succeeded, failed or cancelled.")
    ] = None,
    limit: Annotated[int, typer.Option(min=0, help="Most jobs to list; 0 for all.")] = 0,
    as_json: AsJson = False,
    connection: Connection,
) -> None:
    """List jobs, newest first."""
    with connection.client() as client:
        jobs = list(islice(client.jobs(state), limit or None))  # type: ignore[arg-type]
    if as_json:
        print(_json([asdict(job) for job in jobs]))
        return
    rows = [
        (
            job.job_id,
            job.state,
            job.result.verdict if job.result else "-",
            f"{job.solves_done}/{job.solves_total}",
            _moment(job.created),
            _inputs(job, most=1),
        )
        for job in jobs
    ]
    print_table([("JOB", "STATE", "VERDICT", "SOLVES", "CREATED", "INPUTS"), *rows])


@command.command()
@connected
def watch(*, job_id: JobId, as_json: AsJson = False, connection: Connection) -> None:
    """Follow a job to its end, and exit as `calibrate` would."""
    with connection.client() as client, progress_display() as monitor:
        job = follow(client, job_id, monitor)
    _show(job, as_json)
    raise typer.Exit(0 if job.result and job.result.verdict == "good" else 3)


@command.command()
@connected
def cancel(*, job_id: JobId, as_json: AsJson = False, connection: Connection) -> None:
    """Stop a queued or running job."""
    with connection.client() as client:
        _show(client.cancel(job_id), as_json)


@command.command()
@connected
def retry(*, job_id: JobId, as_json: AsJson = False, connection: Connection) -> None:
    """Queue a failed or cancelled job again. It goes on after its finished solves."""
    with connection.client() as client:
        _show(client.retry(job_id), as_json)


@command.command()
@connected
def download(
    *,
    job_id: JobId,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The solution file to write.")
    ],
    partial: Annotated[
        bool,
        typer.Option("--partial", help="If the job has not succeeded, fetch its finished solves."),
    ] = False,
    force: Force = False,
    connection: Connection,
) -> None:
    """Fetch a job's solution. Exit 3 if what was written is partial."""
    check_output(output, "solution", force)
    with connection.client() as client:
        client.download(job_id, output, partial=partial)
    if partial:
        from paracal_common.solution.file import solution_outline

        with solution_outline(output) as solution:
            reason = solution.reasons[0] if solution.partial else None
        if reason:
            say(f"warning: {output}: {reason}")
            raise typer.Exit(3)


@command.command()
@connected
def backup(
    *,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The tar archive to write.")
    ],
    force: Force = False,
    connection: Connection,
) -> None:
    """Save all jobs and their results. To restore, unpack the archive into a new state folder."""
    check_output(output, "backup", force)
    with connection.client() as client:
        client.backup(output)


@command.command()
@connected
def delete(
    *,
    job_ids: Annotated[list[str], typer.Argument(metavar="JOB", help="The jobs' ids.")],
    connection: Connection,
) -> None:
    """Forget jobs that have ended, and remove their results."""
    with connection.client() as client:
        for job_id in job_ids:
            client.delete(job_id)


def _json(value: Any) -> str:
    return json.dumps(value, default=datetime.isoformat)


def _inputs(job: Job, most: int) -> str:
    more = len(job.inputs[most:]) + job.inputs_omitted
    return " ".join(job.inputs[:most]) + (f" and {more} more" if more else "")


def _moment(moment: datetime | None) -> str:
    return f"{moment:%Y-%m-%dT%H:%M:%SZ}" if moment else "-"


def _show(job: Job, as_json: bool) -> None:
    if as_json:
        print(_json(asdict(job)))
    else:
        print_table(list(_rows(job)))


def _rows(job: Job) -> Iterator[tuple[str, str]]:
    yield "job", job.job_id
    yield "state", job.state + (f" ({job.stage})" if job.stage else "")
    yield "inputs", _inputs(job, most=len(job.inputs))
    if job.options:
        yield "options", json.dumps(job.options, sort_keys=True, ensure_ascii=False)
    yield "created", _moment(job.created)
    yield "ended", _moment(job.ended)
    yield "solves", f"{job.solves_done} of {job.solves_total}, in {job.rounds} rounds"
    yield from (("warning", warning) for warning in job.warnings)
    if job.result:
        yield "verdict", job.result.verdict
        yield from (("reason", reason) for reason in job.result.reasons)
    if job.error:
        yield "error", job.error
