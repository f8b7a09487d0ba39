"""Score and Fisher information of the point sources' parameters, at fixed gains.

In one row each component has three unknowns: its power, l and m. Local arrays order them as all
powers, all l, all m. The chain rule then gives the parameters that the band shares.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np

from paracal_agent.baselines import golden_places
from paracal_agent.kernels import kernels
from paracal_agent.kernels.halves import ring
from paracal_agent.sky.model import Points
from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.model.signal_model import (
    DIRECTION,
    GAIN,
    N_PARAMETERS,
    SHIFT,
    SLOPE,
    ratio,
    squared_modulus,
)

# A direction's height changes without bound at the horizon. This is its slope 3° above it.
_STEEPEST = 20.0
# For each parameter of a source: whether it changes a component's power, its l or its m.
_LOCAL_UNKNOWN = np.zeros(N_PARAMETERS, int)
_LOCAL_UNKNOWN[SHIFT] = _LOCAL_UNKNOWN[DIRECTION] = 1, 2


@bundle
class Beams:
    """Data and model as seen toward each component. Arrays are (row, component, antenna)."""

    points: Points
    power: Array
    """(row, component)."""
    gain: Array
    """(row, antenna), whitened."""
    data: Array
    """eᴴ R, for each component's response e = gain ⊙ steering."""
    model: Array
    """The same for the model, with the last antenna's gain left off."""
    weight: Array | None
    """(row, antenna, place), if the baselines differ in weight."""

    def scaled(self, factor: Array) -> "Beams":
        """For gains multiplied by a real (row,) factor."""
        factor = factor.astype(self.power.dtype)[:, None]
        data, model = self.data * factor[..., None], self.model * factor[..., None] ** 2
        return replace(self, gain=self.gain * factor, data=data, model=model)


def self_noise(power: Array, gain_energy: Array, antennas: int) -> Array:
    """(row,): the factor by which the sources' own noise raises a gain's variance.

    `gain_energy` is Σ |whitened gain|²: times a source's power, its ratio to the noise in a beam.
    """
    weight, beam = power**2, power * gain_energy[:, None]
    # Each source's signal meets the antenna's noise, and the other sources' signals.
    others = (beam.sum(axis=1, keepdims=True) - beam) / antennas
    return 1 + ratio(np.sum(weight * beam * (1 + others), axis=1), weight.sum(axis=1))


class SourceDerivatives(ABC):
    """The part that is the same on any sky. `gain` is (row, antenna), and whitened."""

    def __init__(
        self, points: Points, gain: Array, parameters: Array, sampled_baselines: int
    ) -> None:
        self._points, self._gain, self._sampled_baselines = points, gain, sampled_baselines
        self._power = points.apparent.power.astype(gain.real.dtype)
        self._moves = bool(np.any(_LOCAL_UNKNOWN[parameters % N_PARAMETERS]))
        """Whether any direction is unknown. If not, local arrays hold just the powers."""
        self._local, parameter, self._rates = self._chain_rule(parameters)
        self._to_parameters = (parameter[:, None] == np.arange(len(parameters))).astype(float)

    def score(self, weight: Array) -> Array:
        by_entry = self._local_score()[:, self._local] * self._rates
        result: Array = weight @ by_entry @ self._to_parameters
        return result

    def information(self, weight: Array) -> Array:
        return self._shared(self._information_of(np.flatnonzero(weight)), weight)

    def information_and_scatter(self, weight: Array, inflation: Array) -> tuple[Array, Array]:
        rows = np.flatnonzero(weight)
        local = self._information_of(rows)
        # A source's own noise widens the scatter of its score. That noise is thermal, so it
        # matters less where the residual is larger.
        by_power = 1 + np.abs(self._power * np.vecdot(self._gain, self._gain).real[:, None])[rows]
        squared = np.ones(local.shape[:2])
        squared[:, : self._of_points] = np.hstack([by_power**2, *[by_power] * 2 * self._moves])
        factors = np.sqrt(1 + (squared - 1) / inflation[rows, None])
        scatter = local * factors[:, :, None] * factors[:, None, :]
        return self._shared(local, weight), self._shared(scatter, weight)

    def _shared(self, local: Array, weight: Array) -> Array:
        """(parameter, parameter): the chain rule on both sides, summed over the weighted rows."""
        rates, weight = self._rates[weight != 0], weight[weight != 0]
        entries = local[:, self._local[:, None], self._local] * rates[:, None, :]
        summed = np.sum(entries * (rates * weight[:, None])[:, :, None], axis=0)
        result: Array = self._to_parameters.T @ summed @ self._to_parameters
        return result

    def _chain_rule(self, parameters: Array) -> tuple[Array, Array, Array]:
        """The sparse Jacobian: each entry's local unknown, parameter and (row, entry) values."""
        sky, frequency = self._points.apparent, self._points.nominal.relative_frequency
        source, column = np.divmod(parameters, N_PARAMETERS)
        rows, components = sky.power.shape
        rates = np.zeros((rows, components, N_PARAMETERS))
        rates[..., DIRECTION] = 1
        rates[..., GAIN] = sky.unit_power
        rates[..., SLOPE] = sky.power * np.log(frequency)[:, None]
        rates[..., SHIFT] = frequency[:, None, None] ** -2.0
        component, parameter = np.nonzero(sky.owner[:, None] == source)
        local = _LOCAL_UNKNOWN[column[parameter]] * components + component
        return local, parameter, rates[:, component, column[parameter]]

    @abstractmethod
    def _local_score(self) -> Array:
        """(row, local unknown)."""

    @abstractmethod
    def _local_information(self, rows: Array) -> Array:
        """(row, local unknown, local unknown)."""

    @property
    def _n_local(self) -> int:
        return self._of_points

    @property
    def _of_points(self) -> int:
        return int((3 if self._moves else 1) * self._power.shape[1])

    @cached_property
    def _waves(self) -> Array:
        return _path_gradient(self._points)

    def _information_of(self, rows: Array) -> Array:
        empty = np.zeros((0, self._n_local, self._n_local))
        return self._local_information(rows) if len(rows) else empty

    def _point_scores(self, seen: Array) -> Array:
        """From each antenna's (row, component, antenna) share of eᴴ residual e."""
        if not self._moves:
            return np.asarray(seen.real.sum(axis=2))
        positions = self._points.antenna_enu_m
        moments = seen @ np.column_stack([np.ones(len(positions)), positions]).astype(seen.dtype)
        turning = np.sum(self._waves * moments.imag[:, None, :, 1:], axis=-1)
        by_direction = -2 * self._power[:, None] * turning
        return np.hstack([moments[..., 0].real, by_direction.reshape(len(moments), -1)])

    def _responses(self, rows: Array) -> tuple[Array, Array | None]:
        """Gains times steering vectors; and if they move, their (row, 2, component, antenna) phase
        rates times the power."""
        points = self._points
        responses = points.steering[rows] * self._gain[rows, None, :]
        if not self._moves:
            return responses, None
        waves = self._waves[rows] * self._power[rows, None, :, None]
        return responses, waves.astype(points.antenna_enu_m.dtype) @ points.antenna_enu_m.T

    def _columns(self, rows: Array, places: Array, root: Array, templates: Array | None) -> Array:
        responses, rates = self._responses(rows)
        return kernels.derivatives(responses, rates, self._gain[rows], templates, places, root)


class PointDerivatives(SourceDerivatives):
    """With no `sampled_baselines` the curvature ignores the weights, which suits a few gaps."""

    def __init__(self, beams: Beams, parameters: Array, sampled_baselines: int) -> None:
        self._beams = beams
        super().__init__(beams.points, beams.gain, parameters, sampled_baselines)

    def _local_score(self) -> Array:
        beams = self._beams
        seen = beams.data - beams.model * beams.gain.conj()[:, None, :]
        seen *= beams.points.steering
        seen *= beams.gain[:, None, :]
        return self._point_scores(seen)

    def _local_information(self, rows: Array) -> Array:
        weight = self._beams.weight
        if weight is None or not self._sampled_baselines:
            return _from_gram(*self._responses(rows), self._gain[rows])
        places = every = np.flatnonzero(ring(weight.shape[1]).is_baseline)
        if len(every) > self._sampled_baselines:
            places = every[golden_places(self._sampled_baselines, len(every))]
        root = np.sqrt(weight[rows].reshape(len(rows), -1).take(places, axis=1))
        return inner_products(self._columns(rows, places, root, None)) * (len(every) / len(places))


def _path_gradient(points: Points) -> Array:
    """(row, 2, component, 3): the wave vector's derivatives by l and by m."""
    direction = points.apparent.direction
    result = np.zeros((len(direction), 2, direction.shape[1], 3))
    for axis in range(2):
        result[:, axis, :, axis] = 1
        result[:, axis, :, 2] = -ratio(direction[..., axis], direction[..., 2])
    result[..., 2] = np.clip(result[..., 2], -_STEEPEST, _STEEPEST)
    scaled: Array = result * points.wavenumbers[:, None, None, None]
    return scaled


def _from_gram(responses: Array, rates: Array | None, gain: Array) -> Array:
    rows, components, antennas = responses.shape
    # Each derivative is x eᴴ + e xᴴ, with x = e/2 for a power and j S rate ⊙ e for a direction.
    left, kinds = responses[:, None] / 2, 1 if rates is None else 3
    if rates is not None:
        left = np.hstack([left, 1j * responses[:, None] * rates])
    left = left.reshape(rows, -1, antennas)
    gram = (left.conj() @ left.mT).reshape(rows, kinds, components, kinds, components)
    both_responses = 4 * gram[:, :1, :, :1]
    information = gram * both_responses.conj() + 4 * gram[:, :, :, :1] * gram[:, :1].conj()
    result: Array = 2 * information.real.astype(np.float64)
    diagonal = np.sum(squared_modulus(gain).astype(np.float64) ** 2, axis=1)
    result[:, 0, :, 0] -= diagonal[:, None, None]
    return result.reshape(rows, kinds * components, -1)


def inner_products(columns: Array) -> Array:
    """Of (row, number, unknown) real values, counting both triangles of the covariance."""
    result: Array = 2 * (columns.mT @ columns).astype(np.float64)
    return result
