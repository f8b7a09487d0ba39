"""Each antenna's delay, by a Fourier search over its gains in every subband."""

import numpy as np

from paracal_common.arrays import Array
from paracal_common.model.signal_model import phasors, ratio, squared_modulus

# Cables of a station differ by less than this, which is 150 m.
_MOST_DELAY_S = 600e-9
OVERSAMPLING = 4
"""Trial delays in each resolution element: enough for a parabola to find the peak between them."""
# A sidelobe this high cannot be told from the true peak in noisy gains.
_ALIAS_RESPONSE = 0.9
# Of aliases that fit alike, the shortest wins by this share of the response.
_SHORT_DELAY_BONUS = 1e-3
# No row counts for more than this quantile of the rows does, as one locked on interference would.
_STRONGEST_ROW_QUANTILE = 0.75
# Where the rows are in line already, delays of this many resolution elements are tried.
_SHORT_REACH = 3
# Of the transform: far finer than the preference for short delays.
_TOLERANCE = 1e-5


def resolution_s(phase_per_delay: Array) -> float:
    """One over the bandwidth."""
    return float(2 * np.pi / np.ptp(phase_per_delay))


def _responses(values: Array, phase_per_delay: Array, step_s: float, steps: int) -> Array:
    """(trial, column): |Σ values exp(-j phase)| over subbands, at up to ±`steps` of delay."""
    import finufft

    phase = (phase_per_delay * step_s + np.pi) % (2 * np.pi) - np.pi
    columns = np.ascontiguousarray(values.T, complex)
    sums = finufft.nufft1d1(
        phase, columns, 2 * steps + 1, eps=_TOLERANCE, isign=-1, upsampfac=1.25, nthreads=1
    )
    return np.asarray(np.abs(sums.astype(np.complex64)).reshape(len(columns), -1).T)


def alias_period_s(phase_per_delay: Array) -> float | None:
    """The least delay within the searched span that these subbands cannot tell from none."""
    step = resolution_s(phase_per_delay) / OVERSAMPLING**2
    steps, equal = int(2 * _MOST_DELAY_S / step) + 1, np.ones((len(phase_per_delay), 1))
    response = _responses(equal / len(equal), phase_per_delay, step, steps)[steps + 1 :, 0]
    peaks = (response[1:-1] >= response[:-2]) & (response[1:-1] > response[2:])
    aliases = np.flatnonzero(peaks & (response[1:-1] > _ALIAS_RESPONSE))
    return float((aliases[0] + 2) * step) if len(aliases) else None


def _peak_delays(
    weighted: Array, phase_per_delay: Array, reach_s: float, step_s: float, unaliased_s: float
) -> Array:
    """A delay beyond `unaliased_s` must fit better than an alias of a shorter one could."""
    steps = int(np.ceil(reach_s / step_s)) + 1
    trials = np.arange(-steps, steps + 1) * step_s
    response = _responses(weighted, phase_per_delay, step_s, steps)
    preference = 1 - _SHORT_DELAY_BONUS * np.abs(trials[1:-1, None]) / reach_s
    preference *= np.where(np.abs(trials[1:-1, None]) > unaliased_s + step_s, _ALIAS_RESPONSE, 1)
    peak = 1 + np.argmax(response[1:-1] * preference.astype(response.dtype), axis=0)
    antennas = np.arange(weighted.shape[1])
    below, at, above = (response[peak + offset, antennas] for offset in (-1, 0, 1))
    between = np.clip(ratio(above - below, 2 * (2 * at - below - above)), -1, 1)
    result: Array = np.where(at > 0, trials[peak] + between * step_s, 0)
    return result


def search_delays(
    gain: Array, weight: Array, phase_per_delay: Array, common: Array | None = None
) -> tuple[Array, Array]:
    """Delays about their median, and each subband's common phase once they are taken out.

    `gain` and its `weight` are (subband, antenna). With `common`, the subbands are known to be in
    line already, and only short delays are tried.
    """
    live, antennas = weight.any(axis=1), weight.any(axis=0)
    signal = weight * squared_modulus(gain)
    strength = signal.sum(axis=1)
    cap = np.minimum(
        ratio(float(np.quantile(strength[live], _STRONGEST_ROW_QUANTILE)), strength), 1
    )
    weighted = weight * cap[:, None].astype(signal.dtype) * gain
    resolution = resolution_s(phase_per_delay[live])
    reaches, unaliased = [_SHORT_REACH * resolution], np.inf
    if common is None:
        unaliased = (alias_period_s(phase_per_delay[live]) or np.inf) / 2
        reaches = [2 * _MOST_DELAY_S, _MOST_DELAY_S, _MOST_DELAY_S]
        common = gain[:, np.log1p(signal).sum(axis=0).argmax()]
    for reach in reaches:
        aligned = weighted * phasors(-np.angle(common).astype(signal.dtype))[:, None]
        delay_s = _peak_delays(
            aligned, phase_per_delay, reach, resolution / OVERSAMPLING, unaliased
        )
        turn = phasors(np.outer(phase_per_delay, delay_s).astype(signal.dtype))
        offset = ratio(np.vecdot(turn.T, aligned.T), (weight.T @ cap))
        middle = np.median(delay_s[antennas])
        common = np.vecdot(turn * offset, weighted) * phasors(phase_per_delay * middle)
        delay_s = (delay_s - middle) * antennas
    return delay_s, phasors(np.angle(common))
