"""Where followed files lie and are calibrated: in this process, or on a center's agents."""

import glob
import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import paracal
from paracal._follow.sweeps import Contents
from paracal_center.job.spec import Monitor
from paracal_common.errors import InputError, RunError
from paracal_common.inputs.files import last_change, size_of
from paracal_common.inputs.patterns import matches
from paracal_common.options import Options
from paracal_common.system.settings import ResourceSettings

if TYPE_CHECKING:
    from paracal._jobs import HeldFile


class Version(NamedTuple):
    """Differs whenever a file is seen to have changed."""

    size: int
    modified_ns: int = 0
    """Agents do not tell it."""


class AgentsDownError(RunError):
    """Some files may be out of sight, so a sweep could look finished when it is not."""


class Place(Protocol):
    def look(self) -> dict[str, Version]:
        """The files that match now."""
        ...

    def describe(self, name: str) -> Contents: ...

    def idle_s(self, name: str) -> float:
        """How long a file is known to have been left alone."""
        ...

    def calibrate(self, names: Sequence[str], output: Path, request_id: str, **more: Any) -> None:
        """Write a solution. `more` are options beside the user's."""
        ...


class Here:
    """This machine's files. `is_output` tells those that following them has made."""

    def __init__(
        self,
        patterns: Sequence[str],
        options: Options,
        resources: ResourceSettings,
        is_output: Callable[[Path], bool],
    ) -> None:
        self._patterns, self._options = patterns, options
        self._resources, self._is_output = resources, is_output

    def look(self) -> dict[str, Version]:
        from paracal_agent.folders import OwnFiles

        found = {}
        for pattern in self._patterns:
            with suppress(InputError):  # Nothing matches yet.
                for name in OwnFiles().find(pattern):
                    # Whole names stay the same when it is restarted from another folder.
                    path = Path(os.path.abspath(name))  # noqa: PTH100
                    with suppress(OSError):
                        if not self._is_output(path):
                            # These two look inside a Measurement Set, which is a folder.
                            found[str(path)] = Version(
                                size_of(path), round(last_change(path) * 1e9)
                            )
        return found

    def describe(self, name: str) -> Contents:
        from paracal_common.inputs.opening import open_input

        try:
            listing = open_input(Path(name), name, self._options).listing
        except InputError as error:
            return Contents(problem=str(error).removeprefix(f"{name}: "))
        times, subbands = listing.time_unix_s.shape
        only = float(listing.frequency_hz[0]) if subbands == 1 else None
        return Contents("", listing.format, listing.station.name, times, only)

    def idle_s(self, name: str) -> float:
        try:
            status = Path(name).stat()
        except OSError:
            return 0.0
        # A copy may keep its original's modification time, but not its change time.
        return max(0.0, time.time() - max(last_change(Path(name)), status.st_ctime))

    def calibrate(self, names: Sequence[str], output: Path, request_id: str, **more: Any) -> None:
        paracal.calibrate(
            names,
            output,
            threads=self._resources.threads,
            memory_limit=self._resources.memory_limit,
            **self._options.model_dump(exclude_unset=True) | more,
        )


class OnCenter:
    """The files under the folders of a center's agents."""

    def __init__(
        self,
        patterns: Sequence[str],
        options: Options,
        client: "paracal.Client",
        allow_partial: bool,
        monitor: Monitor,
    ) -> None:
        self._patterns, self._settings = patterns, options.model_dump(exclude_unset=True)
        self._client, self._allow_partial, self._monitor = client, allow_partial, monitor
        self._held: dict[str, set[HeldFile]] = {}

    def look(self) -> dict[str, Version]:
        # Replicas count once. Namesakes that differ are one input, as they are to a job.
        held = defaultdict(set)
        for pattern in self._patterns:
            for file in self._list(pattern):
                held[file.name].add(file)
        self._held = held
        return {name: Version(sum({file.size_bytes for file in held[name]})) for name in held}

    def _list(self, pattern: str) -> Iterator["HeldFile"]:
        """An agent lists only so many files at once, so ask on from the last that it named."""
        asked, after = [pattern], ""
        while True:
            ends = []
            for agent in self._client.agents(*asked, **self._settings):
                if agent.status is not None:
                    files = agent.status.files
                    yield from (f for f in files if f.name == pattern or matches(pattern, f.name))
                    ends += [files[-1].name] if agent.status.files_truncated else []
                elif not self._allow_partial:
                    raise AgentsDownError(
                        f"Agent {agent.name} {agent.problem.rstrip('.')}. Nothing is calibrated "
                        "until it answers, unless --allow-partial is given."
                    )
            if not ends:
                return
            if min(ends) <= after:
                raise RunError(f"{after}: the agents cannot list the files after it. Rename it.")
            after = min(ends)
            asked = patterns_after(after, pattern)

    def describe(self, name: str) -> Contents:
        files = sorted(self._held[name], key=lambda file: file.problem, reverse=True)
        first = files[0]
        if first.problem:
            return Contents(problem=first.problem)
        edges = {edge for file in files for edge in (file.min_frequency_hz, file.max_frequency_hz)}
        only = edges.pop() if len(edges) == 1 else None
        return Contents("", first.format, first.station, max(file.times for file in files), only)

    def idle_s(self, name: str) -> float:
        return 0.0

    def calibrate(self, names: Sequence[str], output: Path, request_id: str, **more: Any) -> None:
        from paracal._following import follow

        # After a restart or a failure, the same request id finds the job and its finished slots.
        job = self._client.submit(
            names, request_id=request_id, allow_partial=self._allow_partial, **self._settings | more
        )
        job_id = job.job_id
        if job.state in ("failed", "cancelled"):
            self._client.retry(job_id)
        try:
            follow(self._client, job_id, self._monitor)
        except InputError:
            # Mended inputs must start afresh, so this job gives its request id up.
            self._forget(job_id)
            raise
        self._client.download(job_id, output)
        self._forget(job_id)  # Otherwise the center's disk would fill with copies.

    def _forget(self, job_id: str) -> None:
        with suppress(InputError):
            self._client.delete(job_id)


def patterns_after(name: str, pattern: str) -> list[str]:
    """Patterns for the names that sort after `name`, among them all such matches of `pattern`."""
    pattern = Path(pattern).as_posix()
    fixed = next((place for place, letter in enumerate(pattern) if letter in "*?["), len(pattern))
    patterns = []
    for place in range(fixed, len(name) + 1):
        start, letter = name[:place], name[place : place + 1]
        goes_deeper = "**" in pattern or start.count("/") < pattern.count("/")
        later = glob.escape(start) + _letters_after(letter) + "*"
        patterns += [later, f"{later}/**/*"] if goes_deeper else [later]
        if goes_deeper and "" < letter < "/" and start.rpartition("/")[2].strip("."):
            patterns.append(glob.escape(start) + "/**/*")
    return patterns


def _letters_after(letter: str) -> str:
    if not letter:
        return "?"
    first, last = chr(ord(letter) + 1), chr(0x10FFFF)
    # A leading ! would negate the set, and a / would end the level.
    return {"!": f'["-{last}!]', "/": f"[0-{last}]"}.get(first, f"[{first}-{last}]")
