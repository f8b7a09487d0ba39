"""One set of gains for each polarisation, from many time slots."""

import numpy as np

from paracal._solutions import usable_gains
from paracal_common.arrays import Array
from paracal_common.medians import median
from paracal_common.solution.whole import Solution

_CUTOFF = 4.0
"""Distance from the median, in RMS errors, at which a slot's weight reaches zero."""
_MEDIAN_OVER_RMS = np.sqrt(np.log(2))
"""Of the modulus of a complex Gaussian error."""
_BLOCK_ENTRIES = 2**18
"""Gains combined at once, which bounds the memory used."""


def combine_slots(solution: Solution, pol: int, times: Array) -> tuple[Array, Array]:
    """Return (subband, antenna) gains of median amplitude 1, and (antenna,) delays; NaN if none.

    Both stay referred to the antenna that most of the slots used.
    """
    references = solution.slots.reference_antenna[times, pol]
    reference = int(np.bincount(references[references >= 0], minlength=1).argmax())
    times = times[np.argsort(references != reference, kind="stable")]
    n_subbands, n_antennas = solution.gain.shape[2:]
    step = max(1, _BLOCK_ENTRIES // (len(times) * n_antennas))
    blocks = []
    with np.errstate(invalid="ignore"):
        for start in range(0, n_subbands, step):
            at = (times, pol, slice(start, start + step))
            gain = usable_gains(solution.gain[at], solution.flag[at])
            blocks.append(_combine(gain, solution.gain_sigma[at], reference))
    delay_s = solution.delay_s[times, pol]
    return np.concatenate(blocks), median(delay_s - delay_s[:, [reference]], axis=0)[0]


def _combine(gain: Array, sigma: Array, reference: int) -> Array:
    """Average (time, subband, antenna) gains over time."""
    factor = _common_factors(gain, sigma)
    mean = _robust_mean(gain / factor, _usable_errors(gain / factor, sigma / abs(factor)))
    # Where the reference antenna has no gain, the first slot that has any sets the phase.
    first = np.isfinite(factor).argmax(axis=0, keepdims=True)
    turn = np.angle(np.take_along_axis(factor, first, axis=0)[0])
    reference_phase = np.angle(mean[:, [reference]])
    turn = np.where(np.isnan(reference_phase), turn, -reference_phase)
    combined: Array = mean * np.exp(1j * turn) / median(abs(mean), axis=-1)
    return combined


def _common_factors(gain: Array, sigma: Array) -> Array:
    """Return (time, subband, 1) the phase and scale by which each slot differs from the rest."""
    # The first template refers all slots to an antenna that is seldom flagged, and precise.
    relative_error = np.nan_to_num(median(sigma / abs(gain), axis=0), nan=1.0)
    merit = np.isfinite(gain).sum(axis=0, keepdims=True) - np.minimum(relative_error, 0.5)
    pivot = np.take_along_axis(gain, merit.argmax(axis=-1, keepdims=True), axis=-1)
    factor: Array = median(abs(gain), axis=-1) * pivot / abs(pivot)
    for _ in range(2):
        ratio = gain / _complex_median(gain / factor)
        rough = np.angle(np.nansum(ratio / abs(ratio), axis=-1, keepdims=True))
        phase = rough + median(np.angle(ratio * np.exp(-1j * rough)), axis=-1)
        factor = median(abs(ratio), axis=-1) * np.exp(1j * phase)
    return factor


def _usable_errors(gain: Array, sigma: Array) -> Array:
    """Keep weights finite: no error is below rounding, and an unknown one is the whole gain."""
    return np.where(np.isfinite(sigma), np.maximum(sigma, 1e-9 * abs(gain)), abs(gain))


def _robust_mean(gain: Array, sigma: Array) -> Array:
    """Weight by inverse variance, times Tukey's biweight of the distance from the median."""
    # The median is uncertain too: without its share, noisy slots would outvote a precise one.
    distance = abs(gain - _complex_median(gain)) / np.hypot(sigma, median(sigma, axis=0))
    # Real gains drift by more than their errors. Taking each antenna's own scatter where that
    # is the largest also leaves it at least half of its slots.
    scatter = median(distance, axis=0) / _MEDIAN_OVER_RMS
    scale = np.fmax(np.fmax(scatter, median(scatter, axis=-1)), 1)
    weight = np.maximum(1 - (distance / (_CUTOFF * scale)) ** 2, 0) ** 2 / sigma**2
    mean: Array = np.nansum(weight * gain, axis=0) / np.nansum(weight, axis=0)
    return mean


def _complex_median(gain: Array) -> Array:
    return median(gain.real, axis=0) + 1j * median(gain.imag, axis=0)


def interpolate_gaps(gain: Array, frequency_hz: Array, delay_s: Array) -> None:
    """Fill in each antenna's NaN gains that lie between two known ones.

    Amplitude and phase are interpolated with the antenna's delay taken out. A gap over which the
    phase still turns by more than 90° stays empty, because the way it turned is then in doubt.
    """
    for column, delay in zip(gain.T, np.nan_to_num(delay_s), strict=True):
        known = np.flatnonzero(np.isfinite(column))
        if len(known) < 2:
            continue
        rows = np.setdiff1d(np.arange(known[0], known[-1]), known)
        after = np.searchsorted(known, rows)
        low, high = known[after - 1], known[after]
        slope = np.exp(-2j * np.pi * frequency_hz * delay)
        step = np.log(column[high] / column[low] * slope[low] / slope[high])
        values = column[low] * slope[rows] / slope[low] * np.exp(step * (rows - low) / (high - low))
        column[rows] = np.where(abs(step.imag) < np.pi / 2, values, np.nan)
