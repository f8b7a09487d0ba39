"""An array's baselines by ranges of length, and samples that are taken evenly from each range.

Weights, flickering powers and curvatures are needed only to a few per cent. A few thousand
baselines give that, however many the array has.
"""

from functools import cached_property, lru_cache

import numpy as np

from paracal_agent.kernels.halves import off_ring, ring
from paracal_common.arrays import Array
from paracal_common.bundles import bundle

RANGE_FACTOR = 2**0.5
"""Lengths within one range differ by this factor, over which the Galaxy's power changes twofold."""
# No range lies further than this below the longest, so that coincident antennas add none.
_MOST_RANGES = 24
# This many baselines measure a range's variance to 6%. The long ranges hold most of an array's
# baselines, so this many more are shared out in proportion.
_LEAST_PER_RANGE = 256
_SHARED_OUT = 1536
_GOLDEN = (np.sqrt(5) - 1) / 2


@bundle
class Sample:
    places: Array
    """(sample,), rising: counted over the antennas and places of a half."""
    stands_for: Array
    """(range,): how many baselines each sample of the range stands for."""


class Baselines:
    """Arrays are (antenna, place), as in a half, unless they say otherwise."""

    def __init__(self, antenna_enu_m: Array) -> None:
        self._ring = ring(len(antenna_enu_m))
        squares = ((axis[:, None] - axis[self._ring.partner]) ** 2 for axis in antenna_enu_m.T)
        self.length_m: Array = np.sqrt(sum(squares))
        self._samples: dict[int, Sample] = {}

    @cached_property
    def _levels(self) -> tuple[Array, Array]:
        length = np.maximum(self.length_m[self._ring.is_baseline], np.finfo(float).tiny)
        level = np.log(length) / np.log(RANGE_FACTOR)
        level = np.floor(np.maximum(level, level.max() - _MOST_RANGES)).astype(int)
        return level, np.flatnonzero(np.bincount(level - level.min())) + level.min()

    @cached_property
    def typical_m(self) -> Array:
        """(range,): a length in the middle of each."""
        return np.asarray(RANGE_FACTOR ** (self._levels[1] + 0.5))

    @cached_property
    def range_of(self) -> Array:
        """Counted from the shortest. The padding is in one past the last."""
        level, present = self._levels
        ranges = np.full(self.length_m.shape, len(present), np.uint8)
        ranges[self._ring.is_baseline] = np.searchsorted(present, level)
        return ranges

    @cached_property
    def range_of_entry(self) -> Array:
        """(antenna, antenna)."""
        return off_ring(self.range_of).astype(np.intp)

    def sample(self, thinning: int = 1) -> Sample:
        if thinning not in self._samples:
            chosen, stands_for, total = [], [], len(self._levels[0])
            for index in range(len(self.typical_m)):
                members = np.flatnonzero(self.range_of == index)
                count = (_LEAST_PER_RANGE + _SHARED_OUT * len(members) // total) // thinning + 1
                every = len(members) <= count
                chosen.append(members if every else members[golden_places(count, len(members))])
                stands_for.append(len(members) / len(chosen[-1]))
            self._samples[thinning] = Sample(np.sort(np.concatenate(chosen)), np.array(stands_for))
        return self._samples[thinning]

    def antennas_at(self, places: Array) -> tuple[Array, Array]:
        return places // self.length_m.shape[1], self._ring.partner.take(places)


def golden_places(count: int, available: int) -> Array:
    """Indices in steps of the golden ratio, which favour no antenna as a regular stride could."""
    return np.asarray((np.arange(count) * _GOLDEN % 1 * available).astype(int))


def baselines_of(antenna_enu_m: Array) -> Baselines:
    """The same object for all solves of one array."""
    return _shared(np.asarray(antenna_enu_m, float).tobytes())


@lru_cache(maxsize=4)
def _shared(positions: bytes) -> Baselines:
    return Baselines(np.frombuffer(positions).reshape(-1, 3))
