"""Faults that show only against a fitted model."""

import numpy as np

from paracal_center.fit.flags import Flags
from paracal_center.fit.outliers import SOUND_SHARE, beyond_chance, chance_limit
from paracal_center.fit.own_gains import OwnGains
from paracal_center.flagging.before_fit import INTERFERENCE
from paracal_center.gain_models.least_squares import SmoothFit
from paracal_common.arrays import Array
from paracal_common.model.noise import sky_errors_dominate
from paracal_common.model.signal_model import ratio, squared_modulus

NO_SIGNAL = "no sky signal"
OUTSHONE = "interference or diffuse emission outshines the calibrators"

# A row is swamped if it leaves this many times the usual unexplained power. That is taken as at
# least this share of the model's, since a smooth model rides out anything less.
_SWAMPED = 10.0
_LEAST_UNEXPLAINED = 0.3
# A bright calibrator that shows less than this share of its power in a row is lost there.
_FAINTEST_SHARE = 0.4
# The sky is seen in a row from this significance; free gains alone reach this times √antennas.
_DETECTED_SIGMA = 3.0
_FREE_GAINS_SIGMA = 1.8
# Absence means something only where the others stand this far above the limit of detection.
_CLEAR_MARGIN = 8.0
# A signal this far below the others' in amplitude is only leakage.
_LEAKAGE = 0.1
# At this squared signal-to-noise ratio a gain is no better than a guess.
_GUESS = 2.0
# A gain that falls to this share of its usual size beside the others has lost the sky. Where noise
# is all that is left, its significance shows that instead.
_FADED = 0.15
# An antenna whose baselines hold under this share of the usual power correlates with nothing.
_UNCORRELATED = 0.1
# Sound antennas differ by less than this in the share of their power that is left unexplained.
_FOREIGN_SHARE = 0.2
# Nor does a sound antenna's residual exceed the usual one by this many times the usual variance.
_SWAMPING_RESIDUAL = 2.0
# A gain strays if its squared misfit is this many times the usual, and this share of its power.
_STRAY_MISFIT = 25.0
_STRAY_SHARE = 0.25
# An antenna is erratic if this share of its gains stray. If this share of the antennas are, the
# model is at fault instead.
_ERRATIC_ROWS = 1 / 3
_MOST_ERRATIC_ANTENNAS = 1 / 4


def flag_rows(flags: Flags, own: OwnGains, smooth: bool) -> Flags:
    """Leave out rows in which the sky is swamped or absent.

    Free gains will fit an interferer as readily as the sky, so only a smooth model can clear a
    row that was left out for interference.
    """
    fit, used = own.rows, ~flags.rows
    flags = flags.without_rows((INTERFERENCE, NO_SIGNAL) if smooth else (NO_SIGNAL,))
    if not smooth:
        # Free gains that lock onto an interferer or the Galaxy lose the other calibrators.
        locked = own.faintest_share < _FAINTEST_SHARE
        if np.any(used & ~locked):
            flags = flags.with_rows(locked, OUTSHONE)
    unexplained = ratio(fit.residual + fit.interference - fit.thermal, fit.model)
    usual = float(np.quantile(unexplained[used], 0.5, method="lower"))
    limit = _SWAMPED * max(usual, _LEAST_UNEXPLAINED)
    flags = flags.with_rows(
        (unexplained > limit)
        & sky_errors_dominate(fit.inflation + ratio(fit.interference, fit.thermal)),
        INTERFERENCE,
    )
    antennas = np.sum(~flags.samples, axis=1)
    least = _DETECTED_SIGMA if smooth else _FREE_GAINS_SIGMA * np.sqrt(antennas)
    clear = np.median(fit.significance[used]) ** 2 > _CLEAR_MARGIN * least**2
    return flags.with_rows((fit.significance < least) & clear, NO_SIGNAL)


def flag_deaf_antennas(
    flags: Flags, own: OwnGains, fit: SmoothFit | None, noise_share: float, sky_complete: bool
) -> Flags:
    """Flag antennas that do not see the sky.

    Until the sky model is complete, a bright source that it lacks can cancel a sound antenna's
    gain. So only those that correlate with nothing at all are flagged then.
    """
    count, signal = own.count, own.signal
    live = count > 0
    # An antenna without sky has only thermal noise, however much sky the others leave unexplained.
    inflation = own.rows.inflation[:, None] / noise_share
    detected, limit = np.sum(signal * inflation, axis=0), chance_limit(count)
    clear = np.median(detected[live]) - count > _CLEAR_MARGIN * (limit - count)
    absent = (detected < limit) & clear
    if fit is not None:
        coherent = np.sum((signal - fit.misfit) * inflation, axis=0)
        coherent_limit = chance_limit(fit.model.terms) + fit.model.search_allowance(len(signal))
        clear |= np.median(coherent[live]) > _CLEAR_MARGIN * coherent_limit
        absent = clear & (detected < limit) & (coherent < coherent_limit)
    sensitivity = signal.sum(axis=0)
    usual = np.median(sensitivity[live])
    absent |= sensitivity < max(_LEAKAGE**2 * usual, _GUESS * (usual > _CLEAR_MARGIN * _GUESS))
    if not sky_complete:
        absent &= own.antenna_excess < _UNCORRELATED * np.median(own.antenna_excess[live])
    return flags.with_antennas(live & absent, NO_SIGNAL)


def flag_degraded_antennas(flags: Flags, own: OwnGains, quiet: Array) -> Flags:
    """Low power alone is only a low gain. With a loss of sensitivity as well, it is a fault."""
    sensitivity = own.signal.sum(axis=0)
    live = (sensitivity > 0) & ~flags.antennas
    if not live.any():
        return flags
    loss = -np.log(sensitivity, where=live, out=np.zeros(len(live)))
    halved = sensitivity < np.median(sensitivity[live]) / 2
    degraded = live & quiet & halved & (beyond_chance(loss, live) > 0)
    return flags.with_antennas(degraded, "little power, and much of it noise")


def flag_foreign_antennas(flags: Flags, own: OwnGains) -> Flags:
    """Flag antennas that correlate with the others, but not as the sky does.

    Each also spoils its neighbours' residuals, so only the worst go at a time. Crosstalk on a few
    baselines leaves a residual too, but neither swamps the others nor costs sensitivity.
    """
    live, sensitivity = own.count > 0, own.signal.sum(axis=0)
    left = ratio(own.antenna_excess - own.antenna_model, own.count * live.sum())
    left -= np.median(left[live])
    harmed = (left > _SWAMPING_RESIDUAL) | (sensitivity < np.median(sensitivity[live]) / 2)
    foreign = (_own_residual(own) > _FOREIGN_SHARE) & harmed
    worst = left >= np.max(left, where=foreign, initial=0) / 2
    return flags.with_antennas(foreign & worst, "it does not see the sky as from its position")


def flag_misfits(flags: Flags, own: OwnGains, fit: SmoothFit | None, noise_share: float) -> Flags:
    """Flag antennas and single samples that a complete model does not describe."""
    count, signal = own.count, own.signal
    live = count > 0
    if not live.any():
        return flags
    if fit is None:
        typical = np.median(signal[:, live], axis=1, keepdims=True)
        usual = np.quantile(ratio(signal, typical)[own.weight.any(axis=1)], 1 - SOUND_SHARE, axis=0)
        thermal = signal * own.rows.inflation[:, None] / noise_share
        faded = (signal < _FADED**2 * usual * typical) & sky_errors_dominate(own.rows.inflation)[
            :, None
        ]
        lost = (thermal < chance_limit(1)) | faded
        dropout = lost & (usual * typical > _CLEAR_MARGIN * chance_limit(1))
        return flags.with_samples(dropout & (own.weight > 0))
    misfit = fit.misfit * (own.weight > 0)
    scatter = max(1.0, float(np.median(misfit[own.weight > 0])) / np.log(2))
    modelled = own.weight * squared_modulus(own.gain - fit.residual)
    stray = (misfit > _STRAY_MISFIT * scatter) & (misfit > _STRAY_SHARE * modelled)
    excess = np.sum(misfit * ~stray, axis=0) - scatter * chance_limit(count)
    erratic = stray.sum(axis=0) > _ERRATIC_ROWS * count
    erratic |= excess > _STRAY_SHARE * np.sum(modelled * ~stray, axis=0)
    if np.sum(erratic & live) >= _MOST_ERRATIC_ANTENNAS * live.sum():
        return flags
    reason = "its gain does not follow the smooth model"
    return flags.with_antennas(live & erratic, reason).with_samples(stray)


def unmodelled_variance(own: OwnGains, fit: SmoothFit | None) -> Array:
    """(antenna,): the squared relative error that misfits suggest, beyond what noise gives."""
    # A gain may have absorbed as much as is left over in its antenna's baselines.
    variance: Array = np.clip(_own_residual(own), 0, 1)
    return variance if fit is None else variance + _gain_misfit(own, fit)


def _own_residual(own: OwnGains) -> Array:
    """(antenna,): unexplained over explained power, beyond what the others' and chance allow."""
    live = own.count > 0
    share = ratio(own.antenna_excess - own.antenna_model, own.antenna_model)
    by_noise = ratio(np.sqrt(own.count * live.sum()), own.antenna_model)
    result: Array = beyond_chance(share, live, by_noise) * live
    return result


def _gain_misfit(own: OwnGains, fit: SmoothFit) -> Array:
    misfit, signal = fit.misfit.sum(axis=0), own.signal.sum(axis=0)
    freedom = np.maximum(own.count - fit.model.terms, 0)
    excess = ratio(misfit - freedom, signal)
    shared = 0.0
    if misfit.sum() > chance_limit(freedom.sum()):
        shared = (misfit.sum() - freedom.sum()) / signal.sum()
    typical = max(float(np.median(excess[own.count > 0])), 0.0)
    result: Array = np.maximum(excess * (misfit > chance_limit(freedom)), min(shared, typical))
    return result
