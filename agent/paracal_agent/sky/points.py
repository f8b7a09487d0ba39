"""A sky of point sources, whose covariance has low rank.

The data then enter only through their product with the sources' steering vectors. Arrays are
(row, component, antenna) unless they say otherwise.
"""

from dataclasses import dataclass

import numpy as np

from paracal_agent.covariances import Covariances, Whitened
from paracal_agent.sky.derivatives import Beams, PointDerivatives
from paracal_agent.sky.model import Energies, Geometry, Interferers, Points
from paracal_common.arrays import Array
from paracal_common.model.signal_model import Sources, ratio, squared_modulus

# This many entries are worked on at a time, so that they stay in the processor's cache.
_CACHED_ENTRIES = 2**18
# Weights within this of the noise estimate lose no accuracy, and are not worth a pass to redo.
_WEIGHT_SLACK = 0.02
# A source that dominates an antenna's power leaves its noise estimate unreliable as a weight.
_LEAST_NOISE_SHARE = 0.2


@dataclass(frozen=True)
class PointPass:
    beams: Beams
    energies: Energies

    def numerator(self) -> Array:
        return self._over_sources(self.beams.data).conj()

    def denominator(self) -> Array:
        result: Array = np.maximum(self._over_sources(self.beams.model).real, 0)
        return result

    def self_noise(self) -> Array:
        return self.beams.self_noise()

    def scaled(self, factor: Array) -> "PointPass":
        return PointPass(self.beams.scaled(factor), self.energies)

    def derivatives(self, parameters: Array, sampled_baselines: int) -> PointDerivatives:
        return PointDerivatives(self.beams, parameters, sampled_baselines)

    def _over_sources(self, beams: Array) -> Array:
        terms, power = self.beams.points.steering * beams, self.beams.power
        summed: Array = (power[:, None, :] @ terms.view(power.dtype)).view(terms.dtype)
        return summed[:, 0]


class PointSky:
    """Entries are weighted by their antennas' noise alone, as in the paper."""

    points: Points
    """Set by `set_sources`."""

    def __init__(self, geometry: Geometry, data: Covariances) -> None:
        self._geometry, self._data = geometry, data

    def set_sources(self, sources: Sources, gain: Array) -> None:
        self.points = Points(self._geometry, sources)

    def reweight(self, gain: Array, noise: Array, used: Array) -> bool:
        data = self._data
        live = data.scale > 0
        weighting = np.maximum(noise, _LEAST_NOISE_SHARE * data.power)
        error = (weighting * data.scale**2 - 1) * live
        stale = used & (np.sum(error**2, axis=1) > _WEIGHT_SLACK**2 * live.sum(axis=1))
        if stale.any():
            data.rescale(np.where(stale[:, None], np.sqrt(ratio(1.0, weighting)), data.scale))
        return bool(stale.any())

    def weighted_data(self, rows: Array | slice, less: Interferers = "all") -> Whitened:
        data = self._data.load()
        return Whitened(data.matrix[rows], None if data.weight is None else data.weight[rows])

    def start_afresh(self, brightest_are_interferers: int | None) -> None:
        """Nothing is kept from one pass to the next."""

    def allow_interferers(self) -> None:
        """An exact sky has none."""

    def data_changed(self) -> None:
        """Nothing of the data is kept either."""

    def end_step(self) -> None:
        pass

    def release(self) -> None:
        """Nor any memory."""

    def covariance(self, rows: Array, without: int | None = None) -> Array:
        sky = self.points.apparent
        return self.points.covariance(rows, sky.power[rows] * (sky.owner != without))

    def diagonal(self) -> Array:
        total: Array = self.points.apparent.power.sum(axis=1)
        return total

    def take_pass(self, gain: Array) -> PointPass:
        data, steering = self._data.load(), self.points.steering
        gain = gain.astype(steering.dtype)
        power = self.points.apparent.power.astype(steering.real.dtype)
        conjugate = steering.conj()
        weighted = conjugate * squared_modulus(gain).astype(gain.dtype)[:, None, :]
        responses = conjugate * gain.conj()[:, None, :]
        model_beams, data_beams = np.zeros_like(steering), np.zeros_like(steering)
        count = max(1, _CACHED_ENTRIES // data.matrix[0].size)
        for rows in (slice(start, start + count) for start in range(0, len(gain), count)):
            if not gain[rows].any():
                continue
            _prefetch(data.matrix[rows])
            np.matmul(responses[rows], data.matrix[rows], out=data_beams[rows])
            if data.weight is not None:  # Weights break the low rank.
                model = self.points.covariance(rows, power[rows])
                model *= data.weight[rows]
                np.matmul(weighted[rows], model, out=model_beams[rows])
        if data.weight is None:
            gram = weighted @ steering.mT
            np.matmul(gram * power[:, None, :], conjugate, out=model_beams)
            weighted *= power.sum(axis=1)[:, None, None]
            model_beams -= weighted  # The diagonal holds the noise, so it is left out.
        beams = Beams(self.points, power, gain, data_beams, model_beams, data.weight)
        return PointPass(beams, Energies(self._data.row_energy, self._data.row_entries))


def _prefetch(matrix: Array) -> None:
    """Read in order, which is faster from main memory than the strides of a matrix product."""
    parts = matrix.view(matrix.real.dtype).ravel()
    np.dot(parts, parts)
