"""A few subbands' data, sky and gains, and how well the model fits them.

Nothing here couples one subband to another, so no result depends on how the band is cut into
blocks or dealt to agents. Arrays are (subband, antenna) unless they say otherwise.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from paracal_agent.covariances import Covariances
from paracal_agent.products import Products, sky_covariance, take_products
from paracal_agent.resources import Resources
from paracal_common.arrays import Array
from paracal_common.model.signal_model import (
    Sources,
    apparent_sky,
    ratio,
    squared_modulus,
    steering,
    wavenumber,
)
from paracal_common.steps.messages import ExcludeRequest, Misfit, OpenSolveRequest, SubbandFit

# Weights within this of the noise estimate lose no accuracy, and are not worth a pass to redo.
_WEIGHT_SLACK = 0.02
# A source that dominates an antenna's power leaves its noise estimate unreliable as a weight.
_LEAST_NOISE_SHARE = 0.2


@dataclass(frozen=True)
class Evaluation:
    """The cost around the current gains, as Σ weight |g - weighted_gain / weight|²."""

    products: Products
    weighted_gain: Array
    weight: Array
    subband_weight: Array
    """(subband,): the inverse variance of one whitened entry."""
    fit: SubbandFit


class Block:
    def __init__(
        self,
        request: OpenSolveRequest,
        subbands: slice,
        read: Callable[[], Array],
        baseline_m: Array,
        resources: Resources,
    ) -> None:
        self.subbands = subbands
        self.nominal = request.sky.take(subbands)
        self.basis = request.basis.take(subbands)
        self.n_samples = request.n_samples[subbands]
        self._wavenumbers = wavenumber(request.frequency_hz[subbands])
        dtype = np.complex128 if request.double_precision else np.complex64
        self._resolution = 10 * float(np.finfo(dtype).eps)
        positions = request.antenna_enu_m - request.antenna_enu_m.mean(axis=0)
        self.antenna_enu_m = positions.astype(np.finfo(dtype).dtype)
        cut = request.min_baseline_m[subbands, None, None]
        self.data = Covariances(
            read, lambda: baseline_m >= cut if cut.any() else None, dtype, resources
        )
        self.used = np.ones(len(cut), bool)
        self.curvature_weight: Array = np.ones(len(cut))
        self.sampled_baselines = 0
        self.noise = self.data.power
        self.bandpass = np.sqrt(ratio(1.0, np.mean(self.data.scale**2, axis=1)))
        self.free_bandpass = True
        self.gain = np.zeros(self.noise.shape, np.complex128)
        self._evaluation: Evaluation | None = None

    def set_sources(self, sources: Sources) -> None:
        self.sources = sources
        self.sky = apparent_sky(self.nominal, sources)
        self.wavenumbers = -self._wavenumbers if sources.mirrored else self._wavenumbers
        self.steering = steering(self.wavenumbers, self.sky.direction, self.antenna_enu_m)
        self._evaluation = None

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
            self._evaluation = None

    def evaluate(self) -> Evaluation:
        """One pass at the current gains. A free bandpass is set to its best value on the way."""
        if self._evaluation is None:
            self._evaluation, factor = self.evaluate_at(self.gain, self.free_bandpass)
            if self.free_bandpass:
                self.gain = self.gain * factor[:, None]
                self.bandpass = self._evaluation.fit.bandpass
        return self._evaluation

    def evaluate_at(self, gain: Array, rescale: bool) -> tuple[Evaluation, Array]:
        """Also returns the (subband,) factor that `rescale` applied to the gains."""
        scale = self.data.scale
        whitened = gain * scale
        products = take_products(self.data.load(), self.steering, self.sky.power, whitened)
        numerator, denominator = products.numerator(), products.denominator()
        model = np.vecdot(denominator, squared_modulus(whitened))
        overlap = np.vecdot(whitened, numerator).real
        best = ratio(overlap, model)
        factor = np.ones(len(gain))
        if rescale:
            # Where no sky is seen, stop at the noise level rather than shrink for ever.
            factor = np.sqrt(np.maximum(best, np.sqrt(ratio(0.25 / self.n_samples, model))))
            products = products.scaled(factor)
            numerator = numerator * factor[:, None]
            denominator = denominator * factor[:, None] ** 2
            model, overlap = model * factor**4, overlap * factor**2
        else:
            # Every antenna would correct a common scale error in full; each should take half.
            numerator = numerator - (best[:, None] - 1) / 2 * denominator * whitened
        fit = self._fit(self.bandpass * factor, model, overlap, products.self_noise())
        subband_weight = self.n_samples / fit.inflation
        per_gain = scale * subband_weight[:, None]
        evaluation = Evaluation(
            products,
            numerator * per_gain,
            denominator * (scale * per_gain),
            subband_weight,
            fit,
        )
        return evaluation, factor

    def _fit(self, bandpass: Array, model: Array, overlap: Array, self_noise: Array) -> SubbandFit:
        energy = self.data.row_energy.sum(axis=1)
        residual = np.maximum(energy - 2 * overlap + model, self._resolution * energy)
        entries = self.data.row_entries.sum(axis=1)
        thermal = self.thermal_rows().sum(axis=1)
        # Only an excess that chance does not explain lowers a subband's weight.
        excess = ratio(residual, thermal) - 2 * np.sqrt(ratio(2.0, entries))
        inflation = np.maximum(excess, 1)
        significance = overlap * np.sqrt(ratio(self.n_samples / inflation, 2 * model))
        # The sources' own noise is thermal, so it matters less where the residual is larger.
        self_noise = 1 + (self_noise - 1) / inflation
        return SubbandFit(bandpass, residual, thermal, model, inflation, significance, self_noise)

    def thermal_rows(self) -> Array:
        """The energy that a finite number of samples alone leaves in each row's residual."""
        level = self.data.power * self.data.scale**2
        mean = ratio(level.sum(axis=1), np.count_nonzero(level, axis=1))
        rows: Array = self.data.row_entries * level * (mean / self.n_samples)[:, None]
        return rows

    def misfit(self, fit: SubbandFit) -> Misfit:
        entries = self.data.row_entries.sum(axis=1)
        energy = self.data.row_energy.sum(axis=1)
        used = self.used & (energy > 0)
        per_entry = ratio(entries, fit.thermal)[used]
        return Misfit(
            residual=float(per_entry @ fit.residual[used]),
            thermal=float(entries[used].sum()),
            data=float(per_entry @ energy[used]),
            deviance=float(entries[used] @ np.log(fit.residual[used] / energy[used])),
        )

    def noise_estimate(self) -> Array:
        """The diagonal that is left when every fitted source is subtracted."""
        sky_power = squared_modulus(self.gain) * self.sky.power.sum(axis=1)[:, None]
        noise: Array = np.maximum(self.data.power - sky_power, 0)
        return noise

    def refresh_noise(self) -> float:
        """Line 4 of Algorithm 1. Returns the noise's relative change, summed over subbands."""
        noise = self.noise_estimate()
        change = ratio(np.linalg.norm(noise - self.noise, axis=1), np.linalg.norm(noise, axis=1))
        self.noise = noise
        live = self.data.scale > 0
        weighting = np.maximum(noise, _LEAST_NOISE_SHARE * self.data.power)
        error = (weighting * self.data.scale**2 - 1) * live
        stale = self.used & (np.sum(error**2, axis=1) > _WEIGHT_SLACK**2 * live.sum(axis=1))
        if stale.any():
            fresh = np.sqrt(ratio(1.0, weighting))
            self.data.rescale(np.where(stale[:, None], fresh, self.data.scale))
            self._evaluation = None
        return float(change[self.used].sum())

    def residual(self, subbands: Array, keep: Array) -> Array:
        """(subband, antenna, antenna): whitened data less the components not marked in `keep`."""
        data = self.data.load()
        gain = (self.gain * self.data.scale)[subbands].astype(self.steering.dtype)
        power = (self.sky.power[subbands] * ~keep).astype(self.antenna_enu_m.dtype)
        mask = None if data.mask is None else data.mask[subbands]
        result: Array = data.matrix[subbands]
        result -= sky_covariance(self.steering[subbands] * gain[:, None, :], power, mask)
        return result
