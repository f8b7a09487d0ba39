"""The phase between X and Y over a band, as a phase and a delay."""

import numpy as np

from paracal_common.arrays import Array
from paracal_common.model.signal_model import phasors, ratio

# The reference antennas of X and Y may differ, and their cables by this much.
_MOST_DELAY_S = 1200e-9
_OVERSAMPLING = 8
# A phase with a larger error than this, 30°, has not been measured.
_MOST_ERROR_RAD = 0.5


def fit_xy_phase(measured_hz: Array, overlap: Array, frequency_hz: Array) -> tuple[Array, Array]:
    """The phase and its error at `frequency_hz`; NaN where it cannot be told.

    `overlap` is (row, sector): data times conj(model) over the variance, whose phase is minus the
    X-Y phase. The error is the larger of how sectors and rows scatter about the fit.
    """
    total, middle_hz = overlap.sum(axis=1).conj().astype(complex), float(np.mean(measured_hz))
    if not np.abs(total).sum() > 0:
        return np.full(len(frequency_hz), np.nan), np.full(len(frequency_hz), np.nan)
    slope, wanted = (2 * np.pi * (hz - middle_hz) for hz in (measured_hz, frequency_hz))
    delay_s = _search_delay(slope, total)
    phase = np.angle(total @ phasors(-slope * delay_s))
    # Near the answer the fit is linear, in a phase and, on more than one frequency, a delay.
    span = np.ptp(slope)
    terms = np.stack([np.ones(len(slope)), ratio(slope, span)], axis=1)[:, : 1 + bool(span)]
    at_wanted = np.stack([np.ones(len(wanted)), ratio(wanted, span)], axis=1)[:, : 1 + bool(span)]
    turned = overlap.conj() * phasors(-(phase + slope * delay_s))[:, None]
    weight = np.maximum(turned.sum(axis=1).real, 0)
    inverse = np.linalg.pinv((terms.T * weight) @ terms)
    step = inverse @ (terms.T @ turned.sum(axis=1).imag)
    pull = turned.imag - turned.real * (terms @ step)[:, None]
    by_sector = at_wanted @ inverse @ (terms.T @ pull)
    variance = np.sum(by_sector**2, axis=1) * pull.shape[1] / (pull.shape[1] - 1)
    if (freedom := len(slope) - terms.shape[1]) > 0:
        by_row = at_wanted @ inverse @ (terms.T * pull.sum(axis=1))
        variance = np.maximum(variance, np.sum(by_row**2, axis=1) * len(slope) / freedom)
        # What the rows scatter beyond their own errors is ripple, which a smooth fit leaves out.
        own = np.sum((pull - pull.mean(axis=1, keepdims=True)) ** 2)
        variance += max(np.sum(pull.sum(axis=1) ** 2) - own, 0) / np.sum(weight**2)
    sigma = np.sqrt(variance)
    sigma[(sigma > _MOST_ERROR_RAD) | ((wanted != 0) & (span == 0))] = np.nan
    fitted = np.angle(phasors(phase + wanted * delay_s + at_wanted @ step))
    return np.where(np.isnan(sigma), np.nan, fitted), sigma


def _search_delay(slope: Array, total: Array) -> float:
    """Of delays that fit nearly alike, the shortest."""
    if not np.ptp(slope):
        return 0.0
    step = 2 * np.pi / np.ptp(slope) / _OVERSAMPLING
    trials = np.arange(-int(_MOST_DELAY_S / step), int(_MOST_DELAY_S / step) + 1) * step
    response = np.abs(phasors(np.outer(-trials, slope)) @ total)
    # The grid itself loses up to this share of a peak.
    near = response >= response.max() * np.cos(np.pi / _OVERSAMPLING / 2)
    return float(trials[near][np.abs(trials[near]).argmin()])
