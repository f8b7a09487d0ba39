"""Medians of arrays that have gaps."""

import numpy as np

from paracal_common.arrays import Array


def median(values: Array, axis: int) -> Array:
    """Return the median of what is not NaN, keeping the axis; NaN if there is nothing.

    `np.nanmedian` warns of empty slices and loops over long ones in Python.
    """
    ordered = np.sort(values, axis)
    count = np.sum(~np.isnan(values), axis, keepdims=True)
    low = np.take_along_axis(ordered, np.maximum(count - 1, 0) // 2, axis)
    return np.asarray((low + np.take_along_axis(ordered, count // 2, axis)) / 2)
