"""Interferers: sources that reach every antenna with an amplitude and a phase of their own.

A transmitter's wave grazes the ground and the other antennas, so no direction describes it well.
But whatever its path, it adds u uᴴ to a row's covariance. Such vectors u are fitted freely.
Matrices are (row, antenna, antenna), and sets of vectors (row, interferer, antenna).
"""

import numpy as np

from paracal_common.arrays import Array
from paracal_common.model.noise import INTERFERER_PRICE
from paracal_common.model.signal_model import ratio, squared_modulus

MOST_INTERFERERS = 3
"""In one row. With more, a free fit could stand in for the sky itself."""
# An interferer holds at least this share of the residual's energy. Noise puts 4/antennas of it
# along one vector, and the share must also be this many times that.
_LEAST_SHARE = 1 - float(np.exp(-INTERFERER_PRICE))
_NOISE_MARGIN = 2.5
# Nor is it worth fitting with under this share of the steady sky's energy. On an array of a few
# wavelengths, the map's own errors would otherwise pass for interferers.
_LEAST_OF_SKY = 0.02
# A vector that lies on fewer antennas than this is a fault of theirs.
_FEWEST_ANTENNAS = 4
# A transmitter reaches all antennas, if unevenly: as if it were on this share of them or more.
_WIDESPREAD = 0.3
# Wrong gains take as much from a covariance as they add. An interferer adds this many times more.
_LEAST_SURPLUS = 2.0
# A vector that overlaps a modelled source by this much is an error of that source.
_MOST_OVERLAP = 0.5
# Steps that find a dominant vector's direction, and steps that then allow for the weights.
_POWER_STEPS = 6
_WEIGHTED_STEPS = 4
# Several vectors are each fitted this often in turn.
_SWEEPS = 2
# Half of a semicircle lies within this share of its radius.
_SEMICIRCLE_MEDIAN = 0.404


def brightest_sources(data: Array, weight: Array, count: int) -> Array:
    """The first `count` vectors are the weighted data's best, and the others zero."""
    residual, found = data.copy(), _none(data)
    for index in range(count):
        found[:, index] = _dominant(residual, weight)[0]
        residual -= weight * covariance_of(found[:, index, None])
    return found


def fit_interferers(
    residual: Array, weight: Array, responses: Array, sky_energy: Array, known: Array
) -> Array:
    """The vectors, zero for those that are not there, from weighted residuals.

    `responses` is (row, component, antenna), for the modelled points. The (row,) number that are
    `known` from the last fit need less evidence, or a fit could take one up and drop it in turn.
    """
    found, rows = _none(residual), np.arange(len(residual))
    least_share = np.maximum(_LEAST_SHARE, ratio(_NOISE_MARGIN * 4, weight.any(axis=2).sum(axis=1)))
    left = ratio(squared_modulus(residual), weight).sum(axis=(1, 2))
    for index in range(MOST_INTERFERERS):
        vector, energy = _dominant(residual, weight)
        least = np.maximum(least_share[rows] * left, _LEAST_OF_SKY * sky_energy[rows])
        power, new = squared_modulus(vector), index >= known[rows]
        overlap = squared_modulus(np.vecdot(responses[rows], vector[:, None]))
        norms = np.vecdot(responses[rows], responses[rows]).real * power.sum(axis=1, keepdims=True)
        keep = (energy > least / np.where(new, 1, 2)) & np.all(
            overlap <= _MOST_OVERLAP * norms, axis=1
        )
        keep &= ~new | (power.sum(axis=1) ** 2 > _FEWEST_ANTENNAS * np.vecdot(power, power))
        if not keep.any():
            break
        vector, energy, weight, left = (
            vector[keep],
            energy[keep],
            weight[keep],
            (left - energy)[keep],
        )
        residual, rows, new = (
            residual[keep] - weight * covariance_of(vector[:, None]),
            rows[keep],
            new[keep],
        )
        keep = ~new
        if new.any():
            keep |= energy > _LEAST_SURPLUS * _dominant(-residual, weight)[1]
        found[rows[keep], index] = vector[keep]
        residual, weight, rows, left = residual[keep], weight[keep], rows[keep], left[keep]
    return found


def left_by_free_sources(data: Array, weight: Array, count: Array) -> Array:
    """(row,): the energy of weighted data, less each row's best `count` free vectors."""
    residual, vectors = data.copy(), np.zeros((count.max(), *data.shape[:2]), data.dtype)
    for sweep in range(_SWEEPS):
        for index, vector in enumerate(vectors):
            if sweep:
                residual += weight * covariance_of(vector[:, None])
            vector[:] = (
                _dominant(residual, weight, vector if sweep else None)[0] * (index < count)[:, None]
            )
            residual -= weight * covariance_of(vector[:, None])
    return np.asarray(ratio(squared_modulus(residual), weight).sum(axis=(1, 2)))


def _none(matrices: Array) -> Array:
    return np.zeros((len(matrices), MOST_INTERFERERS, matrices.shape[1]), matrices.dtype)


def widespread(vectors: Array) -> Array:
    """(..., interferer, antenna), with zeros for those that lie on a few antennas."""
    power = squared_modulus(vectors)
    reached = ratio(power.sum(axis=-1) ** 2, np.vecdot(power, power))
    result: Array = vectors * (reached > _WIDESPREAD * vectors.shape[-1])[..., None]
    return result


def covariance_of(vectors: Array) -> Array:
    """(..., antenna, antenna) from (..., interferer, antenna)."""
    result: Array = vectors.mT @ vectors.conj()
    return result


def _dominant(residual: Array, weight: Array, start: Array | None = None) -> tuple[Array, Array]:
    """The (row, antenna) u that best fits each residual, and the (row,) energy that it takes up."""

    def times(matrices: Array, vectors: Array) -> Array:
        return np.asarray((matrices @ vectors.astype(matrices.dtype)[..., None])[..., 0])

    vector = start
    if vector is None:
        vector = residual[
            np.arange(len(residual)), :, np.vecdot(residual, residual).real.argmax(axis=1)
        ]
        for _ in range(_POWER_STEPS):
            vector = times(residual, ratio(vector, np.linalg.norm(vector, axis=1, keepdims=True)))
    for step in range(_WEIGHTED_STEPS + 1):
        vector = ratio(vector, np.linalg.norm(vector, axis=1, keepdims=True))
        toward, curvature = times(residual, vector), times(weight, squared_modulus(vector))
        if step < _WEIGHTED_STEPS:
            vector = ratio(toward, curvature)
    overlap = np.maximum(np.vecdot(vector, toward).real, 0)
    power = ratio(overlap, np.vecdot(squared_modulus(vector), curvature))
    return (vector * np.sqrt(power)[:, None]).astype(residual.dtype), overlap * power


def bulk_variance(residual: Array, weight: Array) -> float:
    """The variance of a weighted residual's entries, less whatever has low rank.

    The eigenvalues of noise fill a semicircle, whose radius their median size gives.
    """
    live = weight.any(axis=1)
    if live.sum() < 2:
        return 0.0
    whitened = ratio(residual, np.sqrt(weight))[live][:, live]
    radius = np.median(np.abs(np.linalg.eigvalsh(whitened))) / _SEMICIRCLE_MEDIAN
    return float(radius**2 / 4 / (np.count_nonzero(weight) / live.sum()))
