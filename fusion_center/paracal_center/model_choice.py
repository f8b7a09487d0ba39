"""Which gain model, and how many terms, the data call for."""

from dataclasses import dataclass, replace

import numpy as np

from paracal_center.band import Band
from paracal_center.delays import resolution_s, search_delays
from paracal_center.state import GainModel
from paracal_center.survey import SmoothFit, Survey, align_neighbours, fit_smooth
from paracal_common.arrays import Array
from paracal_common.limits import MAX_TERMS
from paracal_common.signal_model import ratio, squared_modulus

# Misfit, over the noise, at which each subband's own gains become the better estimate. An
# unmodelled sky scatters those about the truth as well, so it takes more there.
_ROUGH_OVER_NOISE = 2.0
_ROUGH_OVER_SKY = 6.0
_STRETCHES = 16
_USUAL_TERMS = 5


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
            fit = self.fit(replace(model, terms=most), fit.common)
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
            fits.append(self.fit(candidate, fits[-1].common if fits else rich.common))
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
        misfit = plain.misfit(survey).sum(axis=0)
        expected = np.count_nonzero(survey.weight, axis=0)
        signal = np.sum(survey.weight * squared_modulus(survey.gain), axis=0) - expected
        excess = misfit - expected
        short = bool(np.all((excess <= 4 * np.sqrt(expected)) | (excess < 0.2 * signal)))
    delay_s, common = search_delays(survey, slope, plain.common if plain and short else None)
    return GainModel(1, True, survey.weight.any(axis=0), delay_s), common


def _few_delays(chooser: _Chooser, model: GainModel) -> GainModel | None:
    """The same model with delays only on the odd long cables, if there are just a few."""
    assert model.searched_delay_s is not None
    slope = chooser.band.basis.phase_per_delay[chooser.live]
    long = np.abs(model.searched_delay_s) > 0.5 * resolution_s(slope)
    if not 0 < long.sum() < chooser.antennas / 4:
        return None
    return GainModel(1, True, long, model.searched_delay_s * long)


def choose_model(survey: Survey, band: Band) -> Choice:
    options, chooser = band.options, _Chooser(survey, band)
    name, terms = options.gain_model, options.terms
    if name == "per-subband" or not chooser.samples:
        return Choice(None)
    if name == "auto" and chooser.subbands < 3:
        return Choice(None)

    # Only a listed sky has powers that are known well enough for the paper's model.
    polynomial = name == "polynomial" or (name == "auto" and band.problem.sky.listed)
    families: list[SmoothFit] = []
    if polynomial or chooser.subbands < 2:
        families.append(chooser.richest(GainModel(1), align_neighbours(survey)))
    if name != "polynomial" and chooser.subbands >= 2:
        model, common = _delay_model(chooser, families[0] if families else None)
        few = _few_delays(chooser, model) if name == "auto" and polynomial else None
        families += [chooser.richest(each, common) for each in (model, few) if each]
    closest = min(families, key=lambda fit: fit.chi_squared)
    chooser.scatter = max(1.0, chooser.slow_scatter(closest))
    if chooser.scatter > 1.5:
        chooser.price = max(chooser.price, 2.5)

    def settle(rich: SmoothFit, model: GainModel, least: int = 1) -> SmoothFit:
        if terms is None:
            return chooser.best_terms(rich, model, least)
        return chooser.fit(replace(model, terms=min(terms, chooser.subbands)), rich.common)

    hopeful = [
        rich
        for rich in families
        if rich.chi_squared - closest.chi_squared
        <= chooser.scatter * chooser.price * chooser.parameters(closest.model)
    ]
    fits = [settle(rich, rich.model) for rich in hopeful]
    best = min(fits, key=chooser.score)
    if polynomial and hopeful[0] is families[0]:
        paper = settle(families[0], GainModel(1, free_bandpass=False), fits[0].model.terms)
        if name == "polynomial" or _as_good(chooser, paper, best):
            best = paper

    if name == "auto" and _too_rough(chooser, best):
        return Choice(None)
    return Choice(best, chooser.scatter)


def _as_good(chooser: _Chooser, paper: SmoothFit, best: SmoothFit) -> bool:
    """Whether the paper's model fits, or needs a free bandpass after all."""
    # The bandpass has few parameters, so chance gives each a larger share of χ².
    allowance = 4 * np.sqrt(2 * chooser.subbands) if best.model.free_delay is None else 0
    return bool(chooser.score(paper) <= chooser.score(best) + allowance)


def _too_rough(chooser: _Chooser, fit: SmoothFit) -> bool:
    survey = chooser.survey
    unmodelled_sky = np.median(survey.subbands.inflation[chooser.live]) > 2
    # A typical subband of a typical antenna: a few faulty ones are flagged instead.
    misfit = fit.misfit(survey)[survey.weight > 0]
    freedom = 1 - chooser.parameters(fit.model) / (2 * chooser.samples)
    typical = float(np.median(misfit)) / np.log(2) / max(freedom, 0.1)
    return bool(typical > (_ROUGH_OVER_SKY if unmodelled_sky else _ROUGH_OVER_NOISE))
