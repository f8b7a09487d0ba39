"""A sky of point sources, whose covariance has low rank.

The data then enter only through their product with the sources' steering vectors. Arrays are
(row, component, antenna) unless they say otherwise.
"""

from dataclasses import dataclass

import numpy as np

from paracal_agent.covariances import Whitened
from paracal_agent.sky.derivatives import Beams, PointDerivatives
from paracal_agent.sky.model import Points
from paracal_common.arrays import Array
from paracal_common.model.signal_model import squared_modulus

# This many entries are worked on at a time, so that they stay in the processor's cache.
_CACHED_ENTRIES = 2**18


@dataclass(frozen=True)
class PointPass:
    beams: Beams

    def numerator(self) -> Array:
        return self._over_sources(self.beams.data).conj()

    def denominator(self) -> Array:
        result: Array = np.maximum(self._over_sources(self.beams.model).real, 0)
        return result

    def self_noise(self) -> Array:
        return self.beams.self_noise()

    def scaled(self, factor: Array) -> "PointPass":
        return PointPass(self.beams.scaled(factor))

    def derivatives(self, parameters: Array, sampled_baselines: int) -> PointDerivatives:
        return PointDerivatives(self.beams, parameters, sampled_baselines)

    def _over_sources(self, beams: Array) -> Array:
        terms, power = self.beams.points.steering * beams, self.beams.power
        summed: Array = (power[:, None, :] @ terms.view(power.dtype)).view(terms.dtype)
        return summed[:, 0]


@dataclass(frozen=True)
class PointSky:
    points: Points

    def covariance(self, rows: Array, without: int | None = None) -> Array:
        sky = self.points.apparent
        return self.points.covariance(rows, sky.power[rows] * (sky.owner != without))

    def covariance_row(self, antenna: Array) -> Array:
        steering = self.points.steering
        toward = steering[np.arange(len(antenna)), :, antenna] * self.points.apparent.power
        result: Array = np.einsum("jc,jcp->jp", toward, steering.conj())
        return result

    def diagonal(self) -> Array:
        total: Array = self.points.apparent.power.sum(axis=1)
        return total

    def take_pass(self, data: Whitened, gain: Array) -> PointPass:
        steering = self.points.steering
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
        return PointPass(Beams(self.points, power, gain, data_beams, model_beams, data.weight))


def _prefetch(matrix: Array) -> None:
    """Read in order, which is faster from main memory than the strides of a matrix product."""
    parts = matrix.view(matrix.real.dtype).ravel()
    np.dot(parts, parts)
