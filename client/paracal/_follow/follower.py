"""The loop: look, calibrate what is ready, and wait."""

import hashlib
import json
import time
from collections.abc import Callable, Hashable
from pathlib import PurePath

import paracal
from paracal._follow.arrivals import Arrivals, Batch
from paracal._follow.places import AgentsDownError, Place
from paracal._follow.results import Results
from paracal_common.errors import InputError, ParacalError, RunError, StillWritingError
from paracal_common.limits import MAX_TIME_SLOTS

_LOOKS_PER_SETTLE = 6
_PAUSE_RANGE_S = (0.1, 10.0)
_REST_PER_LOOK = 4
"""Agents open every file that they list, so they get this many times as long for other work."""
_LONGEST_RETRY_S = 3600.0
_LONGEST_STEM = 48
"""Letters of an input's name in its solution's, so that it fits any file system."""


class Follower:
    """Calibrates a place's files into `results`. `tell` gets a line for each solution."""

    def __init__(
        self,
        place: Place,
        results: Results,
        options: str,
        settle_s: float,
        tell: Callable[[str], None],
        warn: Callable[[str], None],
    ) -> None:
        self._place, self._results, self._options = place, results, options
        self._tell, self._warn = tell, warn
        self._arrivals = Arrivals(place, settle_s, warn)
        shortest, longest = _PAUSE_RANGE_S
        self._pause_s = min(max(settle_s / _LOOKS_PER_SETTLE, shortest), longest)
        self._refused: set[Hashable] = set()
        self._retries: dict[Hashable, tuple[float, float]] = {}
        self._any_poor = False

    def run_once(self) -> int:
        """Deal with the files that are there now. Returns the exit status."""
        batches, rest_s = self._look()
        left = self._arrivals.waiting
        while True:
            for batch in batches:
                try:
                    if batch.key not in self._refused:
                        self._calibrate(batch)
                except InputError as error:
                    self._refuse(batch, error)
                left -= batch.files.keys()
            if not left & self._arrivals.waiting:
                return 2 if self._refused or self._arrivals.unreadable else 3 * self._any_poor
            time.sleep(rest_s)
            batches, rest_s = self._look()

    def run_forever(self) -> None:
        """Outlasts a center or a disk that fails, once the first look has shown them to exist."""
        has_answered, trouble = False, ""
        while True:
            try:
                batches, rest_s = self._look()
                trouble = ""
                # A batch that was out of the list for a while may be in order when it is back.
                self._refused &= {batch.key for batch in batches}
            except RunError as error:
                if not has_answered and not isinstance(error, AgentsDownError):
                    raise
                if str(error) != trouble:
                    self._warn(trouble := str(error))
                batches, rest_s = [], self._pause_s
            has_answered = True
            for batch in batches:
                self._attempt_patiently(batch)
            time.sleep(rest_s)

    def _look(self) -> tuple[list[Batch], float]:
        """The batches that are ready, and how long to rest before the next look."""
        start = time.monotonic()
        batches = self._arrivals.ready(self._results.done, time.monotonic)
        return batches, max(self._pause_s, _REST_PER_LOOK * (time.monotonic() - start))

    def _attempt_patiently(self, batch: Batch) -> None:
        failed_at, wait_s = self._retries.get(batch.key, (0.0, 0.0))
        if batch.key in self._refused or time.monotonic() < failed_at + wait_s:
            return
        try:
            self._calibrate(batch)
        except Exception as error:  # Whatever one batch runs into, the later ones must go on.
            if isinstance(error, InputError) and not isinstance(error, StillWritingError):
                self._refuse(batch, error)
                return
            wait_s = min(2 * max(wait_s, self._pause_s), _LONGEST_RETRY_S)
            self._retries[batch.key] = time.monotonic(), wait_s
            cause = error if isinstance(error, ParacalError | OSError) else repr(error)
            self._warn(f"{_label(batch)}: will be tried again in {wait_s:.0f} s. {cause}")

    def _refuse(self, batch: Batch, error: InputError) -> None:
        self._refused.add(batch.key)
        self._warn(f"{_label(batch)}: left until it changes, or until a restart. {error}")

    def _calibrate(self, batch: Batch) -> None:
        results, (name, first) = self._results, next(iter(batch.files.items()))
        if first.slots and first.times <= results.done[name].times:
            results.record(batch.files, None, None)  # It has grown by less than a time slot.
            return
        # Named after all that decides its content, so that one made before a crash is found again.
        identity = json.dumps([batch.files, self._options])
        stem = PurePath(name).stem[:_LONGEST_STEM]
        path = results.solutions / f"{stem}-{_digest(identity)}.h5"
        if not path.exists():
            rest = {"select_times": f"{first.slots}-{MAX_TIME_SLOTS}"} if first.slots else {}
            self._place.calibrate(list(batch.files), path, f"follow-{_digest(str(path))}", **rest)
        solution = paracal.read_solution(path)
        is_latest = results.offer(path, solution)

        # A file may have grown since the look, so one alone is counted by what was solved.
        alone = len(batch.files) == 1
        done = {
            name: file._replace(slots=file.slots + len(solution.gain) if alone else file.times)
            for name, file in batch.files.items()
        }
        results.record(done, path, solution.verdict)
        self._any_poor |= solution.verdict != "good"
        remark = (
            ", now the latest" if is_latest else "".join(f". {r}" for r in solution.reasons[:1])
        )
        self._tell(f"{solution.verdict}  {_label(batch)} -> solutions/{path.name}{remark}")


def _digest(text: str) -> str:
    return hashlib.blake2b(text.encode(errors="backslashreplace"), digest_size=6).hexdigest()


def _label(batch: Batch) -> str:
    (name, first), *others = batch.files.items()
    if others:
        return f"{name} and {len(others)} more"
    return f"{name} from time slot {first.slots}" if first.slots else name
