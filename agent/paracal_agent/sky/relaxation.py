"""Several updates of free gains under a fixed sky, sped up by Anderson's mixing.

The Galaxy ties each antenna mostly to its neighbours, so plain updates are slow to settle errors
that are smooth across the station. Arrays are (row, antenna), and rows are independent.
"""

from collections.abc import Callable

import numpy as np

from paracal_common.arrays import Array
from paracal_common.model.signal_model import ratio, squared_modulus

_MOST_STEPS = 6
# Mixing assumes that updates are linear, which holds up to this relative size.
_LINEAR = 0.1
# A row rests once an update is this share of its first one, or of its gains' errors.
_ENOUGH = 0.05
_RIDGE = 1e-6


def relax(update: Callable[[Array], Array], start: Array, first: Array, weight: Array) -> Array:
    """`first` is `update(start)`, and `weight` one over each gain's variance."""
    root = np.sqrt(weight)
    results, steps = [first], [root * (first - start)]
    size = squared_modulus(steps[0]).sum(axis=1)
    least = _ENOUGH**2 * np.maximum(size, np.count_nonzero(weight, axis=1))
    going = (size > least) & (size < _LINEAR**2 * np.vecdot(weight, squared_modulus(first)))
    gain = first
    while going.any() and len(steps) < _MOST_STEPS:
        results.append(update(gain))
        steps.append(root * (results[-1] - gain))
        gain = np.where(going[:, None], _mixed(np.stack(results, 1), np.stack(steps, 1)), gain)
        going &= squared_modulus(steps[-1]).sum(axis=1) > least
    return gain


def _mixed(results: Array, steps: Array) -> Array:
    """The mean of (row, step, antenna) results whose weights make the same mean of steps least."""
    parts = steps.view(float)
    gram = parts @ parts.mT
    gram = ratio(gram, np.trace(gram, axis1=1, axis2=2)[:, None, None])
    share = np.linalg.solve(gram + _RIDGE * np.eye(gram.shape[1]), np.ones(gram.shape[1]))
    share /= share.sum(axis=1, keepdims=True)
    mixed: Array = (share[:, None] @ results.view(float))[:, 0].view(complex)
    return mixed
