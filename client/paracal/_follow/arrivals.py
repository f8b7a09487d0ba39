"""From successive looks at the files to the batches that are ready to calibrate."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from paracal._follow.places import Place, Version
from paracal._follow.results import Done
from paracal._follow.sweeps import Contents, group, stamp_of

_APPENDED_FORMATS = ("lofar-xst", "lofar2-xst", "nenufar-xst")
"""Their recorders add time slots to a file, and leave its earlier ones as they are."""
_MOST_SETTLES_AWAITED = 10
"""A file that never becomes readable, such as a log, holds sweeps back only so long."""


class Batch(NamedTuple):
    """The files of one solution."""

    files: dict[str, Done]
    """With the slots that earlier batches have solved."""

    @property
    def key(self) -> tuple[tuple[str, Version], ...]:
        return tuple((name, file.version) for name, file in self.files.items())


@dataclass
class _Waiting:
    version: Version
    first_seen: float
    changed: float
    contents: Contents | None = None
    told: bool = False


class Arrivals:
    """Keeps track of the files that are not done. Times are seconds on any steady clock."""

    def __init__(self, place: Place, settle_s: float, warn: Callable[[str], None]) -> None:
        self._place, self._settle_s, self._warn = place, settle_s, warn
        self._waiting: dict[str, _Waiting] = {}
        self._has_looked = False
        self.unreadable: set[str] = set()
        """Files that have settled, and still cannot be read."""

    @property
    def waiting(self) -> set[str]:
        return self._waiting.keys() - self.unreadable

    def ready(self, done: Mapping[str, Done], clock: Callable[[], float]) -> list[Batch]:
        """Look again, and return the batches none of whose files has changed for a while."""
        # A look takes time, so a file is proven idle only from the end of one to the next's start.
        start = clock()
        found = self._place.look()
        files = self._note(found, done, clock())
        settled = {n for n, file in self._waiting.items() if start - file.changed >= self._settle_s}
        self.unreadable = {name for name in settled if files[name].problem}
        for name in sorted(self.unreadable):
            if not self._waiting[name].told:
                self._waiting[name].told = True
                self._warn(f"{name}: {files[name].problem} It will be solved once it is readable.")

        readable = {name: contents for name, contents in files.items() if not contents.problem}
        grown = {name for name in readable if self._has_grown(name, files[name], done)}
        fresh = {name: readable[name] for name in readable.keys() - grown}
        # A file that is being written cannot be read yet, and may belong to a sweep before it.
        awaited = [
            stamp_of(name)
            for name in files.keys() - readable.keys() - settled
            if start - self._waiting[name].first_seen < _MOST_SETTLES_AWAITED * self._settle_s
        ]
        sweeps = group(fresh, self._settle_s)
        for sweep, following in zip(sweeps, [*sweeps[1:], None], strict=False):
            if fresh[sweep[0]].only_frequency_hz is not None and _may_join(awaited, following):
                settled -= set(sweep)
        return [
            Batch(
                {
                    n: Done(found[n], files[n].times, done[n].slots if n in grown else 0)
                    for n in names
                }
            )
            for names in (*([name] for name in sorted(grown)), *sweeps)
            if settled.issuperset(names)
        ]

    def _note(
        self, found: Mapping[str, Version], done: Mapping[str, Done], now: float
    ) -> dict[str, Contents]:
        """Bring the waiting files up to date, and return what they hold."""
        before, self._waiting, files = self._waiting, {}, {}
        for name, version in found.items():
            if name in done and done[name].version == version:
                continue
            file = before.get(name)
            if file is None:
                idle_s = 0 if self._has_looked else self._place.idle_s(name)
                file = _Waiting(version, now, now - idle_s)
            elif file.version != version:
                file = _Waiting(version, file.first_seen, now)
            if file.contents is None or file.contents.problem:
                file.contents = self._place.describe(name)
            self._waiting[name], files[name] = file, file.contents
        self._has_looked = True
        return files

    def _has_grown(self, name: str, contents: Contents, done: Mapping[str, Done]) -> bool:
        return (
            name in done
            and contents.format in _APPENDED_FORMATS
            and self._waiting[name].version.size > done[name].version.size
        )


def _may_join(stamps: list[float | None], following: list[str] | None) -> bool:
    """Whether files with these stamps may belong to the sweep that comes before `following`."""
    end = following and stamp_of(following[0])
    return any(not stamp or not end or stamp < end for stamp in stamps)
