"""The audit of a smooth model: each antenna's own gains against it, over stretches of the band.

A smooth fit spreads a step or a lost stretch over the whole band, where no single row shows it. The
mean residual of a stretch does. The antenna's band is then cut where two pieces fit best, and the
lesser piece gets no solution.
"""

from typing import NamedTuple

import numpy as np

from paracal_center.fit.band import Band
from paracal_center.fit.flags import Flags
from paracal_center.fit.outliers import SOUND_SHARE, chance_limit
from paracal_center.fit.own_gains import OwnGains
from paracal_center.flagging.before_fit import INTERFERENCE
from paracal_center.gain_models.delay_search import OVERSAMPLING, resolution_s
from paracal_center.gain_models.least_squares import SmoothFit
from paracal_common.arrays import Array
from paracal_common.model.signal_model import phasors, ratio, squared_modulus

# The band is audited in at most this many stretches, each of at least this many rows.
_STRETCHES = 24
_STRETCH_ROWS = 3
# A mean misfit under this share of the gain, 7°, is no worse than a real sky's errors.
_LEAST_MISFIT = 0.12
# If more of the antennas than this seem faulty, the model is at fault instead.
_MOST_SUSPECTS = 0.4
# Two pieces must take away this share of the smooth model's misfit; a bend or ripple loses less.
_LEAST_SAVING = 0.4
# Pieces that differ by less than this share of the gain, 17°, may be a cable's ripple.
_LEAST_STEP = 0.3
# A piece may have a delay of its own up to this far from the whole band's: a few samples.
_DELAY_REACH_S = 25e-9
# A piece whose gain is under this share of the other's has lost the sky.
_LOST_SHARE = 0.4
# A row is spoilt if half of its antennas miss the model by this share of their gain.
_SPOILT_MISFIT = 0.4
# A step is one sample if it is within this share of one.
_SAMPLE_TOLERANCE = 0.15


class _Piece(NamedTuple):
    gain: complex
    delay_s: float


def flag_spoilt_rows(flags: Flags, own: OwnGains, fit: SmoothFit) -> Flags:
    """Rows whose free gains have locked onto something else than the other rows' have."""
    live, antennas = own.weight.any(axis=1), own.count > 0
    misfit = np.median(fit.misfit[:, antennas], axis=1) / np.log(2)
    relative = ratio(misfit - 1, np.median(own.signal[:, antennas], axis=1))
    usual = np.quantile(relative[live], SOUND_SHARE)
    spoilt = live & (misfit > chance_limit(1)) & (relative > max(_SPOILT_MISFIT**2, 4 * usual))
    return flags.with_rows(spoilt, INTERFERENCE) if np.any(live & ~spoilt) else flags


def audit_antennas(flags: Flags, own: OwnGains, fit: SmoothFit, band: Band) -> Flags:
    rows = np.flatnonzero(own.weight.any(axis=1))
    count = min(_STRETCHES, len(rows) // _STRETCH_ROWS)
    if count < 4 or np.ptp(band.frequency_hz[rows]) == 0:
        return flags
    starts = rows[np.linspace(0, len(rows), count, endpoint=False).astype(int)]
    live = (own.count > 0) & ~flags.antennas
    suspects = _suspects(own, fit, starts, live)
    if suspects.sum() > _MOST_SUSPECTS * live.sum():
        return flags
    scatter = max(1.0, float(np.median(fit.misfit[own.weight > 0])) / np.log(2))
    common, delay_s = fit.common * _shared_factor(fit, live), fit.consensus.delay_s
    for antenna in np.flatnonzero(suspects).tolist():
        weight = own.weight[:, antenna] * squared_modulus(common)
        gain = ratio(own.gain[:, antenna] * common.conj(), squared_modulus(common))
        around_s = 0.0 if delay_s is None else float(delay_s[antenna])
        to_beat = float(fit.misfit[weight > 0, antenna].sum())
        if to_beat < scatter * chance_limit(int(np.count_nonzero(weight))):
            continue  # The smooth model fits it to the noise.
        if found := _split(gain, weight, band, starts, around_s, scatter, to_beat):
            lesser, kept, other = found
            flags = flags.with_void(antenna, lesser, _describe(band, lesser, kept, other))
    return flags


def _shared_factor(fit: SmoothFit, live: Array) -> Array:
    """(row,): the smooth factor that all antennas' polynomials share, and the bandpass lacks."""
    polynomial = fit.smooth.polynomial[:, live]
    phase = np.angle(polynomial @ polynomial.mean(axis=0).conj())
    return np.asarray(np.median(np.abs(polynomial), axis=1) * phasors(phase))


def _suspects(own: OwnGains, fit: SmoothFit, starts: Array, live: Array) -> Array:
    """(antenna,) bool: those with a stretch whose misfit is both beyond doubt and large."""
    model = own.gain - fit.residual
    pull = np.add.reduceat(own.weight * fit.residual * model.conj(), starts)
    weight = np.add.reduceat(own.weight * squared_modulus(model), starts)
    chi_squared = ratio(squared_modulus(pull), weight)
    usual = np.maximum(np.median(chi_squared[:, live], axis=1, keepdims=True) / np.log(2), 1)
    stray = (chi_squared > usual * chance_limit(1)) & (chi_squared > _LEAST_MISFIT**2 * weight)
    # With many terms the model follows a lost stretch, which then shows as a gain that fades.
    level = ratio(weight, np.add.reduceat(own.weight, starts))
    level = ratio(level, np.median(level[:, live], axis=1, keepdims=True))
    faded = (weight > 0) & (level < _LOST_SHARE**2 * np.quantile(level, 1 - SOUND_SHARE, axis=0))
    return np.asarray(live & np.any(stray | faded, axis=0))


def _split(
    gain: Array,
    weight: Array,
    band: Band,
    starts: Array,
    around_s: float,
    scatter: float,
    to_beat: float,
) -> tuple[Array, _Piece, _Piece] | None:
    """The (row,) mask of the lesser piece, and the fits of the greater and the lesser.

    One piece is a run of rows and the other is the rest. Each has a gain and a delay of its own.
    Together they must leave less χ² than the smooth model does, which is `to_beat`.
    """
    slope = band.basis.phase_per_delay
    resolution = resolution_s(slope[weight > 0])
    reach, step = _DELAY_REACH_S + resolution, resolution / OVERSAMPLING**2
    trials = around_s + np.arange(-reach, reach, max(step, reach / len(slope)))
    sums = np.zeros((len(slope) + 1, len(trials)), complex)
    np.cumsum((weight * gain)[:, None] * phasors(np.outer(slope, -trials)), axis=0, out=sums[1:])
    weights = np.r_[0, np.cumsum(weight, dtype=float)]

    def best_run(begins: Array, ends: Array) -> tuple[int, int, float]:
        begin, end = (edge.ravel() for edge in np.meshgrid(begins, ends))
        begin, end = begin[begin < end], end[begin < end]
        inside, share = sums[end] - sums[begin], weights[end] - weights[begin]
        saved = ratio(squared_modulus(inside).max(axis=1), share)
        saved += ratio(squared_modulus(sums[-1] - inside).max(axis=1), weights[-1] - share)
        return int(begin[saved.argmax()]), int(end[saved.argmax()]), float(saved.max())

    edges, near = np.r_[0, starts[1:], len(slope)], int(np.diff(starts).max())
    begin, end, _ = best_run(edges, edges)
    begin, end, saved = best_run(
        *(np.clip(np.arange(at - near, at + near + 1), 0, len(slope)) for at in (begin, end))
    )
    by_noise = scatter * float(np.count_nonzero(weight))
    left = float(weight @ squared_modulus(gain)) - saved
    if to_beat - left < max(
        _LEAST_SAVING * (to_beat - by_noise), scatter * float(chance_limit(len(starts)))
    ):
        return None

    def fit(rows: Array) -> _Piece:
        total = (weight * gain)[rows] @ phasors(np.outer(slope[rows], -trials))
        best = np.abs(total).argmax()
        return _Piece(complex(ratio(total[best], weight[rows].sum())), float(trials[best]))

    run = (np.arange(len(slope)) >= begin) & (np.arange(len(slope)) < end)
    first, second = fit(run), fit(~run)
    if min(abs(first.gain), abs(second.gain)) < _LOST_SHARE * max(
        abs(first.gain), abs(second.gain)
    ):
        lesser = run if abs(first.gain) < abs(second.gain) else ~run
    else:
        lesser = run if np.count_nonzero(weight[run]) < np.count_nonzero(weight[~run]) else ~run
    kept, other = fit(~lesser), fit(lesser)
    # Where the two pieces nearly agree, either could be the right one. Such rows go as well.
    apart = kept.gain * phasors(slope * kept.delay_s) - other.gain * phasors(slope * other.delay_s)
    at_edges = np.abs(apart[np.flatnonzero(np.diff(lesser))])
    typical = np.sqrt(ratio(weight[lesser] @ squared_modulus(apart[lesser]), weight[lesser].sum()))
    if max(at_edges.max(initial=0), float(typical) / 2) < _LEAST_STEP * abs(kept.gain):
        return None
    evidence = weight * squared_modulus(apart) / scatter
    doubtful = np.zeros(len(slope), bool)
    for edge in np.flatnonzero(np.diff(lesser)):
        side = np.arange(edge + 1, len(slope)) if lesser[edge] else np.arange(edge, -1, -1)
        doubtful[side[np.cumsum(evidence[side]) - evidence[side] < chance_limit(1)][:near]] = True
    return lesser | doubtful, kept, other


def _describe(band: Band, lesser: Array, kept: _Piece, other: _Piece) -> str:
    problem, frequency_hz, slope = band.problem, band.frequency_hz, band.basis.phase_per_delay
    where = problem.name_rows(band.rows[lesser], roughly=True)
    if abs(other.gain) < _LOST_SHARE * abs(kept.gain):
        return f"the sky signal is lost in {where}, which are flagged"
    # The step's phase gives its delay but for whole turns, which the pieces' slopes settle.
    at = np.flatnonzero(np.diff(lesser))[0] if np.diff(lesser).any() else 0
    slipped_s = other.delay_s - kept.delay_s
    turn = np.angle(other.gain / kept.gain * np.exp(1j * slope[at] * slipped_s))
    cycle_s = 1 / frequency_hz[at]
    step_s = -turn / (2 * np.pi) * cycle_s
    step_s += np.rint((slipped_s - step_s) / cycle_s) * cycle_s
    size = f"the phase steps by {abs(np.degrees(turn)):.0f}°"
    if problem.sample_s is not None:
        samples = abs(step_s) / problem.sample_s
        if round(samples) and abs(samples - round(samples)) < _SAMPLE_TOLERANCE:
            count, plural = round(samples), "s" * (round(samples) > 1)
            nanoseconds = count * problem.sample_s * 1e9
            size = f"the delay slips by {count} sample{plural} ({nanoseconds:.3g} ns)"
    return f"{size}, so {where} are flagged"
