"""A first guess at the gains from a few slots, against which all slots are then measured.

For an input that changes, it holds one of the states: a mean of two could be zero.
"""

from dataclasses import dataclass

import numpy as np

from paracal_center.combining.alignment import common_phase, ground_positions
from paracal_center.combining.snapshots import Series
from paracal_center.fit.band import spread
from paracal_common.arrays import Array
from paracal_common.medians import median
from paracal_common.model.signal_model import phasors, ratio, squared_modulus

# The median of this many slots has under half of one slot's error.
_SAMPLE = 9
# Gains that are further apart than this many times the usual are in different states.
_SAME_STATE = 4.0
# A gain that is missing counts as this far off, which is as far as a random one.
_FAR = 1.0


@dataclass(frozen=True)
class Template:
    gain: Array
    """(subband, antenna); NaN where no slot has one."""
    variance: Array
    """Relative, and that of a typical slot."""
    ground: Array
    """(antenna, 2): the positions over which gradients are fitted."""
    measured: Array
    """(subband,) bool: by any slot."""


def make_template(series: Series) -> Template:
    layers, variance, measured = _sample(series)
    layers = _in_line(layers)
    gain = _one_state(layers)
    ground = ground_positions(series.antenna_enu_m, np.asarray(np.isfinite(gain).any(axis=0)))
    return Template(gain, median(variance, axis=0)[0], ground, measured)


def _sample(series: Series) -> tuple[Array, Array, Array]:
    """(layer, subband, antenna) gains and relative variances: each subband from a few slots."""
    rank = np.zeros((len(series.slots), len(series.frequency_hz)), np.int8)
    measured = np.zeros(len(series.frequency_hz), bool)
    for index, slot in enumerate(series.slots):
        snapshot = series.read(slot)
        present = np.isfinite(snapshot.guide).any(axis=1)
        measured |= snapshot.measured & present
        # A weak slot only repeats its start, so it comes after slots that were solved alone.
        rank[index] = present * (1 + snapshot.measured * (1 + (snapshot.start is None)))
    chosen = np.full((_SAMPLE, rank.shape[1]), -1)
    for row, ranks in enumerate(rank.T):
        best = spread(np.flatnonzero(ranks == max(ranks.max(), 1)), _SAMPLE)
        chosen[: len(best), row] = best
    chosen = chosen[: max(1, np.count_nonzero((chosen >= 0).any(axis=1)))]
    layers = np.full((*chosen.shape, len(series.antenna_enu_m)), np.nan, complex)
    variance = np.full(layers.shape, np.nan)
    for index in np.unique(chosen[chosen >= 0]).tolist():
        snapshot, (layer, rows) = series.read(series.slots[index]), np.nonzero(chosen == index)
        layers[layer, rows] = snapshot.guide[rows]
        variance[layer, rows] = snapshot.variance[rows] / squared_modulus(snapshot.guide[rows])
    return layers, variance, measured


def _in_line(layers: Array) -> Array:
    """Give all layers the common phases and scales of the one that most others resemble."""
    unit = np.nan_to_num(layers / abs(layers)).transpose(1, 0, 2)
    likeness = abs(unit @ unit.conj().transpose(0, 2, 1)).sum(axis=(0, 2))
    order = np.argsort(-likeness, kind="stable")
    anchor = layers[order[0]].copy()
    for index in order[1:]:
        turn = layers[index] / anchor
        factor = median(abs(turn), axis=1) * phasors(common_phase(turn))
        layers[index] /= np.where(np.isfinite(factor), factor, 1)
        anchor = np.where(np.isnan(anchor), layers[index], anchor)
    return layers[order]


def _one_state(layers: Array) -> Array:
    """For each antenna, the median of the layers that agree with its most central one."""
    size = median(abs(layers), axis=0)
    distance = np.empty((len(layers), *layers.shape[::2]))
    for index, layer in enumerate(layers):
        apart = abs(layers - layer) / size
        distance[index] = ratio(np.nansum(apart, axis=1), np.isfinite(apart).sum(axis=1))
        distance[index][np.isnan(apart).all(axis=1)] = np.nan
    central = np.fmin(distance, _FAR).sum(axis=1).argmin(axis=0)
    from_central = np.take_along_axis(distance, central[None, None], axis=0)[0]
    usual = median(from_central, axis=1)
    other_state = from_central > _SAME_STATE * usual + np.finfo(np.float32).eps
    agreeing = np.where(other_state[:, None], np.nan, layers)
    gain = complex_median(agreeing)
    first = np.take_along_axis(layers, np.isfinite(layers).argmax(axis=0)[None], axis=0)[0]
    return np.where(np.isfinite(gain) & (gain != 0), gain, first)


def complex_median(values: Array) -> Array:
    """Over the first axis."""
    known = np.isfinite(values)
    real, imaginary = (np.where(known, part, np.nan) for part in (values.real, values.imag))
    return np.asarray(median(real, axis=0)[0] + 1j * median(imaginary, axis=0)[0])
