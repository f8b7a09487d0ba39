"""The largest entries of a sum over agents, without fetching every agent's whole dictionary."""

from collections.abc import Callable, Sequence

import numpy as np

from paracal_common.arrays import Array
from paracal_common.steps.messages import Entries

Fetch = Callable[[Sequence[Array | float | None]], list[Array]]
"""Asks each agent for its values at some indices, or for upper bounds on all of them, which need be
no lower than a level. None skips it."""

# Bounds go somewhat below an agent's share, which rules out most sums at once.
_MARGIN = 0.15
# Agents add in single precision, so levels are lowered by this share.
_ROUNDING = 1e-5


def largest_sums(
    strongest: Sequence[Entries], shares: Array, fetch: Fetch, floor: float, fraction: float
) -> Entries:
    """Every entry whose sum reaches both `floor` and `fraction` of the peak, largest first.

    `strongest` holds each agent's own largest entries. A sum can reach a level only if the
    sum of its parts' bounds does. Nearly all parts are under their agent's share of that level, so
    the bounds take few bytes. `shares` add up to 1; an agent with none has no entries at all.
    """
    active = shares > 0
    parts = [part for part, present in zip(strongest, active, strict=True) if present]

    def ask(questions: Sequence[Array | float]) -> list[Array]:
        remaining = iter(questions)
        return fetch([next(remaining) if present else None for present in active])

    def sums_at(index: Array) -> Array:
        if not len(index):
            return np.zeros(0)
        return _add(ask([index] * len(parts)))

    if parts[0].index is None:
        sums = _add([part.value for part in parts])
        index = np.arange(len(sums))
    else:
        index, sums = _union(parts), np.zeros(0)
        unseen = sum(float(part.value.min()) for part in parts)
        if sum(float(part.value.max()) for part in parts) >= floor:
            sums = sums_at(index)
            level = _level(sums, floor, fraction)
            if unseen >= level:
                levels = np.asarray((level - _MARGIN * abs(level)) * shares[active])
                most = _add(ask([float(own) for own in levels]))
                index = np.flatnonzero(most >= level - _ROUNDING * abs(level))
                sums = sums_at(index)
    if not len(sums):
        return Entries(np.zeros(0, int), np.zeros(0))
    kept = np.flatnonzero(sums >= _level(sums, floor, fraction))
    order = kept[np.argsort(-sums[kept], kind="stable")]
    return Entries(index[order], sums[order])


def _add(values: Sequence[Array]) -> Array:
    return np.asarray(np.sum(values, axis=0, dtype=np.float64))


def _level(sums: Array, floor: float, fraction: float) -> float:
    peak = float(sums.max())
    # This margin keeps the peak itself in, whatever the rounding of the agents' shares.
    return max(floor, min(fraction * peak, peak - _ROUNDING * abs(peak)))


def _union(parts: Sequence[Entries]) -> Array:
    return np.unique(np.concatenate([part.index for part in parts if part.index is not None]))
