"""What the powers alone show, before any fit: dead and loud inputs, and interference."""

import numpy as np

from paracal_center.fit.flags import LEAST_ANTENNAS, Flags
from paracal_common.arrays import Array
from paracal_common.medians import median
from paracal_common.steps.messages import OpenSolveResponse

INTERFERENCE = "interference"
"""Rows that are flagged for this reason are cleared if a smooth model then explains them."""
_EMPTY = "empty"
_STRANDED = "too few baselines after the cut"

# Powers over the antennas' median. Sound inputs stay within 10 dB; one that oscillates is 20 dB up,
# and one that is off holds only rounding.
_LOUD = 30.0
_QUIET = 0.1
_SILENT = 1e-5
# An antenna's share of the power is steady over the band, so a jump by this factor is a fault.
_JUMP = 8.0
# Correlated power over that of the rows around. The sky alone stays under the first figure, and no
# calibrator can be seen past the second.
_CALM = 2.5
_SWAMPING = 60.0
# The sky never rises by this factor from one row to the next.
_STEP = 4.0
# The rows around one: this share of the band on each side, and at least this many.
_NEAR = (1 / 16, 2)
_FAR = (1 / 4, 3)
# Rows with under this share of the usual signal lie on the receiver's skirts.
_SKIRT_SHARE = 0.1


def screen(opened: OpenSolveResponse, stranded: Array) -> Flags:
    """`stranded` marks the (row, antenna) samples that the baseline cut leaves too few."""
    level = _relative_power(opened, np.zeros(stranded.shape[1], bool))
    dead = ~(level > np.log10(_SILENT))
    flags = (
        Flags.none(*dead.shape)
        .with_samples(dead | stranded)
        .with_rows((np.sum(~dead, axis=1) < LEAST_ANTENNAS) | ~(opened.coherence > 0), _EMPTY)
        .with_rows(np.asarray(stranded.all(axis=1)), _STRANDED)
    )
    rows = ~flags.rows
    if not rows.any():
        return flags
    usual = median(np.where(dead, np.nan, level)[rows], axis=0)[0]
    flags = (
        flags.with_antennas(dead[rows].all(axis=0), "no power")
        .with_antennas(usual > np.log10(_LOUD), "far louder than the others")
        .with_antennas(np.asarray(stranded[rows].all(axis=0)), _STRANDED)
        .with_samples(np.abs(level - usual) > np.log10(_JUMP))
    )
    swamped = np.zeros(len(rows), bool)
    if rows.sum() > 2:  # Two rows cannot outvote each other.
        swamped[rows] = _raised(opened.coherence[rows], _SWAMPING, _STEP**2, _FAR)
    flags = flags.with_rows(swamped, INTERFERENCE)
    return flags.with_rows(np.sum(~flags.samples, axis=1) < LEAST_ANTENNAS, _EMPTY)


def quiet_antennas(opened: OpenSolveResponse, flags: Flags) -> Array:
    """(antenna,) bool: has far less power than the others, which alone is no fault."""
    level = _relative_power(opened, flags.antennas)[~flags.rows]
    return np.asarray(median(level, axis=0)[0] < np.log10(_QUIET))


def loud_rows(opened: OpenSolveResponse, usable: Array) -> Array:
    """(row,) bool: those with more correlated power than the sky alone would explain."""
    loud = np.zeros(len(usable), bool)
    if usable.sum() > 2 * _NEAR[1]:
        loud[usable] = _raised(opened.coherence[usable], _CALM, _STEP, _NEAR)
    return loud


def typical_rows(opened: OpenSolveResponse, n_samples: Array, usable: Array) -> Array:
    """(row,) bool: those with as much correlated power as their neighbours, and no more.

    Free gains fit an interferer better than any sky, so a single row with one could lead a search
    astray. Rows on the receiver's skirts would only dilute it.
    """
    rows = np.flatnonzero(usable)
    if len(rows) <= 2 * _NEAR[1]:
        return usable
    coherence = opened.coherence[rows]
    signal = coherence * n_samples[rows] - 1
    calm = ~loud_rows(opened, usable)[rows]
    strong = signal >= min(_SKIRT_SHARE * np.median(signal[calm]), signal[calm].max())
    return np.isin(np.arange(len(usable)), rows[calm & strong])


def _relative_power(opened: OpenSolveResponse, left_out: Array) -> Array:
    """(row, antenna): log10 of the power over the row's median."""
    level = opened.log_power.astype(np.float32)
    level[:, left_out] = np.nan
    result: Array = level - median(level, axis=1)
    return result


def _raised(coherence: Array, height: float, jump: float, around: tuple[float, int]) -> Array:
    """Rows that stand `height` above those around them.

    A running median cannot see past a wide block of interference. But the sky changes gradually,
    so a block also counts if it stands that high above the whole band and begins with a `jump`.
    """
    reach = max(int(around[0] * len(coherence)), around[1])
    windows = np.lib.stride_tricks.sliding_window_view(
        np.pad(coherence, reach, "reflect"), 2 * reach + 1
    )
    high = coherence > height * np.median(coherence)
    run = np.cumsum(np.diff(high, prepend=high[0]))
    higher = np.maximum(coherence[1:], coherence[:-1])
    steep = np.diff(high) & (higher > jump * np.minimum(coherence[1:], coherence[:-1]))
    in_block = high & np.isin(run, np.r_[run[1:][steep], run[:-1][steep]])
    result: Array = in_block | (coherence > height * np.median(windows, axis=1))
    return result
