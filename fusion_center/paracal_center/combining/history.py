"""Each input's course through the day against the template, in a few numbers for each slot."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from paracal_center.combining.alignment import MEDIAN_OVER_MEAN, align
from paracal_center.combining.snapshots import Series
from paracal_center.combining.template import Template, complex_median
from paracal_common.arrays import Array
from paracal_common.medians import median
from paracal_common.model.signal_model import ratio, squared_modulus

# The band is cut into this many pieces: enough to tell a delay from a phase.
_PIECES = 4
# A slot is unlike the rest if its typical gain is off by this share, and by this many errors.
_UNLIKE = 0.5
_UNLIKE_SIGMA = 2.0
# A weak slot's own strength is divided out once it is known to this share.
_STRENGTH_KNOWN = 0.2
# A weak slot shows no sky if it is surely under this share of the others' strength.
_LEAST_STRENGTH = 0.25
_SURELY_SIGMA = 3.0
# A slot's say in the mean gradient is halved when its own is this many times the usual.
_HALF_SAY_TILT = 3.0
# Slots that agree far better than their errors say still get this share of the stated variance.
_LEAST_VARIANCE_SHARE = 0.1


@dataclass(frozen=True)
class History:
    """Arrays are (slot,) unless they say otherwise."""

    level: Array
    """(slot, piece, antenna): the mean gain over the template's; NaN where there is none."""
    variance: Array
    """Of `level`, as the slots' scatter shows it."""
    piece_hz: Array
    """(piece,)."""
    present: Array
    """(slot, antenna) bool."""
    judged: Array
    """Solved alone, so that its flags are its own."""
    agrees: Array
    """Like the template in most of its gains."""
    misfit: Array
    """A factor on the slot's variances, if it scatters more than they say, beside the others."""
    usual_misfit: float
    """How far a typical slot's gains lie from the template, squared, in stated errors."""
    strength: Array
    """What a weak slot's gains must be divided by."""
    tilt_say: Array
    """From 0 to 1: how ordinary its gradient is."""
    tilt_variance: Array
    """Of the phase that the slot's gradient gives a typical antenna, beyond noise."""
    delay_s: Array
    """(slot, antenna)."""
    noise_share: float
    """The part of the stated variance that differs between neighbouring slots."""
    fleeting_share: float
    """The part of `variance` that does."""
    faults: tuple[str, ...]
    """(antenna,): the commonest reason for which slots flagged it."""


def trace(series: Series, template: Template) -> History:
    count, antennas = len(series.slots), len(series.antenna_enu_m)
    pieces = _pieces(template)
    level = np.full((count, len(pieces), antennas), np.nan, np.complex64)
    stated, delay_s = np.full(level.shape, np.nan, "f4"), np.full((count, antennas), np.nan, "f4")
    apart, chi_square, tilt, tilt_noise, strength, strength_sigma = np.full((6, count), np.nan)
    present, judged = np.zeros((count, antennas), bool), np.zeros(count, bool)
    faults: list[Counter[str]] = [Counter() for _ in range(antennas)]
    for index, slot in enumerate(series.slots):
        snapshot = series.read(slot)
        aligned = align(snapshot, template.gain, template.ground)
        known = np.isfinite(aligned.ratio) & template.measured[:, None]
        present[index], judged[index] = np.isfinite(snapshot.gain).any(0), snapshot.start is None
        for antenna, fault in enumerate(snapshot.faults):
            if fault:
                faults[antenna][fault] += 1
        if not known.any():
            continue
        weight = np.where(known, 1 / aligned.variance, 0)
        total, rows = pieces @ weight, pieces @ known
        level[index] = pieces @ np.where(known, weight * aligned.ratio, 0) / total
        stated[index] = np.where(rows > 0, (rows if snapshot.smooth else 1) / total, np.nan)
        strength[index], strength_sigma[index] = aligned.strength, aligned.strength_sigma
        squared = squared_modulus(aligned.ratio - aligned.strength)[known]
        variance = aligned.variance + judged[index] * np.nan_to_num(template.variance)
        apart[index] = np.sqrt(np.median(squared))
        chi_square[index] = np.median(squared / variance[known]) / MEDIAN_OVER_MEAN
        solved = known.any(axis=1)
        tilt[index] = np.mean(np.sum(aligned.gradient[solved] ** 2, axis=1))
        tilt_noise[index] = np.mean(1 / np.sum(1 / variance, axis=1, where=known)[solved])
        delay_s[index] = snapshot.delay_s

    agrees = np.isfinite(apart) & ~((apart > _UNLIKE * strength) & (chi_square > _UNLIKE_SIGMA**2))
    strength, seen = _strengths(strength, strength_sigma, ~judged & agrees)
    agrees &= seen
    level /= strength[:, None, None]
    stated /= strength[:, None, None] ** 2
    level[~agrees] = np.nan
    usual_misfit = max(_typical(chi_square[agrees & judged], 1.0), _LEAST_VARIANCE_SHARE)
    usual_tilt = _typical(tilt[agrees & judged], 0.0) + np.finfo(np.float32).eps
    scatter, noise = _scatter(level, stated), _noise(series, level, stated)
    return History(
        level=level,
        variance=stated * scatter,
        piece_hz=ratio(pieces @ series.frequency_hz, pieces.sum(axis=1)),
        present=present,
        judged=judged,
        agrees=agrees,
        misfit=np.fmax(chi_square / np.where(judged, usual_misfit, 1), 1),
        usual_misfit=usual_misfit,
        strength=strength,
        tilt_say=np.nan_to_num(1 / (1 + (judged * tilt / (_HALF_SAY_TILT**2 * usual_tilt)) ** 2)),
        tilt_variance=_tilt_variance(tilt - tilt_noise, stated, agrees & judged),
        delay_s=delay_s,
        noise_share=min(noise, 1.0),
        fleeting_share=min(noise / _typical(scatter, 1.0), 1.0),
        faults=tuple(max(counts, key=counts.__getitem__, default="") for counts in faults),
    )


def _pieces(template: Template) -> Array:
    """(piece, subband): 1 where the subband belongs to the piece."""
    rows = np.flatnonzero(template.measured)
    parts = np.array_split(rows, max(min(_PIECES, len(rows)), 1))
    return np.array([np.isin(np.arange(len(template.measured)), part) for part in parts], float)


def _typical(values: Array, otherwise: float) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else otherwise


def _strengths(strength: Array, sigma: Array, weak: Array) -> tuple[Array, Array]:
    """What to divide each slot by, and whether it shows the sky at all."""
    if not weak.any():
        return np.ones(len(weak)), np.ones(len(weak), bool)
    usual = float(np.median(strength[weak]))
    error = float(np.median(sigma[weak]) / np.sqrt(weak.sum()))
    # Slots that are all weak are kept even so, since a poor start shows little of any sky.
    together, usual = weak.all() or usual > _SURELY_SIGMA * error, max(usual, error)
    seen = together & (strength + _SURELY_SIGMA * sigma > _LEAST_STRENGTH * usual)
    seen |= ~weak | (sigma < _STRENGTH_KNOWN * strength)
    own = np.where(sigma < _STRENGTH_KNOWN * strength, strength, usual)
    return np.where(weak & seen, own, 1.0), seen


def _tilt_variance(excess: Array, stated: Array, sound: Array) -> Array:
    """The ionosphere tilts all slots alike, and the sky model's errors tilt each in proportion to
    its stated error. Which of them leads is not known, so the variance goes halfway."""
    own = median(stated.reshape(len(stated), -1), axis=1)[:, 0]
    usual = max(_typical(excess[sound], 0.0), 0.0)
    return np.asarray(usual * np.sqrt(np.nan_to_num(own / _typical(own[sound], 1.0))))


def _scatter(level: Array, stated: Array) -> Array:
    """(slot, piece, 1): the variance that a typical antenna shows, over the stated one."""
    scatter = np.empty((*level.shape[:2], 1), np.float32)
    for piece in range(level.shape[1]):
        squared = squared_modulus(level[:, piece] - complex_median(level[:, piece]))
        scatter[:, piece] = median(squared / stated[:, piece], axis=1) / MEDIAN_OVER_MEAN
    return np.asarray(np.fmax(np.fmax(scatter, median(scatter, axis=0)), _LEAST_VARIANCE_SHARE))


def _noise(series: Series, level: Array, stated: Array) -> float:
    """The variance between neighbouring slots of one stretch, over the stated one."""
    if series.independent:
        return np.inf
    shares = [
        _typical(squared_modulus(level[at + 1] - level[at]) / (stated[at + 1] + stated[at]), np.nan)
        for at in np.flatnonzero(np.diff(series.stretch) == 0)
    ]
    return _typical(np.array(shares), 0.0) / MEDIAN_OVER_MEAN
