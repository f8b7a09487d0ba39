"""Fits of gain models to the rows' own gains, and the scores by which they are compared."""

from dataclasses import replace

import numpy as np

from paracal_center.fit.band import Band
from paracal_center.fit.gain_model import GainModel
from paracal_center.fit.outliers import chance_limit
from paracal_center.fit.own_gains import OwnGains
from paracal_center.gain_models.kinds import Bandpass, Polynomial
from paracal_center.gain_models.least_squares import Family, SmoothFit
from paracal_common.arrays import Array
from paracal_common.limits import MAX_TERMS
from paracal_common.model.noise import sky_error_share
from paracal_common.model.signal_model import ratio, squared_modulus

# Residuals are averaged over this many stretches of the band: twice the most terms.
_STRETCHES = 2 * MAX_TERMS
# Real gains rarely need more terms, so more are tried only if these leave a slow scatter this high.
_USUAL_TERMS = 5
_SCATTER_FOR_MORE_TERMS = 1.3
# The richest model leaves half the rows to measure the scatter, unless it would have fewer terms.
_FEWEST_RICH_TERMS = 3
# A misfit of more than this share of the gains' power is not for want of terms.
_NEAR_MISFIT = 0.1
# χ² for each antenna of a term that is needed beyond doubt; noise gives about 2.
_PLAIN_TERM = 50.0
# The reduced χ² that an incomplete sky model can leave in gains that truly follow the model.
_SKY_MISFIT = 2.0
# For the few degrees of freedom of a trend in the common amplitude, this is beyond chance.
_TREND_CHI_SQUARED = 18.0
# The χ² that a parameter must save. Noise saves 1; a term adds parameters for every antenna at
# once, so with many antennas little more than that is already this many σ beyond chance.
_PRICE_SIGMA = 3.5
_PRICE_RANGE = (1.3, 2.5)
# Past this scatter the errors are not noise, and the highest price is asked.
_MOST_NOISE_SCATTER = 1.5


class Comparison:
    """Fits models to one set of gains, and scores each by its χ² and its parameters."""

    def __init__(self, own: OwnGains, band: Band, noise_share: float) -> None:
        self.own, self.band, self._noise_share = own, band, noise_share
        self.live = own.weight.sum(axis=1) > 0
        self.subbands = len(np.unique(band.frequency_hz[self.live]))
        self.antennas = int(np.count_nonzero(own.weight.sum(axis=0)))
        self.samples = int(np.count_nonzero(own.weight))
        self.sky_misfit = 0.0
        """The reduced χ² that errors of the sky model could account for."""
        if not band.policy.exact:
            self.sky_misfit = _SKY_MISFIT * sky_error_share(own.rows.inflation[self.live])
        count = self.antennas * min(self.subbands, _STRETCHES)
        self.by_chance = float(chance_limit(count)) / count
        """The largest scatter that chance gives where the stated variances are right."""
        self._scatter = self._price = 1.0
        fewest = min(self.subbands - 1, _FEWEST_RICH_TERMS)
        self._most_terms = min(MAX_TERMS, max(self.subbands // 2, fewest, 1))
        self._families: list[Family] = []

    def fit(self, model: GainModel, common: Array) -> SmoothFit:
        family = next((x for x in self._families if x.holds(model, common)), None)
        if family is None:
            family = Family(self.own, model.basis(self.band), model, common)
            self._families.append(family)
        return family.fit(model)

    def usual(self, model: GainModel, common: Array) -> SmoothFit:
        """With as many terms as real gains need."""
        return self.fit(replace(model, terms=min(self._most_terms, _USUAL_TERMS)), common)

    def richest(self, model: GainModel, common: Array) -> SmoothFit:
        """More terms than the gains should need: what is left measures the scatter."""
        fit, most = self.usual(model, common), self._most_terms
        wanting = most > _USUAL_TERMS and self.slow_scatter(fit) > _SCATTER_FOR_MORE_TERMS
        if wanting and self._is_near(fit):
            fit = self.fit(replace(model, terms=most), common)
        return fit

    def measure_by(self, rich: SmoothFit) -> None:
        """Take the scatter that `rich` leaves as the unit of χ²."""
        self._scatter = max(self.slow_scatter(rich), self._noise_share)
        price = np.clip(1 + _PRICE_SIGMA / np.sqrt(self.antennas), *_PRICE_RANGE)
        self._price = _PRICE_RANGE[1] if self._scatter > _MOST_NOISE_SCATTER else float(price)

    def parameters(self, model: GainModel) -> int:
        return model.real_parameters(int(self.live.sum()), self.antennas)

    def chi_squared(self, fit: SmoothFit) -> float:
        return fit.chi_squared / self._scatter

    def charge(self, model: GainModel) -> float:
        return self._price * self.parameters(model)

    def score(self, fit: SmoothFit) -> float:
        return self.chi_squared(fit) + self.charge(fit.model)

    def reduced(self, fit: SmoothFit) -> float:
        freedom = 2 * self.samples - self.parameters(fit.model) - int(self.live.sum())
        return fit.chi_squared / freedom if freedom >= self.antennas else 1.0

    def slow_scatter(self, fit: SmoothFit) -> float:
        """The reduced χ² of residuals averaged over stretches of the band.

        An unmodelled sky gives neighbouring subbands the same error, which does not average away,
        and which extra terms would follow.
        """
        rows = np.flatnonzero(self.live)
        if len(rows) < 2 * _STRETCHES:
            return self.reduced(fit)
        starts = rows[np.linspace(0, len(rows), _STRETCHES, endpoint=False).astype(int)]
        model = self.own.gain - fit.residual
        pull = np.add.reduceat(self.own.weight * fit.residual * model.conj(), starts)
        weight = np.add.reduceat(self.own.weight * squared_modulus(model), starts)
        by_antenna = ratio(squared_modulus(pull), weight).sum(axis=0)
        # Each term takes up less than one stretch's freedom if it varies within the stretches.
        root = np.sqrt(self.own.weight.sum(axis=1, dtype=float))[:, None]
        terms = np.linalg.qr(root * np.abs(fit.common)[:, None] * fit.smooth.terms)[0]
        taken = np.add.reduceat(root * terms, starts) ** 2 / np.add.reduceat(root**2, starts)
        return float(by_antenna.sum() / (self.antennas * (_STRETCHES - taken.sum())))

    def best_terms(self, rich: SmoothFit, to_beat: float = np.inf) -> SmoothFit:
        """The best number of terms for `rich`'s kind of model.

        Terms are added until a model would lose even if it fitted as closely as `rich` does.
        """
        if (asked := self.band.options.terms) is not None:
            return self.fit(replace(rich.model, terms=min(asked, self.subbands)), rich.first_common)
        fits: list[SmoothFit] = []
        for terms in range(self._least_terms(rich), rich.model.terms + 1):
            model = replace(rich.model, terms=terms)
            hope = self.chi_squared(rich) + self.charge(model)
            if fits and hope >= min(to_beat, *map(self.score, fits)):
                break
            fits.append(self.fit(model, rich.first_common))
            if self.reduced(fits[-1]) < self.sky_misfit:
                return fits[-1]
            # Past the true order, each term saves only its share of the noise.
            by_noise = self.parameters(rich.model) - self.parameters(model)
            left = self.chi_squared(fits[-1]) - self.chi_squared(rich) - by_noise
            if left < (self._price - 1) * self.antennas:
                break
        return min(fits, key=self.score)

    def paper_model(self, rich: SmoothFit, free: SmoothFit) -> tuple[SmoothFit, bool]:
        """The polynomial with no bandpass, given the best one with; and whether it fits as well.

        A term that all antennas share shows in the common amplitude long before it shows in each
        antenna, so terms are added until that amplitude is followed too.
        """
        least = free.model.terms
        most = least if self.band.options.terms else max(rich.model.terms, least)
        for terms in range(least, most + 1):
            fit = self.fit(Polynomial(terms), rich.first_common)
            misfit, precision = self._common_misfit(fit)
            freedom = max(len(misfit) - terms, 1)
            if np.sum(misfit**2) > self._scatter * 2 * chance_limit(freedom / 2):
                continue
            if terms > least:
                free = self.fit(Bandpass(terms), rich.first_common)
            one_more = self.band.basis.polynomial[self.live, : terms + 1] * precision[:, None]
            trend = np.sum((np.linalg.qr(one_more)[0].T @ misfit) ** 2)
            # A polynomial can fake that trend by turning its common phase, at a cost elsewhere.
            in_fit = np.sum(misfit**2 * self.own.rows.self_noise[self.live]) / 2
            strain = fit.chi_squared - free.chi_squared - in_fit
            if trend + strain < _TREND_CHI_SQUARED * self._scatter:
                return fit, True
        return fit, False

    def _least_terms(self, rich: SmoothFit) -> int:
        """Gains of K terms have rank K whatever the bandpass, which rules out too few at once."""
        if rich.model.delays is not None:
            return 1
        weight = self.own.weight
        by_subband = weight.sum(axis=1, dtype=float) * np.abs(rich.common) ** 2
        by_antenna = weight.sum(axis=0, dtype=float) / weight.sum(dtype=float)
        triangle = np.linalg.qr(np.sqrt(by_subband)[:, None] * rich.smooth.terms, mode="r")
        whitened = triangle @ rich.consensus.coefficients * np.sqrt(by_antenna)
        chi_squared = 2 * np.linalg.svd(whitened, compute_uv=False) ** 2 / self._scatter
        return max(1, int(np.sum(chi_squared > _PLAIN_TERM * self.antennas)))

    def _common_misfit(self, fit: SmoothFit) -> tuple[Array, Array]:
        """(subband,): the residual of the antennas' shared amplitude in σ, and one over that σ."""
        own = self.own
        model = own.gain - fit.residual
        signal = np.vecdot(own.weight, squared_modulus(model))
        excess = ratio(np.vecdot(model, own.weight * fit.residual).real, signal)
        # It is measured as a power, on which the sources' own noise acts twice over.
        precision = np.sqrt(4 * signal / own.rows.self_noise)
        return (excess * precision)[self.live], precision[self.live]

    def _is_near(self, fit: SmoothFit) -> bool:
        signal = self.own.signal.sum()
        return bool(fit.chi_squared / 2 - self.samples < _NEAR_MISFIT * signal)
