"""Weights for baselines, by how well the model does at their length. Arrays are (row, range)."""

import numpy as np

from paracal_common.arrays import Array
from paracal_common.model.signal_model import ratio

# Before any fit, the sky's errors are taken to equal the noise at this many wavelengths, and to
# grow in power as the inverse square of the length.
_KNEE_WAVELENGTHS = 4.0
# A range borrows this many baselines' worth of evidence from the next longer one.
_BORROWED_BASELINES = 8.0
# Weights within this factor of their best values lose under 1% of the precision.
_SLACK = 1.3


def first_weights(wavelengths: Array) -> Array:
    result: Array = wavelengths**2 / (wavelengths**2 + _KNEE_WAVELENGTHS**2)
    return result


def fitted_weights(energy: Array, count: Array, least_variance: Array) -> Array:
    """One over the variance, from the energy that `count` baselines leave in each range."""
    variance = np.empty(energy.shape)
    longer = ratio(energy.sum(axis=1), count.sum(axis=1))
    for index in reversed(range(energy.shape[1])):
        pooled = energy[:, index] + _BORROWED_BASELINES * longer
        longer = variance[:, index] = pooled / (count[:, index] + _BORROWED_BASELINES)
    variance = np.maximum(variance, least_variance[:, None])
    return np.where(variance.min(axis=1, keepdims=True) > 0, ratio(1.0, variance), 1.0)


def differ(new: Array, old: Array, count: Array) -> Array:
    """(row,) bool: whether the change is worth a new pass. A common factor is no change."""
    change = np.log(new / old)
    share = ratio(count, count.sum(axis=1, keepdims=True))
    change -= np.sum(share * change, axis=1, keepdims=True)
    # A few short baselines can hold most of the error, so every range counts alike.
    result: Array = np.sum((count > 0) * change**2, axis=1) > np.log(_SLACK) ** 2 * np.sum(
        count > 0, axis=1
    )
    return result
