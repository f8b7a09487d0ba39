"""Interferers: sources that reach every antenna with an amplitude and a phase of their own.

A transmitter's wave grazes the ground and the other antennas, so no direction describes it well.
But whatever its path, it adds u uᴴ to a row's covariance. Such vectors u are fitted freely.
Sets of vectors are (row, interferer, antenna).
"""

from dataclasses import replace

import numpy as np

from paracal_agent.kernels import kernels
from paracal_agent.kernels.halves import Scene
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


def brightest(scene: Scene, count: int) -> Array:
    """The `count` vectors that fit the data best, with no sky beside them."""
    return _free_sources(scene, np.full(len(scene.live), count), 1)


def left_by_free_sources(scene: Scene, count: Array) -> Array:
    """(row,): the energy of the weighted data, less each row's best `count` free vectors."""
    found = _free_sources(scene, count, _SWEEPS)
    return np.asarray(_left(scene, 0 * scene.live, found)[1].sum(axis=1))


def fit(scene: Scene, gain: Array, responses: Array, sky_energy: Array) -> Array:
    """The vectors in the residual at these gains; zero in the rows that have fewer than others.

    `responses` is (row, component, antenna), for the modelled points. As many as the scene holds
    already need less evidence, or a fit could take one up and drop it in turn.
    """
    found, known = scene.foreign[:, :0], scene.foreign.any(axis=2).sum(axis=1)
    planes, energies = _left(scene, gain, found)
    by_noise = ratio(_NOISE_MARGIN * 4, np.count_nonzero(energies, axis=1))
    going, norms = np.ones(len(gain), bool), np.vecdot(responses, responses).real
    for index in range(MOST_INTERFERERS):
        vector, energy = _dominant(planes, energies)
        least = np.maximum(_LEAST_SHARE, by_noise) * energies.sum(axis=1)
        power, new = squared_modulus(vector), index >= known
        going &= energy > np.maximum(least, _LEAST_OF_SKY * sky_energy) / np.where(new, 1, 2)
        overlap = squared_modulus(np.vecdot(responses, vector[:, None]))
        going &= np.all(overlap <= _MOST_OVERLAP * norms * power.sum(axis=1)[:, None], axis=1)
        going &= ~new | (power.sum(axis=1) ** 2 > _FEWEST_ANTENNAS * np.vecdot(power, power))
        if not going.any():
            break
        found = np.hstack([found, (vector * going[:, None])[:, None]])
        planes, energies = _left(scene, gain, found)
        if np.any(going & new):
            going &= ~new | (energy > _LEAST_SURPLUS * _dominant(planes, energies, sign=-1)[1])
            found[~going, index] = 0
    return found


def squared_change(old: Array, new: Array) -> Array:
    """(row,): the mean squared change of the entries that two sets of vectors add."""
    old, new = old.astype(complex), new.astype(complex)

    def overlap(first: Array, second: Array) -> Array:
        return np.asarray(squared_modulus(first.conj() @ second.mT).sum(axis=(1, 2)))

    change = overlap(old, old) + overlap(new, new) - 2 * overlap(old, new)
    return np.asarray(abs(change) / old.shape[2] ** 2)


def widespread(vectors: Array) -> Array:
    """(..., interferer, antenna), with zeros for those that lie on a few antennas."""
    power = squared_modulus(vectors)
    reached = ratio(power.sum(axis=-1) ** 2, np.vecdot(power, power))
    result: Array = vectors * (reached > _WIDESPREAD * vectors.shape[-1])[..., None]
    return result


def _left(scene: Scene, gain: Array, found: Array) -> tuple[Array, Array]:
    return kernels.leftover(replace(scene, foreign=found), gain, None)[:2]


def _free_sources(scene: Scene, count: Array, sweeps: int) -> Array:
    rows, antennas = scene.live.shape
    found = np.zeros((rows, count.max(), antennas), np.result_type(scene.data.dtype, np.complex64))
    for sweep, index in np.ndindex(sweeps, found.shape[1]):
        start, found[:, index] = found[:, index].copy() if sweep else None, 0
        vector, _ = _dominant(*_left(scene, 0 * scene.live, found), start)
        found[:, index] = vector * (index < count)[:, None]
    return found


def _dominant(
    planes: Array, energies: Array, start: Array | None = None, sign: int = 1
) -> tuple[Array, Array]:
    """The (row, antenna) u that best fits `sign` times each residual, and its energy."""
    power_steps = 0
    if start is None:  # The first step then gives the column of the antenna with the most energy.
        start = np.arange(energies.shape[1]) == energies.argmax(axis=1, keepdims=True)
        power_steps = _POWER_STEPS + 1
    vector, toward, curvature = kernels.rank_one(planes, start, power_steps, _WEIGHTED_STEPS)
    overlap = np.maximum(sign * np.vecdot(vector, toward).real, 0)
    power = ratio(overlap, np.vecdot(squared_modulus(vector), curvature))
    return (vector * np.sqrt(power)[:, None]).astype(vector.dtype), overlap * power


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
