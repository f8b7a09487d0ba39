"""A few rows' data, sky and gains, and how well the model fits them.

Nothing here couples one row to another, so no result depends on how the band is cut into
blocks or dealt to agents. Arrays are (row, antenna) unless they say otherwise.
"""

from collections.abc import Callable, Iterable

import numpy as np

from paracal_agent.covariances import Covariances
from paracal_agent.resources import Resources
from paracal_agent.sky.derivatives import self_noise
from paracal_agent.sky.model import Energies, Geometry, Interferers, Pass, SkyModel
from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.model.listing import Visibilities
from paracal_common.model.noise import fit_inflation
from paracal_common.model.signal_model import (
    Sources,
    ratio,
    squared_modulus,
    wavenumber,
)
from paracal_common.steps.messages import ExcludeRequest, Misfit, OpenSolveRequest, SubbandFit

# A residual is known only to this many roundings of the data's energy.
_ROUNDINGS = 10


@bundle
class Evaluation:
    """The cost around the current gains, as Σ weight |shape - weighted_shape / weight|²."""

    data_pass: Pass
    factor: Array | None
    """(row,): by which the bandpass was fitted after the pass, if it was."""
    weighted_shape: Array
    weight: Array
    subband_weight: Array
    """(row,): the inverse variance of one whitened entry."""
    fit: SubbandFit

    def fitted_pass(self) -> Pass:
        return self.data_pass if self.factor is None else self.data_pass.scaled(self.factor)


def relative_change(new: Array, old: Array, used: Array) -> float:
    """Summed over the rows that are `used`."""
    step = new - old
    return float(np.sqrt(ratio(np.vecdot(step, step).real, np.vecdot(new, new).real)[used]).sum())


class Block:
    def __init__(
        self,
        request: OpenSolveRequest,
        subbands: slice,
        read: Callable[[], Iterable[Visibilities]],
        baseline_m: Array,
        make_sky: Callable[[Geometry, Covariances], SkyModel],
        resources: Resources,
    ) -> None:
        self.subbands = subbands
        self.nominal = request.sky.take(subbands)
        real = np.float64 if request.double_precision else np.float32
        self._resolution = _ROUNDINGS * float(np.finfo(real).eps)
        positions = request.antenna_enu_m - request.antenna_enu_m.mean(axis=0)
        self.antenna_enu_m = positions.astype(real)
        wavenumbers = wavenumber(request.frequency_hz[subbands])
        cut = request.min_baseline_m[subbands]
        self.data = Covariances(read, request.n_samples[subbands], baseline_m, cut, real, resources)
        self.n_samples = self.data.n_samples
        self.geometry = Geometry(self.nominal, wavenumbers, self.antenna_enu_m)
        self.sky = make_sky(self.geometry, self.data)
        self.used = np.ones(len(cut), bool)
        self.curvature_weight: Array = np.ones(len(cut))
        self.sampled_baselines = 0
        self.noise = self.data.power
        self.bandpass = self._first_bandpass()
        self.free_bandpass = True
        self.shape = np.zeros(self.noise.shape, np.result_type(real, np.complex64))
        """The gains over the bandpass. They are of order 1 whatever the data's units."""
        self._evaluation: Evaluation | None = None
        self._thermal: tuple[Energies, Array] | None = None

    @property
    def whitened_gain(self) -> Array:
        result: Array = self.shape * self.whitening()
        return result

    def whitening(self) -> Array:
        """The factor from `shape` to gains for the whitened data."""
        result: Array = (self.bandpass[:, None] * self.data.scale).astype(self.antenna_enu_m.dtype)
        return result

    def set_sources(self, sources: Sources) -> None:
        self.sky.set_sources(sources, self.whitened_gain)
        self._evaluation = None

    def release(self) -> None:
        self.sky.release()
        self.data.release()

    def set_shape(self, shape: Array) -> None:
        self.shape = shape.astype(self.shape.dtype, copy=False)
        self._evaluation = None

    def set_free_gain(self, shape: Array, bandpass: Array) -> None:
        """Gains that follow no model, as a product. Their RMS then stands in for the bandpass."""
        size = np.sqrt(np.vecdot(shape, shape).real / shape.shape[1])
        self.bandpass = np.where(size > 0, size * bandpass, self.bandpass)
        self.set_shape(shape * ratio(1.0, size).astype(size.dtype)[:, None])

    def exclude(self, request: ExcludeRequest) -> None:
        rows = self.subbands
        self.used, self.curvature_weight = ~request.subbands[rows], request.curvature_weight[rows]
        self.sampled_baselines = request.sampled_baselines
        samples = np.unpackbits(request.samples[rows], axis=1, count=len(self.antenna_enu_m)) > 0
        if np.any(samples & (self.data.scale > 0)):
            self.data.rescale(self.data.scale * ~samples)
            self.sky.data_changed()
            self._evaluation = None
            if not self.shape.any():  # A silent sample would have made it far too small.
                self.bandpass = self._first_bandpass()

    def _first_bandpass(self) -> Array:
        return np.sqrt(ratio(1.0, np.mean(self.data.scale**2, axis=1)))

    def measure(self) -> None:
        """Pass over the data, if anything has changed, and fit the bandpass if it is free."""
        if self._evaluation is None:
            self._evaluation = self.evaluate_at(self.shape, self.free_bandpass)
            self.bandpass = self._evaluation.fit.bandpass

    @property
    def evaluation(self) -> Evaluation:
        """What `measure` found."""
        assert self._evaluation is not None
        return self._evaluation

    def evaluate_at(self, shape: Array, fit_bandpass: bool) -> Evaluation:
        unit = self.whitening()
        whitened = shape * unit
        data_pass = self.sky.take_pass(whitened)
        numerator, denominator = data_pass.numerator(), data_pass.denominator()
        power = squared_modulus(whitened)
        model = (denominator * power).sum(axis=1, dtype=float)
        overlap = (whitened.view(unit.dtype) * numerator.view(unit.dtype)).sum(axis=1, dtype=float)
        best, squared = ratio(overlap, model), np.ones(len(shape))
        if fit_bandpass:
            # Where no sky is seen, stop at half the noise level rather than shrink for ever.
            squared = np.maximum(best, np.sqrt(ratio(1 / self.n_samples, model)) / 2)
        factor, energy = np.sqrt(squared), power.sum(axis=1) * squared
        fit = self._fit(factor, model * squared**2, overlap * squared, energy, data_pass.energies)
        subband_weight = self.n_samples / fit.inflation
        unit *= squared.astype(unit.dtype)[:, None]
        per_shape = unit * subband_weight.astype(unit.dtype)[:, None]
        weighted, weight = numerator * per_shape, denominator * unit * per_shape
        if fit_bandpass:
            return Evaluation(data_pass, factor, weighted, weight, subband_weight, fit)
        # Every antenna would correct a common scale error in full; each should take half.
        weighted -= shape * (weight * ((best - 1) / 2).astype(unit.dtype)[:, None])
        return Evaluation(data_pass, None, weighted, weight, subband_weight, fit)

    def _fit(
        self, factor: Array, model: Array, overlap: Array, gain_energy: Array, energies: Energies
    ) -> SubbandFit:
        energy = energies.row_data
        residual = np.maximum(energy - 2 * overlap + model, self._resolution * energy)
        if self._thermal is None or self._thermal[0] is not energies:
            self._thermal = energies, self.thermal_rows(energies).sum(axis=1)
        thermal, points = self._thermal[1], self.sky.points
        inflation = fit_inflation(residual, thermal, energies.row_entries)
        significance = overlap * np.sqrt(ratio(self.n_samples / inflation, 2 * model))
        by_sources = self_noise(points.apparent.power, gain_energy, self.shape.shape[1])
        return SubbandFit(
            self.bandpass * factor,
            residual,
            thermal,
            model,
            inflation,
            significance,
            # The sources' own noise is thermal, so it matters less where the residual is larger.
            1 + (by_sources - 1) / inflation,
            energies.interference + np.zeros(len(model)),
            points.flare,
        )

    def thermal_rows(self, energies: Energies) -> Array:
        """The energy that a finite number of samples alone leaves in each row's residual."""
        level = self.data.power * self.data.scale**2
        mean = ratio(level.sum(axis=1), np.count_nonzero(level, axis=1))
        rows: Array = energies.entries * level * (mean / self.n_samples)[:, None]
        return rows

    def misfit(self, evaluation: Evaluation) -> Misfit:
        fit, energies = evaluation.fit, evaluation.data_pass.energies
        entries, energy = energies.row_entries, energies.row_data
        used = self.used & (energy > 0)
        per_entry = ratio(entries, fit.thermal)[used]
        offset = (energies.deviance_offset + np.zeros(len(used)))[used]
        return Misfit(
            residual=float(per_entry @ fit.residual[used]),
            thermal=float(entries[used].sum()),
            data=float(per_entry @ energy[used]),
            deviance=float(entries[used] @ (np.log(fit.residual[used] / energy[used]) + offset)),
            interferers=float(entries @ (used * energies.interferers)),
        )

    def noise_estimate(self) -> Array:
        """The diagonal that is left when every fitted source is subtracted."""
        noise: Array = np.maximum(self.data.power - self.sky_power(self.shape), 0)
        return noise

    def sky_power(self, shape: Array) -> Array:
        """What the fitted point sources would add to the diagonal."""
        power: Array = squared_modulus(shape) * (self.bandpass**2 * self.sky.diagonal())[:, None]
        return power

    def noise_change(self) -> float:
        """The relative change of the noise powers since the last `reweight`, summed over rows."""
        noise = self.noise_estimate()
        return relative_change(noise, self.noise, self.used)

    def reweight(self) -> None:
        """Line 4 of Algorithm 1."""
        self.noise = self.noise_estimate()
        if self.sky.reweight(self.whitened_gain, self.noise, self.used):
            self._evaluation = None

    def residual(self, rows: Array, keep: int | None = None, *, less: Interferers = "all") -> Array:
        """A half: the weighted data, less every source but the one to `keep`."""
        return self.sky.residual(rows, self.whitened_gain[rows], keep, less)

    def weighted_data(self, rows: Array, less: Interferers = "all") -> Array:
        """A half."""
        return self.sky.residual(rows, 0 * self.shape[rows], None, less)
