"""The power of a flaring calibrator in each row, measured against the steady sky."""

import numpy as np

from paracal_common.arrays import Array
from paracal_common.model.signal_model import ratio

# Gains that leave the steady sky under this share of its power are too wrong to measure by.
_LEAST_STEADY_SHARE = 0.1


def fit_flare(parts: Array, data: Array, weight: Array) -> tuple[Array, Array]:
    """The (row,) factor on the flaring calibrator, and the (row, sample) residual it leaves.

    `parts` is (row, 2, sample): the steady sky and that calibrator, with the gains. The steady
    sky's scale is fitted too, since the bandpass may be off.
    """
    real = data.real.dtype
    weighted = parts.view(real) * weight.astype(real).repeat(2, axis=1)[:, None]
    gram = np.vecdot(weighted[:, None], parts.view(real)[:, :, None]).astype(float)
    overlap = np.vecdot(weighted, np.ascontiguousarray(data).view(real)[:, None])[..., None]
    size = np.sqrt(np.diagonal(gram, axis1=1, axis2=2))[..., None]
    inverse = np.linalg.pinv(ratio(gram, size * size.mT), hermitian=True)
    amounts = np.maximum(ratio(inverse @ ratio(overlap, size), size)[..., 0], 0)
    steady = np.maximum(amounts[:, 0], _LEAST_STEADY_SHARE)
    flare = np.where(size[:, 1, 0] > 0, amounts[:, 1] / steady, 1)
    return flare, data - (amounts[:, None].astype(parts.dtype) @ parts)[:, 0]
