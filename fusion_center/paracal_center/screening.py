"""What to leave out before any fit: short baselines, dead and loud inputs, interference."""

from dataclasses import dataclass, field

import numpy as np

from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.medians import median
from paracal_common.model.problem import Problem
from paracal_common.model.signal_model import SPEED_OF_LIGHT
from paracal_common.options import Options
from paracal_common.steps.messages import OpenSolveResponse

INTERFERENCE = "interference"
"""A later review knows by this reason which subbands it may clear."""

# The Galaxy swamps baselines shorter than both of these.
_CUT_WAVELENGTHS = 4.0
_CUT_M = 30.0
_KEPT_SHARE = 0.25
LEAST_ANTENNAS = 4
_LEAST_BASELINES = 3

_LOUD = 30.0
_QUIET = 0.1
_SILENT = 1e-5
_CALM = 2.5
_STEP = 4.0
_JUMP = 8.0
_SWAMPING = 60.0


@dataclass
class Flags:
    """What is left out of a band's fit, and why."""

    samples: Array
    """(subband, antenna) bool."""
    quiet: Array
    """(antenna,) bool: has far less power than the others, which alone is no fault."""
    antennas: dict[int, str] = field(default_factory=dict)
    subbands: dict[int, str] = field(default_factory=dict)

    def copy(self) -> "Flags":
        return Flags(self.samples.copy(), self.quiet, dict(self.antennas), dict(self.subbands))

    def flag_antennas(self, which: Array, reason: str) -> None:
        for antenna in np.flatnonzero(which):
            self.antennas.setdefault(int(antenna), reason)
        self.samples = self.samples | which

    def flag_subbands(self, which: Array, reason: str) -> None:
        for subband in np.flatnonzero(which):
            self.subbands.setdefault(int(subband), reason)

    @property
    def antenna_mask(self) -> Array:
        return np.isin(np.arange(self.samples.shape[1]), list(self.antennas))

    @property
    def subband_mask(self) -> Array:
        return np.isin(np.arange(len(self.samples)), list(self.subbands))


def baseline_cut(problem: Problem, options: Options, subbands: Array) -> tuple[Array, Array]:
    """The shortest baseline to use in each subband, and the samples that it leaves too few."""
    wavelength = SPEED_OF_LIGHT / problem.frequency_hz[subbands]
    usable = ~problem.flagged_antennas
    if usable.sum() < LEAST_ANTENNAS:
        raise InputError(
            f"Only {usable.sum()} antennas are left to calibrate, and it takes {LEAST_ANTENNAS}. "
            "Flag fewer, or select more."
        )
    stranded = np.zeros((len(subbands), len(usable)), bool)
    chosen = options.min_baseline_wavelengths is not None or options.min_baseline_m is not None
    if problem.sky.listed and not chosen:
        return np.zeros(len(subbands)), stranded
    positions = problem.antenna_enu_m
    longest_first = -np.sort(-np.linalg.norm(positions[:, None] - positions[usable], axis=-1))
    if not chosen:
        kept = min(max(int(_KEPT_SHARE * usable.sum()), 8), usable.sum() - 1)
        most = 0.999 * longest_first[usable, kept - 1].min()
        return np.minimum(_CUT_WAVELENGTHS * wavelength, min(_CUT_M, most)), stranded
    cut = np.maximum(
        (options.min_baseline_wavelengths or 0) * wavelength, options.min_baseline_m or 0
    )
    stranded = longest_first[:, _LEAST_BASELINES - 1] < cut[:, None]
    left = np.sum(~stranded & usable, axis=1)
    starved = left < max(LEAST_ANTENNAS, 0.75 * usable.sum())
    if starved.all():
        raise InputError(
            f"The baseline cut of {cut.min():.1f} m leaves only {left.max()} of {usable.sum()} "
            f"antennas with {_LEAST_BASELINES} baselines or more (the longest is "
            f"{longest_first[usable].max():.1f} m). Lower --min-baseline-m or "
            "--min-baseline-wavelengths."
        )
    return cut, stranded | starved[:, None]


def _running_median(values: Array, reach: int) -> Array:
    padded = np.pad(values, reach, "reflect" if len(values) > 1 else "edge")
    windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1)
    result: Array = np.median(windows, axis=1)
    return result


def _raised_runs(coherence: Array, height: float, jump: float) -> Array:
    """Runs of subbands that stand `height` above the band's median, and rise by a `jump`.

    A running median cannot see past a wide block of interference; but the sky changes gradually.
    """
    raised = coherence > height * np.median(coherence)
    run = np.cumsum(np.diff(raised, prepend=raised[0]))
    higher = np.maximum(coherence[1:], coherence[:-1])
    steep = np.diff(raised) & (higher > jump * np.minimum(coherence[1:], coherence[:-1]))
    result: Array = raised & np.isin(run, np.r_[run[1:][steep], run[:-1][steep]])
    return result


def typical_subbands(opened: OpenSolveResponse, n_samples: Array, usable: Array) -> Array:
    """(subband,) bool: those with as much correlated power as their neighbours, and no more.

    Free gains fit an interferer better than any sky, so a single such subband could lead a search
    astray; and subbands on the receiver's skirts would only dilute it.
    """
    rows = np.flatnonzero(usable)
    if len(rows) < 5:
        return usable
    coherence = opened.coherence[rows]
    signal = coherence * n_samples[rows] - 1
    calm = coherence <= _CALM * _running_median(coherence, max(2, len(rows) // 16))
    calm &= ~_raised_runs(coherence, _CALM, _STEP)
    strong = signal >= min(0.1 * np.quantile(signal[calm], 0.6), signal[calm].max())
    return np.isin(np.arange(len(usable)), rows[calm & strong])


def screen(opened: OpenSolveResponse, by_user: Array, stranded: Array) -> Flags:
    level = opened.log_power.astype(np.float32)
    level[:, by_user] = np.nan
    level -= median(level, axis=1)
    dead = ~(level > np.log10(_SILENT))
    flags = Flags(dead | stranded, np.zeros(len(by_user), bool))
    flags.flag_antennas(by_user, "flagged on request")
    empty = (np.sum(~dead, axis=1) < LEAST_ANTENNAS) | ~(opened.coherence > 0)
    flags.flag_subbands(empty, "empty")
    flags.flag_subbands(np.asarray(stranded.all(axis=1)), "too few baselines after the cut")
    rows = ~flags.subband_mask
    if not rows.any():
        return flags

    usual = median(np.where(dead, np.nan, level)[rows], axis=0)[0]
    flags.quiet = usual < np.log10(_QUIET)
    flags.flag_antennas(dead[rows].all(axis=0), "no power")
    flags.flag_antennas(usual > np.log10(_LOUD), "far louder than the others")
    flags.flag_antennas(np.asarray(stranded[rows].all(axis=0)), "too few baselines after the cut")
    flags.samples |= np.abs(level - usual) > np.log10(_JUMP)

    coherence = opened.coherence[rows]
    swamped = np.zeros(len(rows), bool)
    swamped[rows] = coherence > _SWAMPING * _running_median(coherence, max(3, len(coherence) // 4))
    swamped[rows] |= _raised_runs(coherence, _SWAMPING, _STEP**2)
    # Two subbands cannot outvote each other.
    flags.flag_subbands(swamped & (rows.sum() > 2), INTERFERENCE)
    flags.flag_subbands(np.sum(~flags.samples, axis=1) < LEAST_ANTENNAS, "empty")
    return flags
