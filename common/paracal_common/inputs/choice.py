"""The terms of `--select-*` and `--flag-*`, and the antennas that they leave."""

import re
from collections.abc import Callable

import numpy as np

from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.model.listing import Station
from paracal_common.read_options import ReadOptions

_RANGE = re.compile(r"(\d{1,9})(?:\s*(?:-|\.\.)\s*(\d{1,9}))?", re.ASCII)


def apply_choice(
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


def in_range(term: str, numbers: Array) -> Array:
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
            return in_range(term[3:].strip(), station.rcu)
        return in_range(term, np.arange(len(names)))

    hint = f"Give indices from 0 to {len(names) - 1}, ranges, or names such as {names[-1]!r}."
    chosen = apply_choice(
        "antennas", options, (len(station.polarisations), len(names)), match, hint
    )
    return chosen if station.flagged is None else chosen & ~station.flagged
