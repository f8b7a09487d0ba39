"""The output folder: each solution, the latest good one, and the record of what is done."""

import fcntl
import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

import paracal
from paracal._follow.places import Version
from paracal._outputs import check_output
from paracal_common.errors import InputError
from paracal_common.solution.whole import Solution
from paracal_common.system.atomic import atomic_output


class Done(NamedTuple):
    """A file as it was when it was calibrated."""

    version: Version
    times: int
    slots: int
    """How many of its time slots have been solved."""


class Results:
    """Each step can be repeated, and the record comes last, so a kill at any time is safe."""

    def __init__(self, folder: Path, record: BinaryIO, force: bool) -> None:
        self.solutions = folder / "solutions"
        self.latest, self._report = folder / "latest.h5", folder / "latest.html"
        self._record, self._force = record, force
        self._check_latest()
        self.done: dict[str, Done] = {}
        record.seek(0)
        line = b"\n"
        for line in record:
            # The files of a line that was cut off come up again, and their solution is found.
            with suppress(ValueError, LookupError, TypeError, AttributeError):
                self.done |= {
                    name: Done(Version(*map(int, version)), int(times), int(slots))
                    for name, (version, times, slots) in json.loads(line)["files"].items()
                }
        if not line.endswith(b"\n"):
            record.write(b"\n")

    def _check_latest(self) -> None:
        check_output(self.latest, "solution", self._force)
        check_output(self._report, "report", self._force)

    def holds(self, path: Path) -> bool:
        own = (self.latest, self._report, Path(self._record.name))
        return path.parent == self.solutions or path in own

    def offer(self, path: Path, solution: Solution) -> bool:
        """Make a solution the latest, if it is good and no older than the one there."""
        if solution.verdict != "good":
            return False
        self._check_latest()
        with suppress(InputError):
            if _last_time(solution) < _last_time(paracal.read_solution(self.latest)):
                return False
        paracal.write_report(solution, self._report)
        with atomic_output(self.latest) as scratch:
            shutil.copyfile(path, scratch)
        return True

    def record(self, files: Mapping[str, Done], solution: Path | None, verdict: str | None) -> None:
        entry = {"solution": solution and solution.name, "verdict": verdict, "files": files}
        self._record.write(json.dumps(entry).encode() + b"\n")
        self._record.flush()
        os.fsync(self._record.fileno())
        self.done |= files


def _last_time(solution: Solution) -> float:
    """NaN, which is older than nothing, if the data have no times."""
    return float(np.fmax.reduce(solution.time_unix_s, axis=None))


@contextmanager
def open_results(folder: Path, force: bool) -> Iterator[Results]:
    """Make or reopen an output folder, which one process may use at a time."""
    whole = Path(os.path.abspath(folder))  # noqa: PTH100
    try:
        (whole / "solutions").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be the output folder ({error.strerror}). Check the name after -o."
        ) from None
    with (whole / "paracal-follow.jsonl").open("a+b") as record:
        try:
            fcntl.flock(record, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{folder}: another `paracal follow` writes there. Stop it, or choose another."
            ) from None
        yield Results(whole, record, force)
