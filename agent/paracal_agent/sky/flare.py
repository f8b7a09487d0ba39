"""The power of a flaring calibrator in each row, measured against the steady sky."""

import numpy as np

from paracal_common.arrays import Array
from paracal_common.model.signal_model import ratio

# Gains that leave the steady sky under this share of its power are too wrong to measure by.
_LEAST_STEADY_SHARE = 0.1
# It keeps two parts apart that the baselines cannot tell from each other.
_RIDGE = 1e-9


def fit_flare(gram: Array, weight: Array) -> tuple[Array, Array]:
    """The (row,) factor on the flaring calibrator, and the (row, range) energy that is left.

    `gram` is that of `Moments`, and `weight` is (row, range). The steady sky's scale is fitted too,
    since the bandpass may be off.
    """
    whole = np.einsum("rg,rgpq->rpq", weight, gram)
    own, between, overlap = whole[:, [0, 1], [0, 1]], whole[:, :1, 1], whole[:, :2, 2]
    own = own * (1 + _RIDGE) + (own == 0)
    determinant = own.prod(axis=1, keepdims=True) - between**2
    amounts = np.maximum(ratio(own[:, ::-1] * overlap - between * overlap[:, ::-1], determinant), 0)
    steady = np.maximum(amounts[:, 0], _LEAST_STEADY_SHARE)
    flare = np.where(whole[:, 1, 1] > 0, amounts[:, 1] / steady, 1)
    mixture = np.column_stack([-amounts, np.ones(len(flare))])
    return flare, np.maximum(np.einsum("rp,rgpq,rq->rg", mixture, gram, mixture), 0)
