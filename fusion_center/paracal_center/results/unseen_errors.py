"""Errors of gains on a real sky that the fit's own residual does not show.

They do not average down over a band, since every row sees the same sky through the same antennas.
All are squared relative errors, of which half is in phase, and (row, antenna) of the whole problem.
"""

import numpy as np

from paracal_center.fit.session import Session
from paracal_common.arrays import Array
from paracal_common.model.signal_model import SPEED_OF_LIGHT, ratio, wavenumber
from paracal_common.solution.slot_result import FittedSources
from paracal_common.steps.messages import SubbandFit

# The map's and the beam's errors, each 10%, leave this share of the power unexplained. What is left
# beyond it is put down to antennas that differ in their patterns.
_MAP_SHARE = 0.03
# The gains absorb this much of that. Real LOFAR snapshots then differ from their stations' tables
# by about the stated error.
_PATTERN_ABSORBED = 0.04
# Emission around a calibrator displaces it too, so no more than a usual ionosphere is supposed:
# a tenth of a degree at this frequency, growing as the wavelength squared.
_USUAL_SHIFT = np.radians(0.1)
_USUAL_SHIFT_HZ = 50e6
# Sky errors are averaged over this share of the band on each side of a row.
_NEIGHBOURHOOD = 0.05


def unseen_errors(
    session: Session,
    rows: SubbandFit,
    sources: FittedSources,
    displacement: float,
    disagreement_rad: float,
) -> Array:
    """`displacement` and `disagreement_rad` are what the rivals found."""
    problem = session.band.problem
    frequency_hz = np.maximum(problem.frequency_hz, session.band.frequency_hz[0])
    share = _sky_error_share(session, rows)
    # A station resolves only so many patches of sky, and each one's error pulls all gains at once.
    patches = (problem.longest_baseline_m * frequency_hz / SPEED_OF_LIGHT) ** 2
    by_row = share / np.maximum(patches, 1) + _PATTERN_ABSORBED * np.maximum(share - _MAP_SHARE, 0)
    # A sky that lies elsewhere than the model has it only tilts the phases.
    shift = np.minimum(
        _differential_shift(sources) * (problem.reference_frequency_hz / frequency_hz) ** 2,
        _USUAL_SHIFT * (_USUAL_SHIFT_HZ / frequency_hz) ** 2,
    )
    ground = problem.antenna_enu_m[:, :2] - problem.antenna_enu_m[:, :2].mean(axis=0)
    tilt = np.outer(
        wavenumber(frequency_hz) ** 2 * (shift**2 + displacement**2), np.sum(ground**2, axis=1)
    )
    result: Array = by_row[:, None] + 2 * (tilt + disagreement_rad**2)
    return result


def _sky_error_share(session: Session, rows: SubbandFit) -> Array:
    """(row,): the power that the sky model leaves above the noise, over the power it explains."""
    share = ratio(np.maximum(rows.residual - rows.thermal, 0), rows.model)[session.used]
    reach = int(_NEIGHBOURHOOD * len(share))
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(share, reach, "edge"), 2 * reach + 1)
    known_hz, usual = session.used_band.frequency_hz, np.minimum(np.median(windows, axis=1), 1)
    return np.asarray(np.interp(session.band.problem.frequency_hz, known_hz, usual))


def _differential_shift(sources: FittedSources) -> float:
    """The RMS shift between calibrators. The whole sky is taken to be shifted by as much."""
    weight = ratio(1.0, np.sum(sources.shift_sigma**2, axis=1)) * sources.shift_lm.any(axis=1)
    return float(np.sqrt(ratio(weight @ np.sum(sources.shift_lm**2, axis=1), weight.sum())))
