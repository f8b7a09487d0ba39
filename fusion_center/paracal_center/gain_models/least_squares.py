"""Smooth gain models, fitted at the center to the rows' own gains. Arrays are (row, antenna)."""

from dataclasses import replace

import numpy as np

from paracal_center.fit.consensus import (
    NormalEquations,
    consensus_step,
    delay_prior_weight,
)
from paracal_center.fit.damping import next_pace
from paracal_center.fit.gain_model import GainModel
from paracal_center.fit.own_gains import OwnGains
from paracal_center.gain_models.common_mode import along_valley
from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.model.gain_model import (
    Basis,
    Consensus,
    Gradient,
    SmoothGains,
    real_product,
)
from paracal_common.model.noise import sky_errors_dominate
from paracal_common.model.signal_model import phasors, ratio, squared_modulus

# A fit that still improves after this many steps is creeping along a valley.
_MOST_STEPS = 30
# A delay's step is linear only while it turns the band's edge by less than this.
_MOST_DELAY_TURN_RAD = 0.5
# A fit is done when a step saves less χ² than this for each antenna. Delays beside a polynomial
# creep on long after it matters, and so are stopped sooner.
_LEAST_SAVING = 0.03
_LEAST_SAVING_WITH_DELAYS = 0.15
# A fit that is far from the noise will be rejected anyway, and is done when a step saves less than
# this share of its χ².
_LEAST_SAVING_OF_MISFIT = 0.03
# The running mean that lines rows up remembers this share of the band, or at least this many rows.
_MEMORY_SHARE = 1 / 32
_LEAST_MEMORY_ROWS = 1.5
# The slow steps are taken on this many stretches of the band, where those hold several rows each.
_STRETCHES = 32
_LEAST_STRETCH_ROWS = 3


@bundle
class SmoothFit:
    model: GainModel
    consensus: Consensus
    smooth: SmoothGains
    common: Array
    """(row,), complex: the model is this times the consensus."""
    residual: Array
    misfit: Array
    """Each sample's squared residual in σ²; 1 on average where the model holds."""
    chi_squared: float
    first_common: Array
    """(subband,): the guess that the fit started from."""


def align_neighbours(own: OwnGains) -> Array:
    """(subband,): common phases that carry each subband's gains on from the ones before it."""
    weighted = np.sqrt(own.weight) * own.gain
    live = np.flatnonzero(own.weight.any(axis=1))
    common = np.ones(len(weighted), np.complex128)
    # A running mean rides over a noisy subband, where one neighbour alone would lose the phase.
    memory = np.zeros(weighted.shape[1], np.complex128)
    keep = 1 - 1 / max(_LEAST_MEMORY_ROWS, _MEMORY_SHARE * len(live))
    for row in live:
        overlap = np.vdot(memory, weighted[row])
        common[row] = overlap / abs(overlap) if overlap else 1
        memory = keep * memory + weighted[row] * common[row].conjugate()
    return common


@bundle
class _Rows:
    """What a model is fitted to: the rows' own gains, or their means over stretches of the band."""

    own: OwnGains
    basis: Basis
    samples: int
    within: float = 0.0
    """The χ² that the means leave out."""

    def in_double(self) -> "_Rows":
        """Steps along the valley magnify single precision's rounding a thousandfold."""
        gain, weight = self.own.gain.astype(complex), self.own.weight.astype(float)
        return replace(self, own=replace(self.own, gain=gain, weight=weight))

    def averaged(self, starts: Array, common: Array, delay_s: Array | None) -> "_Rows":
        """Rows are brought into line by `common` and the delays before they are averaged."""
        own, basis = self.own, self.basis
        real, column = own.weight.dtype, common.astype(own.gain.dtype)[:, None]
        stretch = np.searchsorted(starts, np.arange(len(common)), "right") - 1
        members = (stretch == np.arange(len(starts))[:, None]).astype(real)
        weight = own.weight * squared_modulus(column)
        by_row = members * weight.sum(axis=1, dtype=float)
        by_row = ratio(by_row, by_row.sum(axis=1, keepdims=True))
        coarse = Basis(by_row @ basis.polynomial, by_row @ basis.phase_per_delay)
        gain = own.gain * ratio(column.conj(), squared_modulus(column))
        if delay_s is not None:
            to_middle = coarse.phase_per_delay[stretch] - basis.phase_per_delay
            gain *= phasors(np.outer(to_middle.astype(real), delay_s.astype(real)))
        total = members @ weight
        mean = ratio(real_product(members, weight * gain), total).astype(gain.dtype)
        within = 2 * float(np.vdot(weight, squared_modulus(gain - mean[stretch])))
        return _Rows(replace(own, gain=mean, weight=total), coarse, self.samples, within)


class _Fitter:
    """Steps that each lower χ², or are not taken."""

    def __init__(self, rows: _Rows, model: GainModel, common: Array) -> None:
        self._first_common, self._within_stretches = common, rows.within
        self._own, self._basis, self._model = rows.own, rows.basis, model
        self._samples = rows.samples

    def scatter(self, fit: SmoothFit) -> float:
        return (fit.chi_squared + self._within_stretches) / (2 * self._samples)

    def enough(self, fit: SmoothFit) -> float:
        """The saving of χ² under which a step is the last."""
        scatter = self.scatter(fit)
        least = _LEAST_SAVING if self._model.delays is None else _LEAST_SAVING_WITH_DELAYS
        enough = max(1.0, least * self._own.gain.shape[1]) * scatter
        if sky_errors_dominate(scatter):
            return max(enough, _LEAST_SAVING_OF_MISFIT * scatter * 2 * self._samples)
        return enough

    def begin(self, common: Array) -> SmoothFit:
        model, gain = self._model, self._own.gain
        nothing = np.zeros((model.terms, gain.shape[1]), gain.dtype)
        delay_s = None if model.delays is None else model.delays.searched_s
        start = self.at(Consensus(nothing, delay_s), common, realign=False)
        return self.coefficient_step(start, valley=False)

    def converge(self, fit: SmoothFit) -> SmoothFit:
        pace = np.ones(self._own.gain.shape[1])
        for _ in range(_MOST_STEPS):
            last = fit.chi_squared
            fit = self.coefficient_step(fit, valley=True)
            if self._model.delays is not None:
                fit, pace = self.delay_step(fit, pace)
            if last - fit.chi_squared <= self.enough(fit):
                break
        return fit

    def at(
        self,
        consensus: Consensus,
        common: Array,
        realign: bool = True,
        before: SmoothFit | None = None,
    ) -> SmoothFit:
        gain, weight = self._own.gain, self._own.weight
        smooth = (
            before.smooth.moved_to(consensus) if before else SmoothGains(self._basis, consensus)
        )
        if realign:
            weighted = weight * smooth.shape
            overlap = np.vecdot(weighted, gain)
            if self._model.free_bandpass:
                common = ratio(overlap, np.vecdot(weighted, smooth.shape).real)
            else:
                common = np.abs(common) * np.exp(1j * np.angle(overlap))
        residual = gain - common.astype(gain.dtype)[:, None] * smooth.shape
        misfit = weight * squared_modulus(residual)
        chi_squared = 2 * float(misfit.sum(axis=1).sum(dtype=float))
        return SmoothFit(
            self._model,
            consensus,
            smooth,
            common,
            residual,
            misfit,
            chi_squared,
            self._first_common,
        )

    def _gradient(self, fit: SmoothFit, *, by_delay: bool) -> Gradient:
        pull = self._own.weight * fit.residual
        pull *= 2 * fit.common.astype(pull.dtype).conj()[:, None]
        return fit.smooth.gradient(pull.astype(complex) if by_delay else pull, by_delay=by_delay)

    def _penalty(self, fit: SmoothFit) -> Array:
        weight = self._own.weight
        return np.asarray(weight * (2 * squared_modulus(fit.common)).astype(weight.dtype)[:, None])

    def coefficient_step(self, fit: SmoothFit, valley: bool) -> SmoothFit:
        penalty, gradient = self._penalty(fit), self._gradient(fit, by_delay=False)
        curvature = fit.smooth.curvature(penalty, by_delay=False)
        plain, length = consensus_step(fit.consensus, NormalEquations.of(curvature), gradient)
        if valley:
            further, saving = along_valley(
                fit.consensus,
                plain,
                self._basis,
                curvature,
                gradient,
                penalty.sum(axis=1).astype(float),
                self._model.free_bandpass,
                min(1.0, self.scatter(fit)),
            )
            trial = self.at(further, fit.common, before=fit) if saving else fit
            if trial.chi_squared < fit.chi_squared - length:
                return trial
        return self.at(plain, fit.common, before=fit)

    def delay_step(self, fit: SmoothFit, pace: Array) -> tuple[SmoothFit, Array]:
        """Each antenna keeps its step only if its own cost falls. Also returns the next `pace`."""
        model, old = self._model, fit.consensus
        equations = NormalEquations.of(fit.smooth.curvature(self._penalty(fit).astype(float)))
        gradient = self._gradient(fit, by_delay=True)
        prior = min(1.0, self.scatter(fit)) * delay_prior_weight(self._basis)
        moved, _ = consensus_step(old, equations, gradient, model.delays, prior)
        assert model.delays is not None and old.delay_s is not None and moved.delay_s is not None
        searched_s = model.delays.searched_s
        if model.terms == 1:
            return self.at(moved, fit.common), pace
        most = _MOST_DELAY_TURN_RAD / np.abs(self._basis.phase_per_delay).max()
        delay_s = old.delay_s + pace * np.clip(moved.delay_s - old.delay_s, -most, most)
        # The valley is curved, so the coefficients are solved anew for the new delays.
        trial = self.at(Consensus(old.coefficients, delay_s), fit.common, realign=False)
        gradient = self._gradient(trial, by_delay=False)
        solved, _ = consensus_step(trial.consensus, equations, gradient)
        trial = self.at(solved, fit.common, realign=False, before=trial)

        def cost(of: SmoothFit, delays: Array) -> Array:
            result: Array = 2 * of.misfit.sum(axis=0) + prior * (delays - searched_s) ** 2
            return result

        better = cost(trial, delay_s) < cost(fit, old.delay_s)
        kept = Consensus(
            np.where(better, solved.coefficients, old.coefficients),
            np.where(better, delay_s, old.delay_s),
        )
        return self.at(kept, fit.common), next_pace(pace, ~better)


class Family:
    """Weighted least squares for one kind of model, with any number of terms."""

    def __init__(self, own: OwnGains, basis: Basis, model: GainModel, common: Array) -> None:
        """`common` is a first guess at each subband's common factor."""
        self._rows = _Rows(own, basis, max(int(np.count_nonzero(own.weight)), 1))
        self._model, self._first_common, self._common = model, common, common
        live = own.weight.any(axis=1)
        if not model.free_bandpass:
            amplitude = ratio(float(np.median(own.scale[live])), own.scale)
            self._common = amplitude * np.exp(1j * np.angle(common))
        self._stretches, rows = None, np.flatnonzero(live)
        if len(rows) >= _STRETCHES * _LEAST_STRETCH_ROWS:
            starts = rows[np.linspace(0, len(rows), _STRETCHES, endpoint=False).astype(int)]
            delay_s = None if model.delays is None else model.delays.searched_s
            self._stretches = self._rows.averaged(np.r_[0, starts[1:]], self._common, delay_s)
            self._stretches = self._stretches.in_double()
        else:
            self._rows = self._rows.in_double()
        self._fits: dict[int, SmoothFit] = {}

    def holds(self, model: GainModel, common: Array) -> bool:
        same = type(model) is type(self._model) and model.delays is self._model.delays
        return same and common is self._first_common

    def fit(self, model: GainModel) -> SmoothFit:
        if model.terms not in self._fits:
            self._fits[model.terms] = self._fit(model)
        return self._fits[model.terms]

    def _fit(self, model: GainModel) -> SmoothFit:
        fitter, common = _Fitter(self._rows, model, self._first_common), self._common
        if self._stretches is None:
            return fitter.converge(fitter.begin(common))
        ones = np.ones(_STRETCHES, complex)
        coarse = _Fitter(self._stretches, model, ones)
        near = coarse.converge(coarse.begin(ones)).consensus
        coefficients = near.coefficients.astype(self._rows.own.gain.dtype)
        start = fitter.at(Consensus(coefficients, near.delay_s), common)
        fit = fitter.coefficient_step(start, valley=False)
        settled = start.chi_squared - fit.chi_squared <= fitter.enough(fit)
        return fit if settled else fitter.converge(fit)
