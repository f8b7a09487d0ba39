"""The test for outliers: is a value further out than chance would put it?

Every use has the same false-alarm rate, 3 in 100,000 for each value tested, which is that of a
Gaussian's four standard deviations.
"""

import numpy as np

from paracal_common.arrays import Array

CHANCE_SIGMA = 4.0
SOUND_SHARE = 0.25
"""A fault may fill most of a band. So what is usual is read this far in from the sound end."""
# A Gaussian's median absolute deviation, in standard deviations.
_MEDIAN_DEVIATION = 0.6745


def chance_limit(count: Array | float) -> Array:
    """What a sum of `count` squared complex errors, each of unit variance, stays below.

    The sum's cube root is nearly Gaussian (Wilson and Hilferty).
    """
    count = np.maximum(count, 1)
    result: Array = count * (1 - 1 / (9 * count) + CHANCE_SIGMA / (3 * np.sqrt(count))) ** 3
    return result


def beyond_chance(values: Array, among: Array, least_sigma: Array | float = 0.0) -> Array:
    """How far each value lies above what chance allows, where the variance is not known.

    The middle and the spread are those of the values marked in `among`, and up to half of those
    may be outliers themselves.
    """
    apart = values - np.median(values[among])
    sigma = np.maximum(np.median(np.abs(apart[among])) / _MEDIAN_DEVIATION, least_sigma)
    result: Array = apart - CHANCE_SIGMA * sigma
    return result
