"""Faults that show only against a fitted model."""

import numpy as np

from paracal_center.band import Band
from paracal_center.screening import INTERFERENCE, Flags
from paracal_center.smooth_fit import SmoothFit
from paracal_center.survey import Survey
from paracal_common.arrays import Array
from paracal_common.model.signal_model import ratio, squared_modulus

NO_SIGNAL = "no sky signal"
GALAXY = "the station is too few wavelengths across to resolve the Galaxy"
OUTSHONE = "interference or diffuse emission outshines the calibrators"

_SWAMPED = 10.0
_FAINTEST_SHARE = 0.4
_DETECTED_SIGMA = 3.0
_CHANCE_SIGMA = 4.0
# How far above the limit of detection a typical antenna must be, for absence to mean anything.
_CLEAR_MARGIN = 8.0
# A signal this far below the others', against the antenna's own noise, is only leakage.
_FAINTEST = 0.04
_MEDIAN_DEVIATION = 0.6745
_OUTLIER = 25.0
_UNEXPLAINED = 0.1
_FOREIGN_SHARE = 0.2
_FOREIGN_SIGMA = 10.0


def _chance(count: Array | float) -> Array:
    """What a sum of `count` unit exponentials stays below (Wilson and Hilferty's cube root)."""
    count = np.maximum(count, 1)
    result: Array = count * (1 - 1 / (9 * count) + _CHANCE_SIGMA / (3 * np.sqrt(count))) ** 3
    return result


def flag_galaxy_bound(flags: Flags, band: Band) -> None:
    """For good, so that the agents spend no more time on them."""
    bound = band.galaxy_bound
    if np.any(~bound & ~flags.subband_mask):
        flags.subbands.update(dict.fromkeys(np.flatnonzero(bound).tolist(), GALAXY))
        flags.samples = flags.samples | bound[:, None]


def review_subbands(flags: Flags, survey: Survey, smooth: bool) -> None:
    """Leave out subbands in which the sky is swamped or absent.

    Free gains will fit an interferer as readily as the sky, so only a smooth model can clear a
    subband that was left out before.
    """
    fit, used = survey.subbands, ~flags.subband_mask
    reviewed = (INTERFERENCE, NO_SIGNAL) if smooth else (NO_SIGNAL,)
    flags.subbands = {row: why for row, why in flags.subbands.items() if why not in reviewed}
    if not smooth:
        # Free gains that lock onto an interferer or the Galaxy lose the other calibrators.
        locked = survey.faintest_share < _FAINTEST_SHARE
        if np.any(used & ~locked):
            flags.flag_subbands(locked, OUTSHONE)
    unexplained = ratio(fit.residual - fit.thermal, fit.model)
    limit = _SWAMPED * max(float(np.median(unexplained[used])), 0.3)
    flags.flag_subbands((unexplained > limit) & (fit.inflation > 3), INTERFERENCE)
    # Free gains make even noise look this significant.
    least = _DETECTED_SIGMA if smooth else 2.5 * np.sqrt(np.sum(~flags.samples, axis=1) / 2)
    clear = np.quantile(fit.significance[used], 0.75) > 3 * least
    flags.flag_subbands((fit.significance < least) & clear, NO_SIGNAL)


def flag_deaf_antennas(
    flags: Flags, survey: Survey, fit: SmoothFit | None, noise_share: float, settled: bool
) -> None:
    """Flag antennas that do not see the sky.

    Until the sky model is `settled`, a bright source that it lacks can cancel a sound antenna's
    gain; so only those that correlate with nothing at all are flagged.
    """
    count = np.count_nonzero(survey.weight, axis=0)
    live = count > 0
    signal = survey.weight * squared_modulus(survey.gain)
    # An antenna without sky has only thermal noise, however much sky the others leave unexplained.
    inflation = survey.subbands.inflation[:, None] / noise_share
    detected, limit = np.sum(signal * inflation, axis=0), _chance(count)
    absent = (detected < limit) & (
        np.median(detected[live]) - count > _CLEAR_MARGIN * (limit - count)
    )
    if fit is not None:
        misfit = fit.misfit
        coherent = np.sum((signal - misfit) * inflation, axis=0)
        trials = 0 if fit.model.free_delay is None else np.log(4 * len(signal))
        coherent_limit = _chance(fit.model.terms) + trials
        clear = np.median(coherent[live]) > _CLEAR_MARGIN * coherent_limit
        absent = (absent | clear) & (detected < limit) & (coherent < coherent_limit)
    sensitivity = signal.sum(axis=0)
    absent |= sensitivity < _FAINTEST**2 * np.median(sensitivity[live])
    if not settled:
        absent &= survey.antenna_excess < _UNEXPLAINED * np.median(survey.antenna_excess[live])
    flags.flag_antennas(live & absent, NO_SIGNAL)

    # Low power alone is only a low gain; with a loss of sensitivity as well, it is a fault.
    level = np.log(sensitivity, where=live & ~absent, out=np.zeros(len(live)))
    level -= np.median(level[live & ~absent])
    spread = np.median(np.abs(level[live & ~absent])) / _MEDIAN_DEVIATION
    degraded = level < -max(_CHANCE_SIGMA * spread, np.log(2))
    flags.flag_antennas(
        live & flags.quiet & degraded & settled, "little power, and much of it noise"
    )


def _own_residual(survey: Survey) -> tuple[Array, Array]:
    """(antenna,): unexplained over explained power beyond the others', and its scatter."""
    count = np.count_nonzero(survey.weight, axis=0)
    live = count > 0
    share = ratio(survey.antenna_excess - survey.antenna_model, survey.antenna_model)
    share -= np.median(share[live])
    spread = np.median(np.abs(share[live])) / _MEDIAN_DEVIATION
    by_noise = ratio(np.sqrt(count * live.sum()), survey.antenna_model)
    return share * live, np.maximum(spread, by_noise)


def flag_misfits(flags: Flags, survey: Survey, fit: SmoothFit | None, noise_share: float) -> None:
    """Flag antennas and single samples that a settled model does not describe."""
    count = np.count_nonzero(survey.weight, axis=0)
    live = count > 0
    signal = survey.weight * squared_modulus(survey.gain)
    # Swapped cables or crosstalk correlate with the other antennas, but not as the sky does.
    share, spread = _own_residual(survey)
    foreign = share > np.maximum(_FOREIGN_SHARE, _FOREIGN_SIGMA * spread)
    flags.flag_antennas(foreign, "it does not see the sky as from its position")

    if fit is None:
        typical = np.median(signal[:, live], axis=1, keepdims=True)
        usual = np.median(ratio(signal, typical), axis=0)
        thermal = signal * survey.subbands.inflation[:, None] / noise_share
        dropout = (thermal < _chance(1)) & (usual * typical > _CLEAR_MARGIN * _chance(1))
        flags.samples = flags.samples | (dropout & (survey.weight > 0))
        return
    misfit = fit.misfit
    scatter = max(1.0, float(np.median(misfit[survey.weight > 0])) / np.log(2))
    modelled = survey.weight * squared_modulus(survey.gain - fit.residual)
    stray = (misfit > _OUTLIER * scatter) & (misfit > 0.25 * modelled)
    excess = np.sum(misfit * ~stray, axis=0) - scatter * _chance(count)
    erratic = (stray.sum(axis=0) > count / 3) | (excess > 0.25 * np.sum(modelled * ~stray, axis=0))
    if np.sum(erratic & live) < live.sum() / 4:  # else the model is at fault, not the antennas
        flags.flag_antennas(live & erratic, "its gain does not follow the smooth model")
        flags.samples = flags.samples | stray


def unmodelled_variance(survey: Survey, fit: SmoothFit | None) -> Array:
    """(antenna,): the squared relative error that misfits suggest, beyond what noise gives."""
    share, spread = _own_residual(survey)
    # What is left in an antenna's own baselines, its gain may have absorbed as much of.
    variance: Array = np.clip(share - _CHANCE_SIGMA * spread, 0, 1)
    return variance if fit is None else variance + _gain_misfit(survey, fit)


def _gain_misfit(survey: Survey, fit: SmoothFit) -> Array:
    count = np.count_nonzero(survey.weight, axis=0)
    misfit = fit.misfit.sum(axis=0)
    freedom = np.maximum(count - fit.model.terms, 0)
    signal = np.sum(survey.weight * squared_modulus(survey.gain), axis=0)
    if misfit.sum() > _chance(freedom.sum()):
        shared = (misfit.sum() - freedom.sum()) / signal.sum()
    else:
        shared = 0.0
    own = ratio(misfit - freedom, signal) * (misfit > _chance(freedom))
    typical = float(np.median(ratio(misfit - freedom, signal)[count > 0]))
    result: Array = np.maximum(own, min(shared, max(typical, 0.0)))
    return result
