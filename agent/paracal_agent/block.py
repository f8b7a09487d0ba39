"""A few rows' data, sky and gains, and how well the model fits them.

Nothing here couples one row to another, so no result depends on how the band is cut into
blocks or dealt to agents. Arrays are (row, antenna) unless they say otherwise.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from paracal_agent.covariances import Covariances
from paracal_agent.resources import Resources
from paracal_agent.sky.model import Energies, Geometry, Interferers, Pass, SkyModel
from paracal_common.arrays import Array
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


@dataclass(frozen=True)
class Evaluation:
    """The cost around the current gains, as Σ weight |g - weighted_gain / weight|²."""

    data_pass: Pass
    weighted_gain: Array
    weight: Array
    subband_weight: Array
    """(row,): the inverse variance of one whitened entry."""
    fit: SubbandFit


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
        self.bandpass = np.sqrt(ratio(1.0, np.mean(self.data.scale**2, axis=1)))
        self.free_bandpass = True
        self.gain = np.zeros(self.noise.shape, np.complex128)
        self._evaluation: Evaluation | None = None

    def set_sources(self, sources: Sources) -> None:
        self.sky.set_sources(sources, self.gain * self.data.scale)
        self._evaluation = None

    def release(self) -> None:
        self.sky.release()
        self.data.release()

    def set_gain(self, gain: Array) -> None:
        self.gain = gain
        self._evaluation = None

    def set_free_gain(self, gain: Array) -> None:
        """Gains that follow no model: their RMS stands in for the bandpass."""
        size = np.sqrt(squared_modulus(gain).mean(axis=1))
        self.bandpass = np.where(size > 0, size, self.bandpass)
        self.set_gain(gain)

    def exclude(self, request: ExcludeRequest) -> None:
        rows = self.subbands
        self.used, self.curvature_weight = ~request.subbands[rows], request.curvature_weight[rows]
        self.sampled_baselines = request.sampled_baselines
        samples = np.unpackbits(request.samples[rows], axis=1, count=len(self.antenna_enu_m)) > 0
        if np.any(samples & (self.data.scale > 0)):
            self.data.rescale(self.data.scale * ~samples)
            self.sky.data_changed()
            self._evaluation = None

    def measure(self) -> None:
        """Pass over the data, if anything has changed, and fit the bandpass if it is free."""
        if self._evaluation is None:
            self._evaluation, factor = self.evaluate_at(self.gain, self.free_bandpass)
            if self.free_bandpass:
                self.gain = self.gain * factor[:, None]
                self.bandpass = self._evaluation.fit.bandpass

    @property
    def evaluation(self) -> Evaluation:
        """What `measure` found."""
        assert self._evaluation is not None
        return self._evaluation

    def evaluate_at(self, gain: Array, rescale: bool) -> tuple[Evaluation, Array]:
        """With `rescale`, at these gains times the (row,) factor that fits best, also returned."""
        scale = self.data.scale
        whitened = gain * scale
        data_pass = self.sky.take_pass(whitened)
        numerator, denominator = data_pass.numerator(), data_pass.denominator()
        model = np.vecdot(denominator, squared_modulus(whitened))
        overlap = np.vecdot(whitened, numerator).real
        best = ratio(overlap, model)
        factor = np.ones(len(gain))
        if rescale:
            # Where no sky is seen, stop at half the noise level rather than shrink for ever.
            factor = np.sqrt(np.maximum(best, np.sqrt(ratio(1 / self.n_samples, model)) / 2))
            data_pass = data_pass.scaled(factor)
            numerator = numerator * factor[:, None]
            denominator = denominator * factor[:, None] ** 2
            model, overlap = model * factor**4, overlap * factor**2
        else:
            # Every antenna would correct a common scale error in full; each should take half.
            numerator = numerator - (best[:, None] - 1) / 2 * denominator * whitened
        fit = self._fit(self.bandpass * factor, model, overlap, data_pass)
        subband_weight = self.n_samples / fit.inflation
        per_gain = scale * subband_weight[:, None]
        evaluation = Evaluation(
            data_pass,
            numerator * per_gain,
            denominator * (scale * per_gain),
            subband_weight,
            fit,
        )
        return evaluation, factor

    def _fit(self, bandpass: Array, model: Array, overlap: Array, data_pass: Pass) -> SubbandFit:
        energy = data_pass.energies.data.sum(axis=1)
        residual = np.maximum(energy - 2 * overlap + model, self._resolution * energy)
        entries = data_pass.energies.entries.sum(axis=1)
        thermal = self.thermal_rows(data_pass.energies).sum(axis=1)
        inflation = fit_inflation(residual, thermal, entries)
        significance = overlap * np.sqrt(ratio(self.n_samples / inflation, 2 * model))
        # The sources' own noise is thermal, so it matters less where the residual is larger.
        self_noise = 1 + (data_pass.self_noise() - 1) / inflation
        interference = data_pass.energies.interference + np.zeros(len(model))
        return SubbandFit(
            bandpass,
            residual,
            thermal,
            model,
            inflation,
            significance,
            self_noise,
            interference,
            self.sky.points.flare,
        )

    def thermal_rows(self, energies: Energies) -> Array:
        """The energy that a finite number of samples alone leaves in each row's residual."""
        level = self.data.power * self.data.scale**2
        mean = ratio(level.sum(axis=1), np.count_nonzero(level, axis=1))
        rows: Array = energies.entries * level * (mean / self.n_samples)[:, None]
        return rows

    def misfit(self, evaluation: Evaluation) -> Misfit:
        fit, energies = evaluation.fit, evaluation.data_pass.energies
        entries, energy = energies.entries.sum(axis=1), energies.data.sum(axis=1)
        used = self.used & (energy > 0)
        per_entry = ratio(entries, fit.thermal)[used]
        offset = np.broadcast_to(energies.deviance_offset, used.shape)[used]
        return Misfit(
            residual=float(per_entry @ fit.residual[used]),
            thermal=float(entries[used].sum()),
            data=float(per_entry @ energy[used]),
            deviance=float(entries[used] @ (np.log(fit.residual[used] / energy[used]) + offset)),
            interferers=float(entries @ (used * energies.interferers)),
        )

    def noise_estimate(self) -> Array:
        """The diagonal that is left when every fitted source is subtracted."""
        sky_power = squared_modulus(self.gain) * self.sky.diagonal()[:, None]
        noise: Array = np.maximum(self.data.power - sky_power, 0)
        return noise

    def noise_change(self) -> float:
        """The relative change of the noise powers since the last `reweight`, summed over rows."""
        noise = self.noise_estimate()
        change = ratio(np.linalg.norm(noise - self.noise, axis=1), np.linalg.norm(noise, axis=1))
        return float(change[self.used].sum())

    def reweight(self) -> None:
        """Line 4 of Algorithm 1."""
        self.noise = self.noise_estimate()
        if self.sky.reweight(self.gain * self.data.scale, self.noise, self.used):
            self._evaluation = None

    def residual(self, rows: Array, keep: int | None = None, *, less: Interferers = "all") -> Array:
        """(row, antenna, antenna): the weighted data, less every source but the one to `keep`."""
        return self.sky.residual(rows, (self.gain * self.data.scale)[rows], keep, less)

    def weighted_data(self, rows: Array, less: Interferers = "all") -> Array:
        """(row, antenna, antenna)."""
        return self.sky.residual(rows, 0 * self.gain[rows], None, less)
