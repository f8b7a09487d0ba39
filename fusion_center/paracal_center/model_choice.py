"""Which gain model, and how many terms, the data call for."""

from dataclasses import dataclass, replace

import numpy as np

from paracal_center.band import Band
from paracal_center.candidates import Candidates
from paracal_center.delays import resolution_s, search_delays
from paracal_center.smooth_fit import SmoothFit, align_neighbours
from paracal_center.state import GainModel
from paracal_center.survey import Survey
from paracal_common.arrays import Array
from paracal_common.model.signal_model import squared_modulus

# Misfit, over the noise, at which each subband's own gains become the better estimate. An
# unmodelled sky scatters those about the truth as well, so it takes more there.
_ROUGH_OVER_NOISE = 2.0
_ROUGH_OVER_SKY = 6.0
# Where both fit, the paper's model stands unless another spares each antenna this many parameters.
_SPARED_PARAMETERS = 4


@dataclass(frozen=True)
class Choice:
    fit: SmoothFit | None
    """None for free gains in every subband."""
    widening: float = 1.0
    """By how much gains' errors exceed the stated variance, once averaged over many subbands."""


def choose_model(survey: Survey, band: Band, noise_share: float) -> Choice:
    name = band.options.gain_model
    if name == "per-subband" or not survey.weight.any():
        return Choice(None)
    candidates = Candidates(survey, band, noise_share)
    if name == "auto" and candidates.subbands < 3:
        return Choice(None)
    if name == "polynomial" or candidates.subbands < 2:
        rich = candidates.richest(GainModel(1), align_neighbours(survey))
        candidates.measure_by(rich)
        best = candidates.best_terms(rich)
        if name == "polynomial":
            best = candidates.paper_model(rich, best)[0]
    elif name == "auto" and band.problem.sky.listed:
        # Only a listed sky has powers that are known well enough for the paper's model.
        best, rich = _best_of_all(candidates)
    else:
        best, rich = _best_with_delays(candidates)
    if name == "auto" and _too_rough(candidates, best):
        return Choice(None)
    scatter = candidates.slow_scatter(best if candidates.sky_misfit > 1 else rich)
    return Choice(best, scatter if scatter > candidates.by_chance else 1.0)


def _delay_model(candidates: Candidates, common: Array | None = None) -> tuple[GainModel, Array]:
    survey = candidates.survey
    delay_s, common = search_delays(survey, candidates.band.basis.phase_per_delay, common)
    return GainModel(1, True, survey.weight.sum(axis=0) > 0, delay_s), common


def _best_with_delays(candidates: Candidates) -> tuple[SmoothFit, SmoothFit]:
    """The best fit, and the one that measured the scatter."""
    model, common = _delay_model(candidates)
    if candidates.sky_misfit > 1 and candidates.band.options.terms is None:
        simplest = candidates.fit(model, common)
        if candidates.reduced(simplest) < candidates.sky_misfit:
            return simplest, simplest
    rich = candidates.richest(model, common)
    candidates.measure_by(rich)
    return candidates.best_terms(rich), rich


def _best_of_all(candidates: Candidates) -> tuple[SmoothFit, SmoothFit]:
    """The same among the paper's model, a free bandpass, and delays on some or all antennas."""
    plain = candidates.richest(GainModel(1), align_neighbours(candidates.survey))
    no_long_delays = _fits_every_antenna(candidates.survey, plain)
    at_noise = no_long_delays and candidates.slow_scatter(plain) < candidates.by_chance
    delayed: list[SmoothFit] = []
    if not at_noise:
        model, common = _delay_model(candidates, plain.first_common if no_long_delays else None)
        delayed = [candidates.richest(each, common) for each in (model, *_few(candidates, model))]
    closest = min([plain, *delayed], key=lambda fit: fit.chi_squared)
    candidates.measure_by(closest)

    def hopeful(rich: SmoothFit) -> bool:
        return candidates.chi_squared(rich) <= candidates.score(closest)

    fits, paper = [], None
    if hopeful(plain):
        fits.append(candidates.best_terms(plain))
        fit, adequate = candidates.paper_model(plain, fits[0])
        paper = fit if adequate else None
    if at_noise:
        # A single term and a delay are three parameters.
        if paper and 2 * paper.model.terms - 3 < _SPARED_PARAMETERS:
            return paper, closest
        model, common = _delay_model(candidates, plain.first_common)
        delayed = [
            replace(plain, model=replace(model, terms=plain.model.terms), first_common=common)
        ]
    for rich in filter(hopeful, delayed):
        fits.append(candidates.best_terms(rich, min(map(candidates.score, fits), default=np.inf)))
    best = min(fits, key=candidates.score)
    if paper:
        spared = candidates.parameters(paper.model) - candidates.parameters(best.model)
        chance = 2 * candidates.subbands + 5 * np.sqrt(candidates.antennas)
        as_close = candidates.chi_squared(paper) < candidates.chi_squared(best) + chance
        if as_close and spared < _SPARED_PARAMETERS * candidates.antennas:
            return paper, closest
    return best, closest


def _fits_every_antenna(survey: Survey, fit: SmoothFit) -> bool:
    expected = np.count_nonzero(survey.weight, axis=0)
    signal = np.sum(survey.weight * squared_modulus(survey.gain), axis=0) - expected
    excess = fit.misfit.sum(axis=0) - expected
    return bool(np.all((excess <= 4 * np.sqrt(expected)) | (excess < 0.2 * signal)))


def _few(candidates: Candidates, model: GainModel) -> list[GainModel]:
    """The same model with delays only on the odd long cables, if there are just a few."""
    assert model.searched_delay_s is not None
    slope = candidates.band.basis.phase_per_delay[candidates.live]
    long = np.abs(model.searched_delay_s) > 0.5 * resolution_s(slope)
    if not 0 < long.sum() < candidates.antennas / 4:
        return []
    return [GainModel(1, True, long, model.searched_delay_s * long)]


def _too_rough(candidates: Candidates, fit: SmoothFit) -> bool:
    unmodelled_sky = np.median(candidates.survey.subbands.inflation[candidates.live]) > 2
    # Quantiles, since a few faulty antennas or subbands are flagged instead.
    middle = fit.misfit.shape[1] - (candidates.antennas + 1) // 2
    misfit = np.partition(fit.misfit[candidates.live], middle, axis=1)[:, middle]
    freedom = 1 - candidates.parameters(fit.model) / (2 * candidates.samples)
    typical = float(np.quantile(misfit, 0.7)) / np.log(2) / max(freedom, 0.1)
    return bool(typical > (_ROUGH_OVER_SKY if unmodelled_sky else _ROUGH_OVER_NOISE))
