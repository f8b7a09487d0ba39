"""One smooth model over all the subbands that any slot has: a delay and a polynomial.

A term is kept if it holds more than its errors would give it. What the model leaves out of an
antenna is kept in so far as it stands above the errors, so a cable's ripple survives.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from paracal_center.combining.averaging import Mean
from paracal_center.gain_models.delay_search import alias_period_s, search_delays
from paracal_common.arrays import Array
from paracal_common.limits import MAX_TERMS
from paracal_common.model.signal_model import phasors, ratio, squared_modulus

LEAST_SUBBANDS = 4
"""Some delay fits fewer subbands than this, whatever their gains."""
# Mallows's rule: a term pays if it holds twice its errors' energy.
_TERM_PRICE = 2.0
# Relative to a unit diagonal, this keeps an antenna with few subbands solvable.
_RIDGE = 1e-9
# A gap is filled only for antennas whose gains stay within this share of the model.
_MOST_MISFIT = 0.15


@dataclass(frozen=True)
class Smoothed:
    gain: Array
    """(subband, antenna)."""
    variance: Array
    """Relative."""
    delay_s: Array
    """(antenna,), about their median; NaN if the subbands cannot tell."""


def smooth(mean: Mean, frequency_hz: Array, measured: Array) -> Smoothed:
    """`measured` is (subband,). Subbands between measured ones get gains even if they had none."""
    known = np.isfinite(mean.gain) & measured[:, None]
    rows = np.flatnonzero(known.any(axis=1))
    if len(rows) < LEAST_SUBBANDS:
        return Smoothed(mean.gain, mean.variance, np.full(known.shape[1], np.nan))
    weight = np.where(known, 1 / mean.variance, 0)
    rough, delay_s = delay_model(mean.gain, weight, frequency_hz)
    low, high = frequency_hz[rows[[0, -1]]]
    place = np.clip((2 * frequency_hz - low - high) / (high - low), -1, 1)
    basis = _orthonormal(place, weight, min(MAX_TERMS, len(rows) // 2))

    rest = np.log(mean.gain / rough)
    model = np.zeros(rest.shape, complex)
    for _ in range(2):
        common = _over_antennas(rest - model, np.where(np.isnan(rest), 0, 1 / mean.variance))
        target = np.nan_to_num(rest - common)
        size = _project(target.real, mean.patterns.real, mean.noise / 2, weight, basis, 1)
        phase = _project(target.imag, mean.patterns.imag, mean.noise / 2, weight, basis, 2)
        model = size.values + 1j * phase.values

    # The James-Stein estimate of what the model leaves out.
    left, lost = np.where(np.isnan(rest), 0, target - model), size.lost + phase.lost
    energy = np.sum(weight * squared_modulus(left), axis=0)
    keep = np.clip(1 - ratio(_TERM_PRICE * np.sum(weight * lost, axis=0), energy), 0, 1)
    kept = size.kept + phase.kept
    narrowing = ratio(np.sum(weight * kept, axis=0), np.sum(weight * (kept + lost), axis=0))
    stated = ratio(np.sum(known, axis=0), np.sum(weight * (kept + lost), axis=0))
    # The patterns give the errors' shape along the band, and the mean's variance their size.
    level = _over_antennas(kept * stated / narrowing, weight.any(axis=0) + 0 * weight)
    usual = ratio(known.sum(axis=0), np.sum(weight * level, axis=0))
    typical = np.median(narrowing[known.any(axis=0)])
    variance = typical * level * usual + keep * (1 - typical) * np.nan_to_num(mean.variance)

    inside = (frequency_hz >= low) & (frequency_hz <= high)
    empty = inside & np.isnan(mean.gain).all(axis=1)
    slope = -2 * np.pi * frequency_hz
    # A delay that is only known but for an alias must not be carried to other frequencies.
    certain = alias_period_s(slope[rows]) is None
    empty &= certain or alias_period_s(slope[inside]) is not None
    misfit = ratio(keep**2 * energy, weight.sum(axis=0))
    fill = empty[:, None] & (misfit < _MOST_MISFIT**2) & (known.sum(axis=0) >= LEAST_SUBBANDS)
    common[empty, 0] = np.interp(frequency_hz[empty], frequency_hz[rows], common[rows, 0].real)
    gain = rough * np.exp(common + model + keep * left)
    chosen = fill | (inside[:, None] & np.isfinite(mean.gain))
    chosen &= known.sum(axis=0) >= LEAST_SUBBANDS
    lever = np.where(known.any(axis=1), slope - slope[rows].mean(), 0)
    delay_s = delay_s + lever @ phase.values / (lever @ lever)
    return Smoothed(
        np.where(chosen, gain, mean.gain),
        np.where(chosen, variance + fill * misfit, mean.variance),
        np.where(certain & (known.sum(axis=0) >= LEAST_SUBBANDS), delay_s, np.nan),
    )


def delay_model(gain: Array, weight: Array, frequency_hz: Array) -> tuple[Array, Array]:
    """The nearest gains that are a subband's factor times an antenna's constant and delay."""
    gain = np.where(weight > 0, gain, 0)
    size = np.sqrt(_over_antennas(squared_modulus(gain), weight))
    unit = ratio(gain, np.abs(gain))
    slope = -2 * np.pi * (frequency_hz - frequency_hz[weight.any(axis=1)].mean())
    delay_s, common = search_delays(unit, weight, slope)
    turn = phasors(np.outer(slope, delay_s)) * common[:, None]
    phase = np.angle(np.sum(weight * unit * turn.conj(), axis=0))
    amplitude = ratio(np.sum(weight * ratio(abs(gain), size), axis=0), weight.sum(axis=0))
    rows = weight.any(axis=1)
    size = np.interp(frequency_hz, frequency_hz[rows], size[rows, 0])[:, None]
    return size * turn * np.where(amplitude > 0, amplitude, 1) * phasors(phase), delay_s


def _over_antennas(values: Array, weight: Array) -> Array:
    total = np.sum(np.where(weight > 0, weight * values, 0), axis=1, keepdims=True)
    return ratio(total, weight.sum(axis=1, keepdims=True))


def _orthonormal(place: Array, weight: Array, terms: int) -> Array:
    """(antenna, subband, term): polynomials of rising degree, under each antenna's weights."""
    legendre = np.polynomial.legendre.legvander(place, terms - 1)
    normal = (weight.T[:, None] * legendre.T) @ legendre
    normal += np.eye(terms) * _RIDGE * np.where(normal[:, :1, :1] > 0, normal[:, :1, :1], 1)
    return np.asarray(legendre @ np.linalg.inv(np.linalg.cholesky(normal)).transpose(0, 2, 1))


class _Projection(NamedTuple):
    """Each is (subband, antenna)."""

    values: Array
    kept: Array
    """The variance that stays in `values`."""
    lost: Array
    """The variance that the projection removes."""


def _project(
    values: Array, patterns: Array, noise: Array, weight: Array, basis: Array, least_terms: int
) -> _Projection:
    analysis = basis * weight.T[..., None]
    terms = np.einsum("afk,fa->ak", analysis, values)
    of_patterns = patterns.transpose(2, 0, 1) @ analysis
    of_noise = np.einsum("afk,fa->ak", analysis**2, noise)
    worth = terms**2 - _TERM_PRICE * (np.sum(of_patterns**2, axis=1) + of_noise)
    # The median antenna decides, because one that is out of the ordinary keeps its own.
    worth = np.cumsum(np.mean(_clipped(worth[weight.any(axis=0)]), axis=0))
    count = least_terms + int(np.argmax(worth[least_terms - 1 :]))
    basis = basis[..., :count]
    along = (of_patterns[..., :count] @ basis.transpose(0, 2, 1)).transpose(1, 2, 0)
    from_noise = np.einsum("afk,ak->fa", basis**2, of_noise[:, :count])
    return _Projection(
        np.einsum("afk,ak->fa", basis, terms[:, :count]),
        np.sum(along**2, axis=0) + from_noise,
        np.sum((patterns - along) ** 2, axis=0) + np.maximum(noise - from_noise, 0),
    )


def _clipped(worth: Array) -> Array:
    return np.asarray(np.minimum(worth, np.quantile(worth, 0.95, axis=0)))
