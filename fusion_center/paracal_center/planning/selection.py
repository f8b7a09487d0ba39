"""The user's choice of antennas, subbands and time slots, as masks."""

import re
from collections.abc import Callable
from datetime import UTC, datetime

import numpy as np

from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.model.listing import Station
from paracal_common.read_options import ReadOptions

_RANGE = re.compile(r"(\d{1,9})(?:\s*(?:-|\.\.)\s*(\d{1,9}))?", re.ASCII)
_MHZ_RANGE = re.compile(r"(\d+(?:\.\d*)?)\s*(?:MHz\s*)?-\s*(\d+(?:\.\d*)?)\s*MHz", re.ASCII | re.I)


def _chosen(
    what: str,
    options: ReadOptions,
    shape: tuple[int, ...],
    match: Callable[[str], Array],
    hint: str,
) -> Array:
    """What `--select-<what>` names (by default all), less what `--flag-<what>` names."""
    chosen = np.ones(shape, bool)
    for verb in ("select", "flag"):
        text = getattr(options, f"{verb}_{what}")
        if text is None:
            continue
        named = np.zeros(shape, bool)
        for term in filter(None, (term.strip() for term in text.split(","))):
            found = match(term)
            if not found.any():
                raise InputError(f"--{verb}-{what}: {term!r} matches none of the {what}. {hint}")
            named |= found
        chosen &= named if verb == "select" else ~named
    return chosen


def _in_range(term: str, numbers: Array) -> Array:
    """Both ends are included."""
    match = _RANGE.fullmatch(term)
    if match is None:
        return np.zeros(numbers.shape, bool)
    return np.asarray((numbers >= int(match[1])) & (numbers <= int(match[2] or match[1])))


def chosen_antennas(station: Station, options: ReadOptions) -> Array:
    """(pol, antenna) bool. A term is a name if an antenna has that name, else an index."""
    names = np.array(station.antenna_names, object)

    def match(term: str) -> Array:
        if term in station.antenna_names:
            return np.asarray(names == term)
        if station.rcu is not None and term.lower().startswith("rcu"):
            return _in_range(term[3:].strip(), station.rcu)
        return _in_range(term, np.arange(len(names)))

    hint = f"Give indices from 0 to {len(names) - 1}, ranges, or names such as {names[-1]!r}."
    chosen = _chosen("antennas", options, (len(station.polarisations), len(names)), match, hint)
    return chosen if station.flagged is None else chosen & ~station.flagged


def chosen_subbands(numbers: Array, frequency_hz: Array, options: ReadOptions) -> Array:
    """(subband,) bool."""
    megahertz = frequency_hz / 1e6

    def between(low: float, high: float) -> Array:
        return np.asarray((megahertz >= low - 1e-9) & (megahertz <= high + 1e-9))

    def match(term: str) -> Array:
        band = _MHZ_RANGE.fullmatch(term)
        return between(float(band[1]), float(band[2])) if band else _in_range(term, numbers)

    hint = (
        f"Give numbers or ranges within {numbers.min()}-{numbers.max()}, or ranges within "
        f"{megahertz[0]:g}-{megahertz[-1]:g}MHz."
    )
    chosen = _chosen("subbands", options, numbers.shape, match, hint)
    if options.frequency_range is not None:
        chosen &= between(*sorted(options.frequency_range))
    return chosen


def chosen_slots(middle_unix_s: Array, options: ReadOptions) -> Array:
    """(slot,) bool. A term is a number, a range, or START/END around the slot's middle."""

    def match(term: str) -> Array:
        try:
            start, end = (_unix_s(part) for part in term.split("/"))
        except ValueError:
            return _in_range(term, np.arange(len(middle_unix_s)))
        return np.asarray((middle_unix_s >= start) & (middle_unix_s <= end))

    hint = (
        f"Give slots within 0-{len(middle_unix_s) - 1}, or UTC times such as "
        "2023-01-11T07:00/2023-01-11T07:30."
    )
    return _chosen("times", options, middle_unix_s.shape, match, hint)


def _unix_s(text: str) -> float:
    moment = datetime.fromisoformat(text.strip())
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def ranges(numbers: Array) -> str:
    """Rising numbers as the options take them: `0-3,7`."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    return ",".join(f"{r[0]}-{r[-1]}" if len(r) > 1 else str(r[0]) for r in runs if len(r))
