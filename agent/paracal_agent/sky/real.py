"""A real sky: points and the Galaxy, with baselines weighted by how well it does at their length.

Its covariance has full rank. But it does not depend on the gains, so it is multiplied into the data
once, and a pass is then two products of a matrix with a vector. Arrays are (row, antenna) unless
they say otherwise.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from paracal_agent.covariances import Covariances, Whitened
from paracal_agent.resources import Resources
from paracal_agent.sky import length_weights
from paracal_agent.sky.baseline_sample import BaselineSample
from paracal_agent.sky.derivatives import Beams, self_noise
from paracal_agent.sky.flare import fit_flare
from paracal_agent.sky.galaxy import Galaxy
from paracal_agent.sky.interferers import (
    brightest_sources,
    covariance_of,
    fit_interferers,
    widespread,
)
from paracal_agent.sky.model import Energies, Geometry, Interferers, Points
from paracal_agent.sky.real_derivatives import RealDerivatives
from paracal_common.arrays import Array
from paracal_common.model.signal_model import LOW_SOURCE_SINE, Sources, ratio, squared_modulus

# A flare or an interferer is fitted again once its error is this share of the residual.
_STALE_SHARE = 0.01
# No variance is taken as less than this share of the stated noise, which may itself be overstated.
_LEAST_NOISE = 0.25


@dataclass(frozen=True)
class _Fused:
    product: Array
    """(row, antenna, antenna): weight x data x conj(model)."""
    model_power: Array
    """The same shape: weight x |model|²."""
    energies: Energies


@dataclass(frozen=True)
class RealPass:
    sky: "RealSky"
    gain: Array
    toward_gain: Array
    toward_power: Array
    energies: Energies

    def numerator(self) -> Array:
        return self.toward_gain

    def denominator(self) -> Array:
        return self.toward_power

    def self_noise(self) -> Array:
        return self_noise(self.sky.points.apparent.power, self.gain)

    def scaled(self, factor: Array) -> "RealPass":
        column = factor.astype(self.toward_power.dtype)[:, None]
        return replace(
            self,
            gain=self.gain * column,
            toward_gain=self.toward_gain * column,
            toward_power=self.toward_power * column**2,
        )

    @cached_property
    def beams(self) -> Beams:
        points, data = self.sky.points, self.sky.weighted_data(slice(None))
        assert data.weight is not None
        model = self.sky.covariance(slice(None))
        model *= data.weight
        conjugate = points.steering.conj()
        return Beams(
            points,
            points.apparent.power.astype(data.weight.dtype),
            self.gain,
            (conjugate * self.gain.conj()[:, None, :]) @ data.matrix,
            (conjugate * squared_modulus(self.gain)[:, None, :]) @ model,
            data.weight,
            data.matrix,
            model,
        )

    def derivatives(self, parameters: Array, sampled_baselines: int) -> RealDerivatives:
        galaxy = self.sky.galaxy
        templates = None if galaxy is None else galaxy.templates(self.sky.points)
        return RealDerivatives(self.beams, parameters, self.sky.sample, templates)


class RealSky:
    points: Points
    """Set by `set_sources`, with each row's own power for a flaring calibrator."""

    def __init__(
        self,
        geometry: Geometry,
        data: Covariances,
        sample: BaselineSample,
        galaxy: Galaxy | None,
        resources: Resources,
    ) -> None:
        self._geometry, self._data, self._resources = geometry, data, resources
        self.sample, self.galaxy = sample, galaxy
        self._wavelengths = np.outer(geometry.wavenumbers / (2 * np.pi), sample.length_m)
        self._weights = length_weights.first_weights(self._wavelengths)
        self._interferers: Array | None = None
        """(row, interferer, antenna); None unless they are being fitted."""
        self._fused: _Fused | None = None
        self._room: tuple[Array, Array] | None = None

    def set_sources(self, sources: Sources, gain: Array) -> None:
        self.points = self._steady = Points(self._geometry, sources)
        self._fused = None
        self.__dict__.pop("_sampled_model", None)
        self._fits_flare = self.points.nominal.own_flares
        if self._fits_flare and gain.any():
            self.points = self._steady.with_flare(self._fit_flare(gain)[0])

    def start_afresh(self, brightest_are_interferers: int | None) -> None:
        self._weights = length_weights.first_weights(self._wavelengths)
        self.points, self._fused, self._interferers = self._steady, None, None
        self._fits_flare = True
        if brightest_are_interferers is not None:
            self.allow_interferers()
        if brightest_are_interferers:
            self._interferers = self._brightest(brightest_are_interferers)

    def allow_interferers(self) -> None:
        if self._interferers is None:
            self._interferers = np.zeros((len(self._weights), 0, len(self.sample.range_of)), "c8")

    def data_changed(self) -> None:
        self._fused = None

    def reweight(self, gain: Array, noise: Array, used: Array) -> bool:
        """The data stay whitened by their whole power, most of which is the sky's."""
        moved = np.zeros(len(gain))
        if self._interferers is not None:
            before, self._interferers = self._sampled_data(), self._fit_interferers(gain)
            moved += squared_modulus(self._sampled_data() - before).mean(axis=1)
        flare, residual = self._fit_flare(gain)
        flare = flare if self._fits_flare else self.points.flare
        weight = self._sampled_weight()
        count = self.sample.by_range(weight > 0)
        energy = self.sample.by_range(weight * squared_modulus(residual))
        weights = length_weights.fitted_weights(energy, count, _LEAST_NOISE / self._data.n_samples)
        flared = self._steady.with_flare(flare).apparent.power - self.points.apparent.power
        moved += np.sum(flared**2, axis=1) * squared_modulus(gain).mean(axis=1) ** 2
        # A row is renewed on its own account, so that its neighbours in the block do not matter.
        stale = length_weights.differ(weights, self._weights, count)
        stale |= moved * weights.max(axis=1) > _STALE_SHARE
        if not stale.any() and (self._interferers is None or not moved.any()):
            return False
        self._weights = np.where(stale[:, None], weights, self._weights)
        self.points = self._steady.with_flare(np.where(stale, flare, self.points.flare))
        self._fused = None
        return True

    def covariance(self, rows: Array | slice, without: int | None = None) -> Array:
        sky = self.points.apparent
        model = self.points.covariance(rows, sky.power[rows] * (sky.owner != without))
        if self.galaxy is not None:
            model += self.galaxy.covariance(self.points, rows)
        return model

    def diagonal(self) -> Array:
        """Without the Galaxy, whose even part cannot be told from the receivers' noise."""
        total: Array = self.points.apparent.power.sum(axis=1)
        return total

    def weighted_data(self, rows: Array | slice, less: Interferers = "all") -> Whitened:
        data, live = self._data.load(), self._data.scale[rows] > 0
        matrix = data.matrix[rows]
        by_length = self._unit_weights()[rows].astype(matrix.real.dtype)
        weight = by_length.take(self.sample.range_of, axis=1)
        matrix = matrix * weight
        weight *= (
            (live[:, :, None] & live[:, None, :]) if data.weight is None else data.weight[rows]
        )
        diagonal = np.arange(weight.shape[1])
        weight[:, diagonal, diagonal] = 0
        if self._interferers is not None and less != "none":
            vectors = self._interferers[rows]
            matrix -= weight * covariance_of(vectors if less == "all" else widespread(vectors))
        return Whitened(matrix, weight)

    def take_pass(self, gain: Array) -> RealPass:
        fused = self._fused or self._fuse()
        gain = gain.astype(fused.product.dtype)
        toward_gain = (fused.product @ gain[..., None])[..., 0]
        toward_power = (fused.model_power @ squared_modulus(gain)[..., None])[..., 0]
        return RealPass(self, gain, toward_gain, toward_power, fused.energies)

    def long_baseline_fit(self, gain: Array, least_wavelengths: float) -> Array:
        """(row, 3): unweighted energies of residual, data and noise, on baselines this long."""
        _, residual = self._fit_flare(gain)
        weight, sample = self._sampled_weight(), self.sample
        positions = self._geometry.antenna_enu_m
        length_m = np.linalg.norm(positions[sample.first] - positions[sample.second], axis=1)
        long = np.outer(self._geometry.wavenumbers / (2 * np.pi), length_m) >= least_wavelengths
        values = np.stack([residual, self._sampled_data()], axis=1)
        count = long * sample.stands_for
        energies = np.vecdot(squared_modulus(values), (weight * count)[:, None])
        return np.column_stack(
            [energies, np.sum((weight > 0) * count, axis=1) / self._data.n_samples]
        )

    def end_step(self) -> None:
        if self.galaxy is not None:
            self.galaxy.end_step()
        if self._room is None:
            self._fused = None
            self.__dict__.pop("_sampled_model", None)

    def release(self) -> None:
        if self.galaxy is not None:
            self.galaxy.release()
        if self._room is not None:
            self._resources.release(sum(part.nbytes for part in self._room))
        self._room = self._fused = None

    def _fuse(self) -> _Fused:
        data, weights = self._data.load(), self._unit_weights()
        shape, real = data.matrix.shape, data.matrix.real.dtype
        product, model_power = self._room or (np.empty_like(data.matrix), np.empty(shape, real))
        live = (self._data.scale > 0).astype(real)
        row_energy, row_entries = np.zeros((2, *live.shape))
        galaxy = None if self.galaxy is None else self.galaxy.covariance(self.points, slice(None))
        power, interference = self.points.apparent.power, np.zeros(len(live))
        for row in range(len(live)):  # One matrix at a time, so that it stays in the cache.
            model = self.points.covariance(slice(row, row + 1), power[row : row + 1])[0]
            if galaxy is not None:
                model += galaxy[row]
            weight = weights[row].astype(real).take(self.sample.range_of)
            np.fill_diagonal(weight, 0)
            plain = data.matrix[row]
            if data.weight is not None:
                weight *= data.weight[row]
                plain = plain if data.weight.dtype == bool else ratio(plain, data.weight[row])
            if self._interferers is not None and self._interferers[row].any():
                foreign = covariance_of(self._interferers[row])
                interference[row] = np.vdot(weight, squared_modulus(foreign))
                plain = plain - foreign
            np.multiply(plain, weight, out=product[row])
            row_energy[row] = np.vecdot(product[row].view(real), plain.view(real))
            row_entries[row] = live[row] * (weight @ live[row])
            np.conjugate(model, out=model)
            product[row] *= model
            np.multiply(squared_modulus(model), weight, out=model_power[row])
        if data.weight is not None and data.weight.dtype != bool:
            row_entries = self._data.row_entries
        count = 0 if self._interferers is None else self._interferers.any(axis=2).sum(axis=1)
        fused = _Fused(
            product,
            model_power,
            replace(
                self._energies(row_energy, row_entries, weights),
                interference=interference,
                interferers=count,
            ),
        )
        if self._room or self._resources.reserve(product.nbytes + model_power.nbytes):
            self._room = product, model_power
        self._fused = fused
        return fused

    def _energies(self, row_energy: Array, row_entries: Array, weights: Array) -> Energies:
        """The deviance is against no sky at all, with a variance of its own in each range."""
        sample, weight = self.sample, self._sampled_weight()
        count = sample.by_range(weight > 0)
        null = ratio(
            sample.by_range(
                weight * squared_modulus(self._data.sampled(sample.first, sample.second)[0])
            ),
            count,
        )
        share = self._shares()
        per_entry = ratio(row_energy.sum(axis=1), row_entries.sum(axis=1))
        relative = ratio(per_entry[:, None], null * weights)
        offset = np.vecdot(share, np.log(relative, where=relative > 0, out=np.zeros(share.shape)))
        return Energies(row_energy, row_entries, offset)

    def _shares(self) -> Array:
        """(row, range): the share of the entries in use."""
        count = self.sample.by_range((self._sampled_weight() > 0) * self.sample.stands_for)
        return ratio(count, count.sum(axis=1, keepdims=True))

    def _unit_weights(self) -> Array:
        """(row, range), with a mean of 1 over the entries in use."""
        return ratio(self._weights, np.vecdot(self._shares(), self._weights)[:, None])

    def _sampled_weight(self) -> Array:
        """(row, sample): the data's own weight, which is zero for what is left out."""
        return self._data.sampled(self.sample.first, self.sample.second)[1]

    def _sampled_data(self) -> Array:
        """(row, sample), less the interferers."""
        data = self._data.sampled(self.sample.first, self.sample.second)[0]
        if self._interferers is None:
            return data
        result: Array = data - self.sample.fringes(self._interferers).sum(axis=1)
        return result

    @cached_property
    def _sampled_model(self) -> Array:
        """(row, 2, sample): the steady sky, and the flaring calibrator."""
        points = self._steady
        fringes, sky = self.sample.fringes(points.steering), points.apparent
        flaring = sky.owner == points.nominal.flaring
        power = np.stack([sky.power * ~flaring, sky.power * flaring], axis=1).astype(
            fringes.real.dtype
        )
        parts: Array = (power @ fringes.view(power.dtype)).view(fringes.dtype)
        if self.galaxy is not None:
            parts[:, 0] += self.sample.of(self.galaxy.covariance(points, slice(None)))
        return parts

    def _fit_flare(self, gain: Array) -> tuple[Array, Array]:
        parts = self._sampled_model
        parts = parts * self.sample.fringes(gain.astype(parts.dtype))[:, None]
        by_length = self._unit_weights().take(self.sample.ranges, axis=1)
        weight = self._sampled_weight() * self.sample.stands_for * by_length
        return fit_flare(parts, self._sampled_data(), weight)

    def _brightest(self, count: int) -> Array:
        data = self.weighted_data(slice(None), "none")
        assert data.weight is not None
        return brightest_sources(data.matrix, data.weight, count)

    def _fit_interferers(self, gain: Array) -> Array:
        data = self.weighted_data(slice(None), "none")
        assert data.weight is not None and self._interferers is not None
        residual, gain = data.matrix, gain.astype(data.matrix.dtype)
        residual -= (
            self.covariance(slice(None))
            * (gain[:, :, None] * gain.conj()[:, None, :])
            * data.weight
        )
        # A low source reaches the antennas as unevenly as a transmitter, and may be taken for one.
        high = self.points.apparent.direction[..., 2:] > LOW_SOURCE_SINE
        responses = self.points.steering * gain[:, None, :] * high
        known = self._interferers.any(axis=2).sum(axis=1)
        steady = squared_modulus(self._sampled_model[:, 0] * self.sample.fringes(gain))
        sky_energy = 2 * np.vecdot(steady, self.sample.of(data.weight) * self.sample.stands_for)
        return fit_interferers(residual, data.weight, responses, sky_energy, known)
