"""The mean of each input's latest state, with errors from how stretches of time disagree."""

from dataclasses import dataclass

import numpy as np

from paracal_center.combining.alignment import align
from paracal_center.combining.changes import LEAST_STEP
from paracal_center.combining.history import History
from paracal_center.combining.offsets import Offsets
from paracal_center.combining.snapshots import Series
from paracal_center.combining.template import Template, complex_median
from paracal_common.arrays import Array
from paracal_common.medians import median
from paracal_common.model.signal_model import phasors, ratio, squared_modulus

# A gain's weight is down to a quarter when it is this many errors from the template.
_OUTLIER_SIGMA = 4.0
# What the sky model gets wrong in one stretch, as a share of the gain: 3° of phase. Only weak slots
# need it, because the others' errors hold it already.
_SKY_ERROR = 0.075
# The slots' stated errors count as much as this many stretches of evidence.
_STATED_SAY = 0.5
# An antenna's own scatter counts beside the station's as if that came from this many stretches.
_POOLED_SAY = 6.0
# In less than half a day the sky turns too little to show all of its errors. In a short run, about
# this share of a slot's variance stays the same throughout.
_TELLING_S = 12 * 3600.0
_UNSEEN_SHARE = 0.3
# It takes this many stretches to tell lasting errors from those of single stretches.
_LEAST_FOR_SLOW = 8
# With this many stretches in a subband, their disagreement shows how errors run along the band.
_LEAST_FOR_SHAPE = 3


@dataclass(frozen=True)
class Mean:
    """Arrays are (subband, antenna) unless they say otherwise. Errors are relative."""

    gain: Array
    variance: Array
    patterns: Array
    """(stretch, subband, antenna): independent ways in which the mean errs along the band."""
    noise: Array
    """The variance beside those, which is independent between subbands."""
    last_slot: Array
    """(subband,): the index of the last slot that holds it."""
    slots_per_subband: Array
    """(subband,)."""
    stretches: int
    all_smooth: bool
    """Whether every slot had a smooth model."""


class _Sums:
    """Weighted sums within each stretch, so that memory does not grow with the slots."""

    def __init__(self, stretches: int, subbands: int, antennas: int) -> None:
        shape = (stretches, subbands, antennas)
        self.weight, self.root_weight, self.weak_weight = np.zeros((3, *shape), np.float32)
        self.level = np.zeros(shape, complex)
        self.gradient = np.zeros((stretches, subbands, 2))
        self.gradient_weight = np.zeros((stretches, subbands))
        self.scale, self.scale_weight, self.slots = np.zeros((3, subbands))
        self.votes = np.zeros(shape[1:])
        """Slots that flag a gain, less those that have it."""
        self.last_slot = np.full(subbands, -1)
        self.smooth_slots = self.free_slots = 0


def average(
    series: Series, template: Template, history: History, latest: Array, offsets: Offsets
) -> Mean:
    """`latest` is (slot, antenna): what to take the mean of."""
    sums = _gather(series, template, history, latest, offsets)
    weight = sums.weight.astype(float)
    level = ratio(sums.level, weight)
    # Only the part of the errors that differs between neighbours shrinks within a stretch.
    noise = ratio(history.noise_share, weight)
    lasting = (1 - history.noise_share) * ratio(sums.root_weight, weight) ** 2
    lasting += _SKY_ERROR**2 * ratio(sums.weak_weight, weight) * (not series.exact_sky)
    weight = ratio(1.0, noise + lasting)
    share = ratio(weight, weight.sum(axis=0))
    mean = np.sum(share * level, axis=0)
    known = (share.sum(axis=0) > 0) & (sums.votes <= 0) & (mean != 0)
    power = np.where(known, squared_modulus(mean), np.nan)
    expected = ratio(1.0, weight.sum(axis=0)) / power

    gradient = ratio(sums.gradient, sums.gradient_weight[..., None])
    say = ratio(sums.gradient_weight, sums.gradient_weight.sum(axis=0))
    mean_gradient = np.einsum("sf,sfc->fc", say, gradient)
    scale = np.exp(ratio(sums.scale, sums.scale_weight))[:, None]
    gain = template.gain * mean * scale * phasors(mean_gradient @ template.ground.T)

    apart = np.where(known, level / mean - 1, 0) * _leverage(share)
    tilt = ((gradient - mean_gradient) * _leverage(say)[..., None]) @ template.ground.T
    count = np.count_nonzero(share, axis=0) * known
    variance = _variance(expected, apart, tilt, count, not series.independent)
    if not series.independent:
        unseen = max(1 - series.turn_s.max() / _TELLING_S, 0) * (count > 1)
        variance += unseen * _UNSEEN_SHARE * np.sum(share * lasting, axis=0) / power
    if known.any() and np.median(count[known]) >= _LEAST_FOR_SHAPE:
        patterns, own = apart + 1j * tilt, np.where(count < 2, variance, 0)
    else:
        own = np.sum(share**2 * noise, axis=0) / power * (sums.free_slots > sums.smooth_slots)
        along = np.sqrt(ratio(share * np.maximum(expected - own, 0) * variance, expected))
        patterns, own = along * phasors(np.array(np.pi / 4)), ratio(own * variance, expected)
    return Mean(
        np.where(known, gain, np.nan),
        variance,
        np.nan_to_num(patterns),
        np.nan_to_num(own),
        sums.last_slot,
        sums.slots,
        int(share.any(axis=(1, 2)).sum()),
        not sums.free_slots,
    )


def _gather(
    series: Series, template: Template, history: History, latest: Array, offsets: Offsets
) -> _Sums:
    sums = _Sums(int(series.stretch.max()) + 1, *template.gain.shape)
    # Where the template holds another state, it cannot say what is an outlier.
    state = complex_median(np.where(latest[:, None], history.level, np.nan))
    checked = ~np.any(abs(state - 1) > LEAST_STEP, axis=0) & ~offsets.misplaced
    for index in np.flatnonzero(latest.any(axis=1)).tolist():
        snapshot, stretch = series.read(series.slots[index]), series.stretch[index]
        aligned = align(snapshot, template.gain, template.ground)
        level = aligned.ratio / history.strength[index]
        variance = aligned.variance * history.misfit[index] / history.strength[index] ** 2
        distance = squared_modulus(level - 1) / (variance + np.nan_to_num(template.variance))
        distance /= max(history.usual_misfit, 1.0)
        if offsets.misplaced.any():
            level *= phasors(-offsets.phase(series.frequency_hz, index))
        known = np.isfinite(level) & latest[index]
        weight = 1 / (variance * (1 + (checked * distance / _OUTLIER_SIGMA**2) ** 2) ** 2)
        weight, rows = np.where(known, weight, 0), known.any(axis=1)
        sums.weight[stretch] += weight
        sums.root_weight[stretch] += weight * np.sqrt(np.where(known, variance, 0))
        sums.level[stretch] += np.where(known, weight * level, 0)
        row_weight = weight.sum(axis=1)
        say = row_weight / (
            1 + row_weight * history.tilt_variance[index] * series.neighbours[index]
        )
        say *= history.tilt_say[index]
        sums.gradient[stretch] += say[:, None] * aligned.gradient
        sums.gradient_weight[stretch] += say
        sums.scale += row_weight * np.nan_to_num(
            np.log(abs(aligned.factor) * history.strength[index] ** 0.5)
        )
        sums.scale_weight += row_weight
        sums.slots += rows
        sums.last_slot[rows] = index
        sums.smooth_slots += snapshot.smooth
        sums.free_slots += not snapshot.smooth
        if history.judged[index]:
            sums.votes += np.where(known, -1, 1) * (rows[:, None] & latest[index])
        else:
            sums.weak_weight[stretch] += weight
    return sums


def _leverage(share: Array) -> Array:
    """Turns a stretch's distance from a mean that it has this share in into the mean's error."""
    return ratio(share, np.sqrt(np.maximum(1 - share, 0)))


def _variance(expected: Array, apart: Array, tilt: Array, count: Array, lasting: bool) -> Array:
    """The expected variance, scaled to the disagreement that (stretch, ...) errors show."""
    freedom = np.maximum(count - 1, 0)
    shown = np.nan_to_num(squared_modulus(apart).sum(axis=0) / expected)
    # A few restless antennas must not widen the others' errors, so the median speaks for all.
    of_subband = np.nan_to_num(median(np.where(freedom > 0, shown, np.nan), axis=1))
    # Subbands share their errors, so they add no evidence on an antenna's own.
    own = ratio(np.sum(freedom * ratio(shown, of_subband), axis=0), freedom.sum(axis=0))
    evidence = freedom.max(axis=0)
    own = (evidence * own + _POOLED_SAY) / (evidence + _POOLED_SAY)
    measured = expected * of_subband * own + np.sum(tilt**2, axis=0)
    if lasting and len(apart) >= _LEAST_FOR_SLOW:
        # Errors that outlast a stretch average out less. The slowest wave over the day shows it.
        wave = np.cos(np.pi * (np.arange(len(apart)) + 0.5) / len(apart))
        slow = np.nansum(squared_modulus(np.tensordot(wave, apart, 1)) / expected)
        if_fleeting = np.nansum(np.tensordot(wave**2, squared_modulus(apart), 1) / expected)
        measured *= max(float(ratio(slow, if_fleeting)), 1.0)
    return np.asarray((freedom * measured + _STATED_SAY * expected) / (freedom + _STATED_SAY))
