"""Which inputs moved beyond their errors, and whether by whole samples or half a turn."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from paracal._compare.table import Input
from paracal._solutions import MAD_TO_SIGMA
from paracal_common.arrays import Array
from paracal_common.medians import median

_STRETCHES = 8
"""The band is judged in this many parts, so that a change in one cannot hide in the rest."""
_MOVED_ERRORS = 5.0
"""Normal errors pass this once in some 500 comparisons of a whole LOFAR station."""
_LARGEST_EXCESS = np.radians(15)
"""Tables that work differ by less. Scatter past this is change, not an error left unstated."""
_EXPLAINED_ERRORS = 3.0
"""An explanation holds if what it leaves is under this, in RMS over the band."""
_LONGEST_DELAY_S = 500e-9
_TRIALS_A_TURN = 10
_MOST_BLIND_SAMPLES = 2
"""Where the band is too narrow to show a delay, larger steps would fit almost any phase."""
_BOARD_RCUS = 8


@dataclass(frozen=True)
class Move:
    """New against old."""

    input: Input
    kind: str
    """`slip`, `half turn`, `delay`, or else `phase` or `amplitude`: whichever moved more."""
    phase_rad: float
    """In the part of the band where it moved most, as are the next two."""
    log_amplitude: float
    errors: float
    band_hz: tuple[float, float]
    """From the lowest to the highest part of the band that moved."""
    delay_s: float | None = None
    samples: int | None = None


def stretches(n_subbands: int) -> list[Array]:
    return np.array_split(np.arange(n_subbands), min(_STRETCHES, n_subbands))


def find_moves(
    inputs: list[Input],
    frequency_hz: Array,
    ratio: Array,
    stated: Array,
    sample_s: float | None,
    tolerance_rad: float,
) -> list[Move]:
    """`ratio` is one polarisation's, aligned; it and its `stated` errors are (subband, input)."""
    parts = stretches(len(frequency_hz))
    phasor = np.exp(1j * np.angle(ratio))
    mean_phasor, log_amplitude = _means(phasor), _means(np.log(abs(ratio)))
    # A smooth model's errors are the same in neighbouring subbands, and do not average down.
    stated = _means(np.where(np.isnan(ratio), np.nan, stated))
    least = tolerance_rad / _MOVED_ERRORS
    phase_error = np.maximum(_with_excess(stated, _turn(mean_phasor)), least)
    amplitude_error = np.maximum(_with_excess(stated, log_amplitude), least)
    in_phase = np.nan_to_num(_turn(mean_phasor) / phase_error)
    errors = np.maximum(in_phase, np.nan_to_num(abs(log_amplitude) / amplitude_error))
    moves = []
    for column in np.flatnonzero(errors.max(axis=0) > _MOVED_ERRORS):
        worst, moved = errors[:, column].argmax(), errors[:, column] > _MOVED_ERRORS
        band_hz = frequency_hz[np.concatenate([parts[at] for at in np.flatnonzero(moved)])]
        move = Move(
            inputs[column],
            "phase" if in_phase[worst, column] == errors[worst, column] else "amplitude",
            float(np.angle(mean_phasor[worst, column])),
            float(log_amplitude[worst, column]),
            float(errors[worst, column]),
            (float(band_hz[0]), float(band_hz[-1])),
        )
        if in_phase[:, column].max() > _MOVED_ERRORS:
            change = _PhaseChange(frequency_hz, phasor[:, column], phase_error[:, column])
            move = change.explain(move, sample_s)
        moves.append(move)
    return moves


def _means(values: Array) -> Array:
    """Return (stretch, ...) means of what is not NaN."""
    starts = [part[0] for part in stretches(len(values))]
    with np.errstate(invalid="ignore"):
        total = np.add.reduceat(np.nan_to_num(values), starts)
        return np.asarray(total / np.add.reduceat(np.isfinite(values), starts, dtype=int))


def _turn(mean_phasor: Array) -> Array:
    """The size of a change of phase. One that winds round within the stretch counts too."""
    return np.asarray(2 * np.arcsin(np.minimum(abs(mean_phasor - 1) / 2, 1)))


def _with_excess(stated: Array, change: Array) -> Array:
    """Add the scatter of all the inputs that their stated errors leave unexplained."""
    scatter = MAD_TO_SIGMA * median(abs(change), axis=1)
    excess = np.sqrt(np.maximum(scatter**2 - median(stated, axis=1) ** 2, 0))
    return np.asarray(np.hypot(stated, np.minimum(excess, _LARGEST_EXCESS)))


@dataclass(frozen=True)
class _PhaseChange:
    """Of one input."""

    frequency_hz: Array
    phasor: Array
    error: Array
    """(stretch,)."""

    def explain(self, move: Move, sample_s: float | None) -> Move:
        solved_hz = self.frequency_hz[np.isfinite(self.phasor)]
        # The delay whose slope across the band stands out of the errors.
        visible = _EXPLAINED_ERRORS * np.nanmedian(self.error)
        finest_s = visible / (2 * np.pi * solved_hz.std()) if len(solved_hz) > 2 else np.inf
        rivals = [(self._misfit(0, np.pi), replace(move, kind="half turn"))]
        delay_s = self._fit_delay() if finest_s < _LONGEST_DELAY_S else 0.0
        if sample_s and finest_s < sample_s:
            if samples := round(delay_s / sample_s):
                slip = replace(move, kind="slip", samples=samples, delay_s=delay_s)
                rivals.append((self._misfit(samples * sample_s), slip))
        elif sample_s:
            rivals += [
                (self._misfit(samples * sample_s, 0), replace(move, kind="slip", samples=samples))
                for samples in range(-_MOST_BLIND_SAMPLES, _MOST_BLIND_SAMPLES + 1)
                if samples
            ]
        misfit, best = min(rivals, key=lambda rival: rival[0])
        if misfit < _EXPLAINED_ERRORS:
            return best
        if abs(delay_s) > finest_s and self._misfit(delay_s) < _EXPLAINED_ERRORS:
            return replace(move, kind="delay", delay_s=delay_s)
        return move

    def _misfit(self, delay_s: float, phase_rad: float | None = None) -> float:
        """In errors. Without `phase_rad`, the phase that fits best is taken."""
        rest = self.phasor * np.exp(2j * np.pi * self.frequency_hz * delay_s)
        rest *= np.exp(-1j * (np.angle(np.nansum(rest)) if phase_rad is None else phase_rad))
        return float(np.sqrt(np.nanmean((_turn(_means(rest)) / self.error) ** 2)))

    def _fit_delay(self) -> float:
        solved = np.isfinite(self.phasor)
        phasor, hz = self.phasor[solved], self.frequency_hz[solved]
        hz = hz - hz.mean()
        reach_s = min(_LONGEST_DELAY_S, 0.5 / np.diff(hz).min())
        half = np.arange(0, reach_s, 1 / (_TRIALS_A_TURN * np.ptp(hz)))
        above = np.exp(2j * np.pi * np.outer(half, hz))
        power = np.r_[abs(above @ phasor), abs(above @ phasor.conj())]
        rough_s = np.r_[half, -half][power.argmax()]
        rest = phasor * np.exp(2j * np.pi * hz * rough_s)
        return float(rough_s - hz @ np.angle(rest * rest.sum().conj()) / (2 * np.pi * hz @ hz))


def confirm_by_board(moves: list[Move], compared: list[Input]) -> list[Move]:
    """A phase alone can match a slip by chance, so most of a LOFAR board must show the same."""

    def board(each: Input) -> int | None:
        return None if each.rcu is None else each.rcu // _BOARD_RCUS

    sizes = Counter(map(board, compared))
    votes = Counter((board(move.input), move.samples) for move in moves)

    def confirmed(move: Move) -> bool:
        at = board(move.input)
        return at is not None and 2 * votes[at, move.samples] > sizes[at]

    return [
        replace(move, kind="phase", samples=None)
        if move.samples and move.delay_s is None and not confirmed(move)
        else move
        for move in moves
    ]
