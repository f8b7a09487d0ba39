"""A calibration in one call: in this process, on agent processes, or on a deployed network."""

import logging
import tempfile
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from paracal._files import FileName, check_output, file_names
from paracal._options import make_options
from paracal_center.job.spec import Fleet, InProcessFleet, JobSpec, Monitor
from paracal_common.checked_options import check_options
from paracal_common.errors import InputError
from paracal_common.model.observation import Observation
from paracal_common.options import Options
from paracal_common.solution.file import is_solution, read_solution, write_solution
from paracal_common.solution.whole import Solution
from paracal_common.system.cores import available_cores
from paracal_common.system.printable import check_sendable, printable
from paracal_common.system.settings import ResourceSettings

if TYPE_CHECKING:
    from paracal._client import Client

MOST_AGENT_PROCESSES = 256
_IN_MEMORY = "observation"


class _LoggingMonitor(Monitor):
    def warn(self, warning: str) -> None:
        logging.getLogger("paracal").warning("%s", printable(warning))


def calibrate(
    inputs: FileName | Iterable[FileName] | Observation,
    output: FileName | None = None,
    *,
    agents: int | None = None,
    center: "str | Client | None" = None,
    allow_partial: bool = False,
    threads: int | None = None,
    memory_limit: int | str | None = None,
    **options: Any,
) -> Solution:
    """Solve for a station's gains, as `paracal calibrate` does. Check the result's `verdict`.

    `inputs` are file names or glob patterns, or an `Observation` of NumPy arrays. The solution is
    also written to `output`, if given. `agents` starts that many agent processes; `center`, an
    address or a `Client`, uses a deployed network. `options` are the command's flags with `_` for
    `-`. Raises `InputError` for bad input and `RunError` if the run could not finish.
    """
    path = None if output is None else Path(output)
    solution = run_calibration(
        inputs if isinstance(inputs, Observation) else file_names(inputs),
        path,
        make_options(Options, options),
        check_options(ResourceSettings, {"threads": threads, "memory_limit": memory_limit}),
        agents=agents,
        center=center,
        allow_partial=allow_partial,
        monitor=_LoggingMonitor(),
    )
    return read_solution(solution) if isinstance(solution, Path) else solution


def run_calibration(
    inputs: tuple[str, ...] | Observation,
    output: Path | None,
    options: Options,
    resources: ResourceSettings,
    *,
    agents: int | None,
    center: "str | Client | None",
    allow_partial: bool,
    monitor: Monitor,
) -> Solution | Path:
    """Return the solution, or else `output` if it went there without being held in memory."""
    if agents is not None and center is not None:
        raise InputError("--agents starts agents here and --center uses a network's. Give one.")
    if agents is not None and not 1 <= agents <= MOST_AGENT_PROCESSES:
        raise InputError(f"--agents: give 1 to {MOST_AGENT_PROCESSES}, not {agents}.")
    if output is not None:
        attached = [file.name for file in (options.antennas, options.sky) if file]
        named = () if isinstance(inputs, Observation) else inputs
        # A center's inputs lie with its agents; only data here could be the same files.
        if center is not None and is_solution(output):
            named = ()
        check_output(output, [*named, *attached])
    if center is not None:
        if isinstance(inputs, Observation):
            raise InputError("A center reads files on its agents' disks, not arrays. Name files.")
        if resources.threads or resources.memory_limit:
            monitor.warn("--threads and --memory-limit do not reach a center's agents.")
        return _on_center(center, inputs, output, options, allow_partial, monitor)
    if agents is None:
        return _in_process(inputs, output, options, resources, monitor)
    if not isinstance(inputs, Observation):
        return _on_workers(agents, inputs, output, options, resources, monitor)
    solution = _on_workers_from_memory(agents, inputs, options, resources, monitor)
    if output is not None:
        write_solution(output, solution)
    return solution


def _run(
    spec: JobSpec, output: Path | None, fleet: Fleet, monitor: Monitor, side_by_side: bool = False
) -> Solution | Path:
    from paracal_center.job.driver import run_job, run_job_to_file

    if output is None:
        return run_job(spec, fleet, monitor, side_by_side=side_by_side)
    run_job_to_file(output, spec, fleet, monitor, side_by_side=side_by_side)
    return output


def _in_process(
    inputs: tuple[str, ...] | Observation,
    output: Path | None,
    options: Options,
    resources: ResourceSettings,
    monitor: Monitor,
) -> Solution | Path:
    from threadpoolctl import threadpool_limits

    from paracal_agent.folders import OwnFiles
    from paracal_agent.local import LocalAgent
    from paracal_agent.resources import Resources

    observations = {}
    if isinstance(inputs, Observation):
        observations, inputs = {_IN_MEMORY: inputs}, (_IN_MEMORY,)
    shared = Resources(resources.threads or available_cores(), resources.memory_limit)
    agent = LocalAgent("in process", OwnFiles(), shared, observations)
    try:
        with threadpool_limits(1, "blas"):
            return _run(
                JobSpec("local", inputs, options),
                output,
                InProcessFleet(agent),
                monitor,
                side_by_side=shared.threads > 1 and resources.memory_limit is None,
            )
    finally:
        agent.close()


def _on_workers(
    count: int,
    inputs: tuple[str, ...],
    output: Path | None,
    options: Options,
    resources: ResourceSettings,
    monitor: Monitor,
) -> Solution | Path:
    from paracal._network import workers

    check_sendable(inputs)
    with workers(count, resources) as (addresses, token):
        # Imported while the agents start.
        from threadpoolctl import threadpool_limits

        import paracal_center.job.driver  # noqa: F401
        from paracal_center.remote.fleet import Network, RemoteFleet
        from paracal_common.wire.addresses import parse_address
        from paracal_common.wire.security import Caller

        network = Network(tuple(parse_address(a, "agent") for a in addresses), Caller(token=token))
        # Ctrl-C inside a gRPC call can leave the channel locked, so the main thread only waits.
        # If it is interrupted, the fleet closes first, and that ends the job.
        with (
            threadpool_limits(1, "blas"),
            ThreadPoolExecutor(1, "job") as thread,
            RemoteFleet(network) as fleet,
        ):
            spec = JobSpec("local", inputs, options)
            side_by_side = resources.memory_limit is None
            return thread.submit(_run, spec, output, fleet, monitor, side_by_side).result()


def _on_workers_from_memory(
    count: int,
    observation: Observation,
    options: Options,
    resources: ResourceSettings,
    monitor: Monitor,
) -> Solution:
    from paracal_common.inputs.readers.memory import MemoryReader
    from paracal_common.inputs.readers.observation_file import write_observation

    MemoryReader(_IN_MEMORY, observation, options)  # refuses bad arrays, under a name that helps
    with tempfile.TemporaryDirectory(prefix="paracal-") as folder:
        path = Path(folder, f"{_IN_MEMORY}.h5")
        write_observation(path, observation)
        solution = _on_workers(count, (str(path),), None, options, resources, monitor)
    assert isinstance(solution, Solution)
    return replace(solution, inputs=(_IN_MEMORY,))


def _on_center(
    center: "str | Client",
    inputs: tuple[str, ...],
    output: Path | None,
    options: Options,
    allow_partial: bool,
    monitor: Monitor,
) -> Solution | Path:
    from paracal._client import Client
    from paracal._following import follow

    with Client(center) if isinstance(center, str) else nullcontext(center) as client:
        settings = options.model_dump(exclude_unset=True)
        job_id = client.submit(inputs, allow_partial=allow_partial, **settings).job_id
        try:
            follow(client, job_id, monitor)
        except KeyboardInterrupt:
            client.cancel(job_id)
            raise
        if output is None:
            return client.solution(job_id)
        client.download(job_id, output)
    return output
