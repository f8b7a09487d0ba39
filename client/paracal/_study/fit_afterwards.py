"""What observatories do: solve each subband alone, then fit a smooth curve to the gains."""

import numpy as np

from paracal.bounds.constraints import wavelength_basis
from paracal.simulation.errors import align_phase
from paracal_common.arrays import Array

_PASSES = 50


def fit_polynomials(gain: Array, frequency_hz: Array, terms: int) -> Array:
    """Fit (subband, antenna) gains, NaN where flagged, each subband's common phase left free."""
    present = ~np.isnan(gain)
    gain = np.where(present, gain, 0)
    basis = wavelength_basis(frequency_hz, terms)
    smoothers = basis @ np.linalg.pinv(present.T[:, :, None] * basis)
    fitted = np.broadcast_to(gain[present.sum(axis=1).argmax()], gain.shape)
    for _ in range(_PASSES):
        fitted = np.einsum("pfg,gp->fp", smoothers, align_phase(gain, fitted))
    return fitted
