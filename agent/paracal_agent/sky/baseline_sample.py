"""A sample of an array's baselines, taken evenly from each range of lengths.

Weights, flickering powers and curvatures are needed only to a few per cent. A few thousand
baselines give that, however many the array has.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from paracal_common.arrays import Array

# Lengths within one range differ by this factor, over which the Galaxy's power changes twofold.
_RANGE_FACTOR = 2**0.5
# No range lies further than this below the longest, so that coincident antennas add none.
_MOST_RANGES = 24
# This many baselines measure a range's variance to 6%. The long ranges hold most of an array's
# baselines, so this many more are shared out in proportion.
_LEAST_PER_RANGE = 256
_SHARED_OUT = 1536
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class BaselineSample:
    range_of: Array
    """(antenna, antenna): each baseline's range, counted from the shortest."""
    length_m: Array
    """(range,): a typical length."""
    first: Array
    """(sample,): its antennas. Samples are in order of range."""
    second: Array
    stands_for: Array
    """(sample,): how many baselines of its range."""
    starts: Array
    """(range,): the first sample of each."""

    @cached_property
    def ranges(self) -> Array:
        result: Array = self.range_of[self.first, self.second]
        return result

    def of(self, matrices: Array) -> Array:
        """(..., sample) from (..., antenna, antenna)."""
        flat = matrices.reshape(*matrices.shape[:-2], -1)
        return np.asarray(flat.take(self.first * len(self.range_of) + self.second, axis=-1))

    def fringes(self, values: Array) -> Array:
        """(..., sample): x_i x_j* for (..., antenna) values x."""
        result: Array = values.take(self.first, axis=-1) * values.conj().take(self.second, axis=-1)
        return result

    def by_range(self, values: Array) -> Array:
        """(..., range): sums of (..., sample) values."""
        return np.asarray(np.add.reduceat(values, self.starts, axis=-1, dtype=float))


def golden_places(count: int, available: int) -> Array:
    """Indices in steps of the golden ratio, which favour no antenna as a regular stride could."""
    return np.asarray((np.arange(count) * _GOLDEN % 1 * available).astype(int))


def sample_baselines(baseline_m: Array) -> BaselineSample:
    """From (antenna, antenna) lengths."""
    first, second = np.triu_indices(len(baseline_m), 1)
    length = baseline_m[first, second]
    level = np.log(np.maximum(length, np.finfo(float).tiny)) / np.log(_RANGE_FACTOR)
    level = np.floor(np.maximum(level, level.max() - _MOST_RANGES)).astype(int)
    present = np.flatnonzero(np.bincount(level - level.min())) + level.min()
    ranges = np.searchsorted(present, level)
    range_of = np.zeros(baseline_m.shape, np.intp)
    range_of[first, second] = range_of[second, first] = ranges
    chosen, stands_for = [], []
    for members in (np.flatnonzero(ranges == index) for index in range(len(present))):
        count = _LEAST_PER_RANGE + _SHARED_OUT * len(members) // len(length)
        places = golden_places(count, len(members))
        chosen.append(members if len(members) <= count else members[np.sort(places)])
        stands_for.append(len(members) / len(chosen[-1]))
    counts, every = np.array([len(part) for part in chosen]), np.concatenate(chosen)
    return BaselineSample(
        range_of,
        _RANGE_FACTOR ** (present + 0.5),
        first[every],
        second[every],
        np.repeat(stands_for, counts).astype(np.float32),
        np.cumsum(counts) - counts,
    )
