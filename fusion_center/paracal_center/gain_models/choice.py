"""Which gain model, and how many terms, the data call for."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from paracal_center.fit.band import Band
from paracal_center.fit.gain_model import FreeDelays, GainModel
from paracal_center.fit.outliers import CHANCE_SIGMA, chance_limit
from paracal_center.fit.own_gains import OwnGains
from paracal_center.gain_models.comparison import Comparison
from paracal_center.gain_models.delay_search import resolution_s, search_delays
from paracal_center.gain_models.kinds import Bandpass, Delay
from paracal_center.gain_models.least_squares import SmoothFit, align_neighbours
from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.model.noise import sky_errors_dominate

# Misfit, over the noise, at which each subband's own gains become the better estimate. An
# unmodelled sky scatters those about the truth as well, so it takes more there.
_ROUGH_OVER_NOISE = 2.0
_ROUGH_OVER_SKY = 6.0
# Where both fit, the paper's model stands unless another spares each antenna this many parameters.
_SPARED_PARAMETERS = 4
# Two frequencies fit any delay model exactly, so with fewer than this there is nothing to choose.
_FEWEST_SUBBANDS = 3
# A cable too long for the polynomial leaves at least this share of its antenna's power unexplained.
_LONG_CABLE_MISFIT = 0.2
# Delays go on the long cables alone if these are under this share of the antennas.
_FEW_CABLES = 0.25
# Roughness is judged at this quantile of the rows, since a few faulty ones are flagged instead.
_ROUGH_QUANTILE = 0.7
# A model that has nearly as many parameters as data is credited with this share of freedom.
_LEAST_FREEDOM = 0.1


@bundle
class Choice:
    fit: SmoothFit | None
    """None for free gains in every subband."""
    widening: float = 1.0
    """By how much gains' errors exceed the stated variance, once averaged over many subbands."""
    nearest: SmoothFit | None = None
    """The best smooth fit, even if it was too rough to be chosen."""


class Chooser:
    """The models of one set of gains. Each is fitted only when it is first needed."""

    def __init__(
        self, own: OwnGains, band: Band, noise_share: float, *, provisional: bool = False
    ) -> None:
        """A `provisional` choice will be made again, and so need not have the fewest terms."""
        self._comparison, name, self._provisional = None, band.options.gain_model, provisional
        if name != "per-subband" and own.weight.any():
            self._comparison = Comparison(own, band, noise_share)
            if name == "auto" and self._comparison.subbands < _FEWEST_SUBBANDS:
                self._comparison = None

    @cached_property
    def choice(self) -> Choice:
        if self._comparison is None:
            return Choice(None)
        return _choose(self._comparison, self._delays_alone, self._provisional)

    @property
    def stiffest(self) -> SmoothFit | None:
        """Delays alone, on a real sky. More terms would bend to follow a block of spoilt rows."""
        return self._delays_alone or self.choice.nearest

    @cached_property
    def _delays_alone(self) -> SmoothFit | None:
        comparison = self._comparison
        if comparison is None or comparison.band.policy.exact or _without_delays(comparison):
            return None
        return comparison.fit(*_delay_model(comparison))


def _without_delays(comparison: Comparison) -> bool:
    return comparison.band.options.gain_model == "polynomial" or comparison.subbands < 2


def _choose(comparison: Comparison, simplest: SmoothFit | None, provisional: bool) -> Choice:
    own, band, name = comparison.own, comparison.band, comparison.band.options.gain_model
    if _without_delays(comparison):
        rich = comparison.richest(Bandpass(1), align_neighbours(own))
        comparison.measure_by(rich)
        best = comparison.best_terms(rich)
        if name == "polynomial":
            best = comparison.paper_model(rich, best)[0]
    elif name == "auto" and band.policy.exact:
        best, rich = _best_of_all(comparison)
    else:
        assert name in ("auto", "delay")
        best, rich = _best_with_delays(comparison, simplest, provisional)
    if name == "auto" and _too_rough(comparison, best):
        return Choice(None, nearest=best)
    scatter = comparison.slow_scatter(best if comparison.sky_misfit > 1 else rich)
    return Choice(best, scatter if scatter > comparison.by_chance else 1.0, best)


def _delay_model(comparison: Comparison, common: Array | None = None) -> tuple[GainModel, Array]:
    own = comparison.own
    delay_s, common = search_delays(
        own.gain, own.weight, comparison.band.basis.phase_per_delay, common
    )
    return Delay(1, FreeDelays(own.count > 0, delay_s)), common


def _best_with_delays(
    comparison: Comparison, simplest: SmoothFit | None, provisional: bool
) -> tuple[SmoothFit, SmoothFit]:
    """The best fit, and the one that measured the scatter."""
    if simplest is None:
        model, common = _delay_model(comparison)
    else:
        model, common, asked = simplest.model, simplest.first_common, comparison.band.options.terms
        if asked is None and 1 < comparison.sky_misfit > comparison.reduced(simplest):
            return simplest, simplest
        if asked is None and provisional:
            usual = comparison.usual(model, common)
            if not _too_rough(comparison, usual):
                return usual, usual
    rich = comparison.richest(model, common)
    comparison.measure_by(rich)
    auto = comparison.band.options.gain_model == "auto" and comparison.band.options.terms is None
    if auto and _too_rough(comparison, rich):  # Fewer terms could only be rougher.
        return comparison.usual(model, common), rich
    return comparison.best_terms(rich), rich


def _best_of_all(comparison: Comparison) -> tuple[SmoothFit, SmoothFit]:
    """The same among the paper's model, a free bandpass, and delays on some or all antennas."""
    plain = comparison.richest(Bandpass(1), align_neighbours(comparison.own))
    no_long_delays = _fits_every_antenna(comparison.own, plain)
    at_noise = no_long_delays and comparison.slow_scatter(plain) < comparison.by_chance
    delayed: list[SmoothFit] = []
    if not at_noise:
        model, common = _delay_model(comparison, plain.first_common if no_long_delays else None)
        delayed = [
            comparison.richest(each, common)
            for each in (model, *_on_long_cables(comparison, model))
        ]
    closest = min([plain, *delayed], key=lambda fit: fit.chi_squared)
    comparison.measure_by(closest)

    def hopeful(rich: SmoothFit) -> bool:
        return comparison.chi_squared(rich) <= comparison.score(closest)

    fits, paper = [], None
    if hopeful(plain):
        fits.append(comparison.best_terms(plain))
        fit, adequate = comparison.paper_model(plain, fits[0])
        paper = fit if adequate else None
    if at_noise:
        # A single term and a delay are three parameters.
        if paper and 2 * paper.model.terms - 3 < _SPARED_PARAMETERS:
            return paper, closest
        model, common = _delay_model(comparison, plain.first_common)
        delayed = [
            replace(plain, model=replace(model, terms=plain.model.terms), first_common=common)
        ]
    for rich in filter(hopeful, delayed):
        fits.append(comparison.best_terms(rich, min(map(comparison.score, fits), default=np.inf)))
    best = min(fits, key=comparison.score)
    if paper:
        spared = comparison.parameters(paper.model) - comparison.parameters(best.model)
        # The rival's bandpass saves this much on noise, and its other parameters scatter the rest.
        chance = 2 * comparison.subbands + CHANCE_SIGMA * np.sqrt(2 * comparison.antennas)
        as_close = comparison.chi_squared(paper) < comparison.chi_squared(best) + chance
        if as_close and spared < _SPARED_PARAMETERS * comparison.antennas:
            return paper, closest
    return best, closest


def _fits_every_antenna(own: OwnGains, fit: SmoothFit) -> bool:
    count, misfit = own.count, fit.misfit.sum(axis=0)
    small = misfit - count < _LONG_CABLE_MISFIT * (own.signal.sum(axis=0) - count)
    return bool(np.all(small | (misfit <= chance_limit(count))))


def _on_long_cables(comparison: Comparison, model: GainModel) -> list[GainModel]:
    """The same model with delays only on the odd long cables, if there are just a few."""
    assert model.delays is not None
    slope = comparison.band.basis.phase_per_delay[comparison.live]
    long = np.abs(model.delays.searched_s) > resolution_s(slope) / 2
    if not 0 < long.sum() < _FEW_CABLES * comparison.antennas:
        return []
    return [Delay(1, FreeDelays(long, model.delays.searched_s * long))]


def _too_rough(comparison: Comparison, fit: SmoothFit) -> bool:
    unmodelled_sky = sky_errors_dominate(np.median(comparison.own.rows.inflation[comparison.live]))
    # Each row's median over the antennas in use, whose misfits sort above the others' zeros.
    middle = fit.misfit.shape[1] - (comparison.antennas + 1) // 2
    misfit = np.partition(fit.misfit[comparison.live], middle, axis=1)[:, middle]
    freedom = 1 - comparison.parameters(fit.model) / (2 * comparison.samples)
    typical = float(np.quantile(misfit, _ROUGH_QUANTILE)) / np.log(2) / max(freedom, _LEAST_FREEDOM)
    return bool(typical > (_ROUGH_OVER_SKY if unmodelled_sky else _ROUGH_OVER_NOISE))
