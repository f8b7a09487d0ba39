"""A sky of point sources, whose covariance has low rank.

The data then enter only through their product with the sources' steering vectors. Arrays are
(row, component, antenna) unless they say otherwise.
"""

import numpy as np

from paracal_agent.covariances import Covariances
from paracal_agent.kernels import kernels
from paracal_agent.sky.derivatives import Beams, PointDerivatives
from paracal_agent.sky.model import Energies, Geometry, Interferers, Points
from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.model.signal_model import Sources, ratio

# Weights within this of the noise estimate lose no accuracy, and are not worth a pass to redo.
_WEIGHT_SLACK = 0.02
# A source that dominates an antenna's power leaves its noise estimate unreliable as a weight.
_LEAST_NOISE_SHARE = 0.2


@bundle
class PointPass:
    beams: Beams
    energies: Energies

    def numerator(self) -> Array:
        return self._over_sources(self.beams.data).conj()

    def denominator(self) -> Array:
        result: Array = np.maximum(self._over_sources(self.beams.model).real, 0)
        return result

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
        self.data_changed()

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
            self.data_changed()
        return bool(stale.any())

    def weights(self, rows: Array) -> Array:
        return self._data.weights(rows)

    def residual(
        self, rows: Array, gain: Array, keep: int | None = None, less: Interferers = "all"
    ) -> Array:
        data, sky = self._data.load(), self.points.apparent
        half, responses = data.half[rows], self.points.steering[rows] * gain[:, None, :]
        kernels.add_points(half, responses, -sky.power[rows] * (sky.owner != keep))
        return np.asarray(half if data.weight is None else half * data.weight[rows, :, None])

    def start_afresh(self, brightest_are_interferers: int | None) -> None:
        """Nothing is kept from one pass to the next."""

    def allow_interferers(self) -> None:
        """An exact sky has none."""

    def data_changed(self) -> None:
        self._energies = Energies(self._data.row_energy, self._data.row_entries)

    def end_step(self) -> None:
        pass

    def release(self) -> None:
        """Nor any memory."""

    def covariance(self, rows: Array) -> Array:
        return self.points.covariance(rows, self.points.apparent.power[rows])

    def diagonal(self) -> Array:
        total: Array = self.points.apparent.power.sum(axis=1)
        return total

    def take_pass(self, gain: Array) -> PointPass:
        data, steering = self._data.load(), self.points.steering
        gain = gain.astype(steering.dtype, copy=False)
        power = self.points.apparent.power.astype(steering.real.dtype)
        conjugate = steering.conj()
        responses = conjugate * gain.conj()[:, None, :]
        weighted = responses * gain[:, None, :]
        data_beams = kernels.multiply(data.half, data.weight, responses)
        if data.weight is None:
            model_beams = (weighted @ steering.mT * power[:, None, :]) @ conjugate
            weighted.view(power.dtype)[...] *= power.sum(axis=1)[:, None, None]
            model_beams -= weighted  # The diagonal holds the noise, so it is left out.
        else:  # Weights break the low rank.
            model = np.zeros_like(data.half)
            kernels.add_points(model, steering, power)
            model_beams = kernels.multiply(model, data.weight, weighted)
        beams = Beams(self.points, power, gain, data_beams, model_beams, data.weight)
        return PointPass(beams, self._energies)

    def leading_gain(self, seed: Array, iterations: int) -> tuple[Array, int]:
        return self.take_pass(seed).numerator(), iterations

    def relaxed(self, old: Array, new: Array, weight: Array) -> Array:
        """Each further update would cost a whole pass."""
        return new
