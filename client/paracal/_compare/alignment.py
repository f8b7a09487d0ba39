"""Take out of the ratio of two tables what no calibration fixes, unmoved by inputs that changed."""

from typing import NamedTuple

import numpy as np

from paracal._solutions import MAD_TO_SIGMA
from paracal_common.arrays import Array
from paracal_common.medians import median

_TRIAL_PHASES = 24
_TRIAL_SHARPNESS = 8.0
"""Inputs within about 20° of a trial phase vote for it."""
_TUKEY_CUTOFF = 4.685
"""In standard deviations: the usual choice, which keeps 95% of the efficiency."""
_LEAST_SCATTER_RAD = 1e-3
_ITERATIONS = 12
_FEWEST_FOR_GRADIENT = 12
"""With fewer inputs, a gradient would absorb much of one input's change."""


class Aligned(NamedTuple):
    """The first two are (subband, input)."""

    plain: Array
    """The ratio without each subband's common phase and scale."""
    flat: Array
    """Also without its phase gradient across the station."""
    gradient: Array | None
    """(subband, 2): radians a metre, east and north."""


def align(ratio: Array, east_north_m: Array | None) -> Aligned:
    ratio = ratio / median(abs(ratio), axis=1)
    phase = np.angle(ratio)
    trials = np.linspace(-np.pi, np.pi, _TRIAL_PHASES, endpoint=False)
    votes = [np.nansum(np.exp(_TRIAL_SHARPNESS * np.cos(phase - at)), axis=1) for at in trials]
    start = trials[np.argmax(votes, axis=0), None]
    level = np.ones((ratio.shape[1], 1))
    plain = ratio * np.exp(-1j * _robust_fit(phase, level, start))
    solved = np.asarray(np.isfinite(phase).any(axis=0))
    if east_north_m is None or solved.sum() < _FEWEST_FOR_GRADIENT:
        return Aligned(plain, plain, None)
    offset_m = np.where(solved[:, None], east_north_m - east_north_m[solved].mean(axis=0), 0)
    size_m = abs(offset_m).max()
    if not 0 < size_m < np.inf:
        return Aligned(plain, plain, None)
    design = np.hstack([level, offset_m / size_m])
    plane = _robust_fit(np.angle(plain), design, np.zeros((len(ratio), 3)))
    return Aligned(plain, plain * np.exp(-1j * plane @ design.T), plane[:, 1:] / size_m)


def _robust_fit(phase: Array, design: Array, start: Array) -> Array:
    """Fit each subband's phases with Tukey's biweight. Return (subband, term)."""
    terms, ridge = start, 1e-9 * np.eye(design.shape[1])
    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    for _ in range(_ITERATIONS):
        residual = (phase - terms @ design.T + np.pi) % (2 * np.pi) - np.pi
        scatter = np.fmax(MAD_TO_SIGMA * median(abs(residual), axis=1), _LEAST_SCATTER_RAD)
        weight = np.fmax(1 - (residual / (_TUKEY_CUTOFF * scatter)) ** 2, 0) ** 2
        normal = (weight @ products).reshape(-1, *ridge.shape) + ridge
        right = (weight * np.nan_to_num(residual)) @ design
        terms = terms + np.linalg.solve(normal, right[..., None])[..., 0]
    return terms


def spread(values: Array) -> float:
    """The RMS about zero, from the median, so that a few stale entries cannot move it."""
    return float(MAD_TO_SIGMA * median(abs(values).ravel(), axis=0)[0])
