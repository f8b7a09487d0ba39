"""Which files are calibrated together: those of one subband each, until a subband comes again."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from datetime import UTC, datetime

_STAMP = re.compile(r"(?<!\d)(\d{8})[_T-](\d{5,6})(?!\d)", re.ASCII)
_STAMP_SLACK_S = 600.0
"""A SKA-Low file's name can be minutes earlier than its data."""
_LOFAR_BAND_HZ = 100e6
"""LOFAR records each such band in another receiver mode, and modes are not solved together."""


@dataclass(frozen=True)
class Contents:
    """What a file holds. If it has a `problem`, the rest is blank."""

    problem: str = ""
    format: str = ""
    station: str = ""
    times: int = 0
    only_frequency_hz: float | None = None
    """Set if the file has one subband, and so may be part of a sweep."""


def stamp_of(name: str) -> float | None:
    """The Unix time in a name: LOFAR's YYYYMMDD_HHMMSS, or SKA-Low's date and second of the day.

    Agents do not list their files' times, so names are all that there is to order them by.
    """
    for day, clock in reversed(_STAMP.findall(name)):
        try:
            if len(clock) == 6:
                return _unix_s(day + clock)
            return _unix_s(day + "000000") + int(clock)
        except ValueError:
            continue
    return None


def _unix_s(digits: str) -> float:
    return datetime.strptime(digits, "%Y%m%d%H%M%S").replace(tzinfo=UTC).timestamp()


def in_order(names: Iterable[str]) -> list[str]:
    """Oldest first."""
    return sorted(names, key=lambda name: (stamp_of(name) or 0, name))


def group(files: dict[str, Contents], pause_s: float) -> list[list[str]]:
    """Sort readable files into sweeps, oldest first. A file of several subbands is its own."""
    series: defaultdict[Hashable, list[str]] = defaultdict(list)
    for name in in_order(files):
        contents = files[name]
        if contents.only_frequency_hz is None:
            series[name].append(name)
        else:
            is_lofar = contents.format.startswith("lofar")
            band = contents.only_frequency_hz // _LOFAR_BAND_HZ if is_lofar else None
            series[contents.format, contents.station, band].append(name)
    sweeps = [sweep for names in series.values() for sweep in _split(names, files, pause_s)]
    return sorted(sweeps, key=lambda sweep: (stamp_of(sweep[0]) or 0, sweep[0]))


def _split(names: list[str], files: dict[str, Contents], pause_s: float) -> list[list[str]]:
    sweeps: list[list[str]] = []
    unstamped: defaultdict[int, list[str]] = defaultdict(list)
    turns: Counter[float | None] = Counter()
    visited: dict[float | None, float] = {}
    previous = -float("inf")
    for name in names:
        frequency, stamp = files[name].only_frequency_hz, stamp_of(name)
        if stamp is None:
            # With no time to go by, sweep k takes the k-th file of each subband.
            unstamped[turns[frequency]].append(name)
            turns[frequency] += 1
            continue
        # Files of one subband and one stamp are parts of one recording.
        comes_again = visited.get(frequency, stamp) != stamp
        if comes_again or stamp - previous > max(pause_s, _STAMP_SLACK_S):
            sweeps.append([])
            visited.clear()
        sweeps[-1].append(name)
        visited[frequency] = previous = stamp
    return [*unstamped.values(), *sweeps]
