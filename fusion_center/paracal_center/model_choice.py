"""Which gain model, and how many terms, the data call for."""

from dataclasses import dataclass, replace

import numpy as np

from paracal_center.band import Band
from paracal_center.delays import resolution_s, search_delays
from paracal_center.smooth_fit import SmoothFit, align_neighbours, fit_smooth
from paracal_center.state import GainModel
from paracal_center.survey import Survey
from paracal_common.arrays import Array
from paracal_common.limits import MAX_TERMS
from paracal_common.signal_model import ratio, squared_modulus

# Misfit, over the noise, at which each subband's own gains become the better estimate. An
# unmodelled sky scatters those about the truth as well, so it takes more there.
_ROUGH_OVER_NOISE = 2.0
_ROUGH_OVER_SKY = 6.0
_SKY_MISFIT = 2.0
_STRETCHES = 16
_USUAL_TERMS = 5
_TREND_CHI_SQUARED = 18.0


@dataclass(frozen=True)
class Choice:
    fit: SmoothFit | None
    """None for free gains in every subband."""
    widening: float = 1.0
    """By how much gains' errors exceed the stated variance, once averaged over many subbands."""


class _Chooser:
    def __init__(self, survey: Survey, band: Band) -> None:
        self.survey, self.band = survey, band
        self.live = survey.weight.any(axis=1)
        self.subbands = len(np.unique(band.frequency_hz[self.live]))
        self.antennas = int(survey.weight.any(axis=0).sum())
        self.samples = int(np.count_nonzero(survey.weight))
        self.scatter = 1.0
        unmodelled = 1 - 1 / float(np.median(survey.subbands.inflation[self.live]))
        self.sky_misfit = 0.0 if band.problem.sky.listed else _SKY_MISFIT * unmodelled
        """The reduced χ² that a real sky can leave in gains that truly follow the model."""
        self.by_chance = 1 + 3 / np.sqrt(self.antennas * min(self.subbands, _STRETCHES) / 2)
        """The scatter that the stated variances may give all the same."""
        # A parameter is worth fitting if it saves about twice its share of χ²; but when a term
        # adds hundreds at once, far less than that is already beyond chance.
        self.price = float(np.clip(1 + 3.5 / np.sqrt(self.antennas), 1.3, 2.5))

    def fit(self, model: GainModel, common: Array) -> SmoothFit:
        return fit_smooth(self.survey, self.band.basis, model, common)

    def parameters(self, model: GainModel) -> int:
        return model.real_parameters(int(self.live.sum()), self.antennas)

    def reduced(self, fit: SmoothFit) -> float:
        freedom = 2 * self.samples - self.parameters(fit.model) - int(self.live.sum())
        return fit.chi_squared / freedom if freedom >= self.antennas else 1.0

    def score(self, fit: SmoothFit) -> float:
        return fit.chi_squared / self.scatter + self.price * self.parameters(fit.model)

    def richest(self, model: GainModel, common: Array) -> SmoothFit:
        """More terms than the gains should need: what is left measures the scatter."""
        most = min(MAX_TERMS, max(self.subbands // 2, min(self.subbands - 1, 3), 1))
        fit = self.fit(replace(model, terms=min(most, _USUAL_TERMS)), common)
        if most > _USUAL_TERMS and self.slow_scatter(fit) > 1.3:
            fit = self.fit(replace(model, terms=most), common)
        return fit

    def slow_scatter(self, fit: SmoothFit) -> float:
        """The reduced χ² of residuals averaged over stretches of the band.

        An unmodelled sky gives neighbouring subbands the same error, which does not average away,
        and which extra terms would follow.
        """
        rows = np.flatnonzero(self.live)
        if len(rows) < 2 * _STRETCHES:
            return self.reduced(fit)
        starts = rows[np.linspace(0, len(rows), _STRETCHES, endpoint=False).astype(int)]
        model = self.survey.gain - fit.residual
        pull = np.add.reduceat(self.survey.weight * fit.residual * model.conj(), starts)
        weight = np.add.reduceat(self.survey.weight * squared_modulus(model), starts)
        by_antenna = ratio(squared_modulus(pull), weight).sum(axis=0)
        return float(by_antenna.sum()) / (self.antennas * (_STRETCHES - fit.model.terms))

    def best_terms(self, rich: SmoothFit, model: GainModel, least: int = 1) -> SmoothFit:
        """Add terms until not even the richest model's χ² would pay for another."""
        fits: list[SmoothFit] = []
        for terms in range(least, max(rich.model.terms, least) + 1):
            candidate = replace(model, terms=terms)
            hope = rich.chi_squared / self.scatter + self.price * self.parameters(candidate)
            if fits and hope >= min(map(self.score, fits)):
                break
            fits.append(self.fit(candidate, rich.first_common))
            if self.reduced(fits[-1]) < self.sky_misfit:
                return fits[-1]
            # Past the true order, each term saves only its share of the noise.
            if (
                fits[-1].chi_squared - rich.chi_squared
                < self.scatter * (self.parameters(rich.model) - self.parameters(candidate))
                + 0.5 * self.scatter * (self.price - 1) * 2 * self.antennas
            ):
                break
        return min(fits, key=self.score)


def _delay_model(chooser: _Chooser, plain: SmoothFit | None) -> tuple[GainModel, Array]:
    """`plain` has no delays; if it fits every antenna, the delays can only be short."""
    survey, slope = chooser.survey, chooser.band.basis.phase_per_delay
    short = False
    if plain is not None:
        misfit = plain.misfit.sum(axis=0)
        expected = np.count_nonzero(survey.weight, axis=0)
        signal = np.sum(survey.weight * squared_modulus(survey.gain), axis=0) - expected
        excess = misfit - expected
        short = bool(np.all((excess <= 4 * np.sqrt(expected)) | (excess < 0.2 * signal)))
    delay_s, common = search_delays(survey, slope, plain.first_common if plain and short else None)
    return GainModel(1, True, survey.weight.any(axis=0), delay_s), common


def _few_delays(chooser: _Chooser, model: GainModel) -> GainModel | None:
    """The same model with delays only on the odd long cables, if there are just a few."""
    assert model.searched_delay_s is not None
    slope = chooser.band.basis.phase_per_delay[chooser.live]
    long = np.abs(model.searched_delay_s) > 0.5 * resolution_s(slope)
    if not 0 < long.sum() < chooser.antennas / 4:
        return None
    return GainModel(1, True, long, model.searched_delay_s * long)


def choose_model(survey: Survey, band: Band, noise_share: float) -> Choice:
    if band.options.gain_model == "per-subband" or not survey.weight.any():
        return Choice(None)
    options, chooser = band.options, _Chooser(survey, band)
    name, terms = options.gain_model, options.terms
    if name == "auto" and chooser.subbands < 3:
        return Choice(None)

    # Only a listed sky has powers that are known well enough for the paper's model.
    polynomial = name == "polynomial" or (name == "auto" and band.problem.sky.listed)
    families: list[SmoothFit] = []
    if polynomial or chooser.subbands < 2:
        families.append(chooser.richest(GainModel(1), align_neighbours(survey)))
    if name != "polynomial" and chooser.subbands >= 2:
        model, common = _delay_model(chooser, families[0] if families else None)
        if chooser.sky_misfit > 1 and terms is None:
            simplest = chooser.fit(model, common)
            if chooser.reduced(simplest) < chooser.sky_misfit:
                return Choice(simplest, max(1.0, chooser.slow_scatter(simplest)))
        few = _few_delays(chooser, model) if name == "auto" and polynomial else None
        families += [chooser.richest(each, common) for each in (model, few) if each]
    closest = min(families, key=lambda fit: fit.chi_squared)
    scatter = chooser.slow_scatter(closest)
    # Far less scatter than stated means exact data, which deserve an exact model.
    chooser.scatter = max(scatter, noise_share)
    if chooser.scatter > 1.5:
        chooser.price = max(chooser.price, 2.5)

    def settle(rich: SmoothFit, model: GainModel, least: int = 1) -> SmoothFit:
        if terms is None:
            return chooser.best_terms(rich, model, least)
        return chooser.fit(replace(model, terms=min(terms, chooser.subbands)), rich.first_common)

    hopeful = [
        rich
        for rich in families
        if rich.chi_squared - closest.chi_squared
        <= chooser.scatter * chooser.price * chooser.parameters(closest.model)
    ]
    fits = [settle(rich, rich.model) for rich in hopeful]
    best = min(fits, key=chooser.score)
    if name == "polynomial":
        best = _paper_model(chooser, families[0], fits[0], terms)[0]
    elif polynomial and hopeful[0] is families[0]:
        paper, adequate = _paper_model(chooser, families[0], fits[0], terms)
        # Where both fit, the paper's model stands unless the other is much the simpler.
        spared = (
            chooser.parameters(paper.model) - chooser.parameters(best.model)
        ) / chooser.antennas
        chance = chooser.scatter * (2 * chooser.subbands + 5 * np.sqrt(chooser.antennas))
        if adequate and spared < 4 and paper.chi_squared < best.chi_squared + chance:
            best = paper

    if name == "auto" and _too_rough(chooser, best):
        return Choice(None)
    scatter = max(scatter, chooser.slow_scatter(best)) if chooser.sky_misfit > 1 else scatter
    return Choice(best, max(1.0, scatter) if scatter > chooser.by_chance else 1.0)


def _paper_model(
    chooser: _Chooser, rich: SmoothFit, free: SmoothFit, terms: int | None
) -> tuple[SmoothFit, bool]:
    """The polynomial with no bandpass, given the best one with; and whether it fits as well.

    A term that all antennas share shows in the common amplitude long before it shows in each
    antenna, so terms are added until that amplitude is followed too.
    """
    least, most = free.model.terms, max(rich.model.terms, free.model.terms)
    for count in range(least, least + 1 if terms else most + 1):
        fit = chooser.fit(GainModel(count, free_bandpass=False), rich.first_common)
        if terms is None and count > free.model.terms:
            free = chooser.fit(GainModel(count), rich.first_common)
        misfit = _common_misfit(chooser, fit)
        freedom = max(len(misfit) - count, 1)
        next_terms = chooser.band.basis.polynomial[chooser.live, : count + 1]
        weighted = next_terms * _common_precision(chooser, fit)[:, None]
        trend = np.sum((np.linalg.qr(weighted)[0].T @ misfit) ** 2)
        # A polynomial can also fake that trend by turning its common phase, at a cost elsewhere.
        in_fit = np.sum(misfit**2 * chooser.survey.subbands.self_noise[chooser.live]) / 2
        strain = fit.chi_squared - free.chi_squared - in_fit
        level = np.sum(misfit**2) < chooser.scatter * (freedom + 5 * np.sqrt(2 * freedom) + 5)
        if level and trend + strain < _TREND_CHI_SQUARED * chooser.scatter:
            return fit, True
    return fit, False


def _common_precision(chooser: _Chooser, fit: SmoothFit) -> Array:
    """(subband,): one over the relative error of the amplitude that the antennas share."""
    survey = chooser.survey
    signal = np.vecdot(survey.weight, squared_modulus(survey.gain - fit.residual))
    # It is measured as a power, on which the sources' own noise acts twice over.
    result: Array = np.sqrt(4 * signal / survey.subbands.self_noise)[chooser.live]
    return result


def _common_misfit(chooser: _Chooser, fit: SmoothFit) -> Array:
    """(subband,): the residual of that amplitude, in σ."""
    survey = chooser.survey
    model = survey.gain - fit.residual
    excess = ratio(
        np.vecdot(model, survey.weight * fit.residual).real,
        np.vecdot(survey.weight, squared_modulus(model)),
    )
    result: Array = excess[chooser.live] * _common_precision(chooser, fit)
    return result


def _too_rough(chooser: _Chooser, fit: SmoothFit) -> bool:
    survey = chooser.survey
    unmodelled_sky = np.median(survey.subbands.inflation[chooser.live]) > 2
    # A few faulty antennas or subbands are flagged instead.
    misfit = np.sort(fit.misfit[chooser.live], axis=1)[:, -(chooser.antennas + 1) // 2]
    freedom = 1 - chooser.parameters(fit.model) / (2 * chooser.samples)
    typical = float(np.quantile(misfit, 0.7)) / np.log(2) / max(freedom, 0.1)
    return bool(typical > (_ROUGH_OVER_SKY if unmodelled_sky else _ROUGH_OVER_NOISE))
