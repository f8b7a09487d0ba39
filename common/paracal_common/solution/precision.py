"""How good a set of gains is, in the terms of a beamformer."""

import numpy as np

from paracal_common.arrays import Array


def typical_phase_error_deg(gain: Array, gain_sigma: Array) -> float:
    """The median over the gains that are solved; NaN if none is. Half of an error is in phase."""
    solved = np.isfinite(gain) & np.isfinite(gain_sigma)
    if not solved.any():
        return float("nan")
    relative = gain_sigma[solved] / np.maximum(np.abs(gain[solved]), np.finfo(float).tiny)
    return float(np.degrees(np.median(relative) / np.sqrt(2)))


def beamforming_efficiency(phase_error_deg: float) -> float:
    """The share of a beam's power that random phase errors of this RMS leave (Ruze's formula)."""
    return float(np.exp(-(np.radians(phase_error_deg) ** 2)))
