"""Take out of a slot what is its own: each subband's common factor and phase gradient."""

from dataclasses import dataclass

import numpy as np

from paracal_center.combining.snapshots import Snapshot
from paracal_common.arrays import Array
from paracal_common.medians import median
from paracal_common.model.signal_model import phasors, ratio, squared_modulus

MEDIAN_OVER_MEAN = float(np.log(2))
"""Of the squared modulus of a complex Gaussian error."""
# With fewer antennas, a gradient would take up too much of one antenna's own change.
_LEAST_FOR_GRADIENT = 12
_ITERATIONS = 4
# An antenna's say in the fit is halved when it is this many typical errors off.
_HALF_SAY = 2.5
# This keeps a row of antennas, which cannot show a gradient across itself, solvable.
_RIDGE = 1e-9


@dataclass(frozen=True)
class Aligned:
    """Arrays are (subband, antenna) unless they say otherwise."""

    ratio: Array
    """The gains over the template's, apart from factor and gradient; NaN where either has none."""
    variance: Array
    """Of `ratio`."""
    factor: Array
    """(subband,), complex."""
    gradient: Array
    """(subband, 2): radians for each unit of `ground`."""
    strength: float = 1.0
    """For a weak slot, the sky's power in it over what its start predicts."""
    strength_sigma: float = 0.0


def ground_positions(antenna_enu_m: Array, in_use: Array) -> Array:
    """(antenna, 2) about the middle of those in use, in units of their RMS distance from it."""
    if not in_use.any():
        return np.zeros((len(in_use), 2))
    ground = antenna_enu_m[:, :2] - antenna_enu_m[in_use, :2].mean(axis=0)
    radius = np.sqrt(np.mean(np.sum(ground[in_use] ** 2, axis=1)))
    return np.where(in_use[:, None], ratio(ground, float(radius)), 0)


def align(snapshot: Snapshot, template: Array, ground: Array) -> Aligned:
    guide = snapshot.guide
    factor, gradient = _fit_plane(guide / template, snapshot.variance / abs(guide) ** 2, ground)
    expected = factor[:, None] * template * phasors(gradient @ ground.T)
    found, variance = snapshot.gain / expected, snapshot.variance / squared_modulus(expected)
    variance[np.isnan(found)] = np.nan
    if snapshot.start is None or np.isnan(found).all():
        return Aligned(found, variance, factor, gradient)
    weight = np.nansum(1 / variance)
    strength = float(np.nansum(found.real / variance) / weight)
    return Aligned(found, variance, factor, gradient, strength, float(weight**-0.5))


def common_phase(turn: Array) -> Array:
    """(..., 1): the median phase along the last axis; NaN if there is none."""
    rough = np.angle(np.nansum(turn / abs(turn), axis=-1, keepdims=True))
    return np.asarray(rough + median(np.angle(turn * phasors(-rough)), axis=-1))


def _fit_plane(turn: Array, variance: Array, ground: Array) -> tuple[Array, Array]:
    """Robust least squares on the logarithm, from the median: changed inputs must not pull."""
    known = np.isfinite(turn) & np.isfinite(variance)
    turn = np.where(known, turn, np.nan)
    level, phase = np.log(abs(turn)), np.nan_to_num(np.angle(turn))
    scale = np.nan_to_num(median(level, axis=1))
    plane = np.column_stack([np.nan_to_num(common_phase(turn)), np.zeros((len(turn), 2))])
    level, precision = np.nan_to_num(level), np.where(known, 1 / variance, 0)
    precision = ratio(precision, precision.max(axis=1, keepdims=True))
    design = np.column_stack([np.ones(len(ground)), ground])
    pairs = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    free = np.where(known.sum(axis=1, keepdims=True) >= _LEAST_FOR_GRADIENT, 1, [1, 0, 0])
    for _ in range(_ITERATIONS):
        apart = (phase - plane @ design.T + np.pi) % (2 * np.pi) - np.pi
        distance = np.where(known, precision * (apart**2 + (level - scale) ** 2), np.nan)
        typical = median(distance, axis=1) / MEDIAN_OVER_MEAN + np.finfo(np.float32).eps ** 2
        weight = np.nan_to_num(precision / (1 + (distance / (_HALF_SAY**2 * typical)) ** 2))
        weight = ratio(weight, weight.sum(axis=1, keepdims=True))
        scale = np.vecdot(weight, level)[:, None]
        normal = (weight @ pairs).reshape(-1, 3, 3) * free[:, None] * free[..., None]
        pull = ((weight * apart) @ design * free)[..., None]
        plane += np.linalg.solve(normal + _RIDGE * np.eye(3), pull)[..., 0]
    factor = np.where(known.any(axis=1), np.exp(scale[:, 0] + 1j * plane[:, 0]), np.nan)
    return factor, plane[:, 1:]
