"""Changes between slots that share no subband, which only the run of phase over the band shows.

An input has changed if the subbands before some slot follow one delay, and those after it another.
"""

from dataclasses import replace

import numpy as np

from paracal_center.combining.averaging import Mean
from paracal_center.combining.changes import LEAST_STEP, STEP_SIGMA, recognise
from paracal_center.combining.smoothing import delay_model
from paracal_center.combining.snapshots import Series
from paracal_center.gain_models.delay_search import resolution_s
from paracal_common.arrays import Array
from paracal_common.model.signal_model import phasors
from paracal_common.solution.combined import Change

# Any two subbands fit some delay, so each side of a change needs more.
_LEAST_SUBBANDS = 3
# Two delays must leave no more than this share of what one leaves. A ripple leaves more.
_LEAVES = 0.25
# Each side's delay is sought this many resolution elements around the whole band's, in fine steps.
_TRIALS = np.linspace(-3, 3, 193)


def find_band_steps(series: Series, mean: Mean) -> tuple[Mean, tuple[Change, ...]]:
    """Also takes out the gains that were measured before an input's change."""
    rows = np.flatnonzero(np.isfinite(mean.gain).any(axis=1))
    when = _times(series, mean, rows)
    rows = rows[np.argsort(when, kind="stable")]
    splits = 1 + np.flatnonzero(np.diff(np.sort(when)))
    splits = splits[(splits >= _LEAST_SUBBANDS) & (splits <= len(rows) - _LEAST_SUBBANDS)]
    # Within a single slot, the solve's own audit has looked for steps.
    if len(series.slots) < 2 or not len(splits) or np.median(mean.slots_per_subband[rows]) > 1:
        return mean, ()
    weight = np.where(np.isfinite(mean.gain), 1 / mean.variance, 0)
    turn = mean.gain / delay_model(mean.gain, weight, series.frequency_hz)[0]
    weight, turn = weight[rows], np.nan_to_num(turn / abs(turn))[rows]
    frequency_hz = series.frequency_hz[rows]
    slope = -2 * np.pi * (frequency_hz - frequency_hz.mean())
    kernel = phasors(-np.outer(_TRIALS * resolution_s(slope), slope))
    total = weight.sum(axis=0)
    misfit = 2 * (total - abs(kernel @ (weight * turn)).max(axis=0))
    usual = max(float(np.median(misfit[total > 0])) / len(rows), 1.0)
    # A step shows as about a quarter of its size, once one delay has been fitted across it.
    suspects = misfit > np.maximum(usual * STEP_SIGMA**2, total * (LEAST_STEP / 4) ** 2)
    gain, changes = mean.gain.copy(), []
    for antenna in np.flatnonzero(suspects).tolist():
        sums = np.cumsum(kernel * (weight * turn)[:, antenna], axis=1)
        before, after = sums[:, splits - 1], sums[:, -1:] - sums[:, splits - 1]
        left = 2 * (total[antenna] - abs(before).max(axis=0) - abs(after).max(axis=0))
        best = int(left.argmin())
        if left[best] > _LEAVES * misfit[antenna]:
            continue
        split, trial = splits[best], abs(before[:, best]).argmax()
        step = turn[:, antenna] * kernel[trial] * phasors(-np.angle(before[[trial], best]))
        later = _later(weight[:, antenna], frequency_hz, split)
        kind, delay_s = recognise(step[later], frequency_hz[later], series.sample_s)
        slots = series.slots[mean.last_slot[rows[[split - 1, split]]]].tolist()
        phase_rad = float(np.angle(step[later].sum()))
        changes.append(Change(0, antenna, kind, min(slots), max(slots), delay_s, phase_rad))
        gain[rows[:split], antenna] = np.nan
    return replace(mean, gain=gain), tuple(changes)


def _times(series: Series, mean: Mean, rows: Array) -> Array:
    """When each row was last measured; without times, in which slot."""
    index = mean.last_slot[rows]
    if series.subband_time_unix_s is None:
        return np.asarray(index)
    time = series.subband_time_unix_s[series.slots[index], rows]
    return np.asarray(time if np.isfinite(time).all() else index)


def _later(weight: Array, frequency_hz: Array, split: int) -> Array:
    """The rows from `split` on that the antenna has, in order of frequency."""
    rows = split + np.flatnonzero(weight[split:])
    return rows[np.argsort(frequency_hz[rows])]
