"""The shortest baselines to use."""

import numpy as np

from paracal_center.fit.flags import LEAST_ANTENNAS
from paracal_center.fit.sky_policy import policy_for
from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.model.problem import Problem
from paracal_common.model.signal_model import SPEED_OF_LIGHT
from paracal_common.options import Options

# The Galaxy swamps baselines shorter than both of these, which is LOFAR's own cut.
_CUT_WAVELENGTHS = 4.0
_CUT_M = 30.0
# The default cut leaves every antenna this share of its baselines, and at least this many.
_KEPT_SHARE = 0.25
_KEPT_BASELINES = 8
# With fewer baselines than this, nothing checks an antenna's gain.
_LEAST_BASELINES = 3
# A row in which a cut strands more than a quarter of the antennas is not solved.
_LEAST_ANTENNA_SHARE = 0.75


def baseline_cut(problem: Problem, options: Options, rows: Array) -> tuple[Array, Array]:
    """The shortest baseline to use in each row, and the samples that it leaves too few."""
    wavelength = SPEED_OF_LIGHT / problem.frequency_hz[rows]
    usable = ~problem.flagged_antennas
    if usable.sum() < LEAST_ANTENNAS:
        raise InputError(
            f"Only {usable.sum()} antennas are left to calibrate, and it takes {LEAST_ANTENNAS}. "
            "Flag fewer, or select more."
        )
    stranded = np.zeros((len(rows), len(usable)), bool)
    chosen = options.min_baseline_wavelengths is not None or options.min_baseline_m is not None
    if policy_for(problem.sky).complete and not chosen:
        return np.zeros(len(rows)), stranded
    positions = problem.antenna_enu_m
    longest_first = -np.sort(-np.linalg.norm(positions[:, None] - positions[usable], axis=-1))
    if not chosen:
        kept = min(max(int(_KEPT_SHARE * usable.sum()), _KEPT_BASELINES), usable.sum() - 1)
        most = np.nextafter(np.float32(longest_first[usable, kept - 1].min()), 0)
        return np.minimum(_CUT_WAVELENGTHS * wavelength, min(_CUT_M, float(most))), stranded
    cut = np.maximum(
        (options.min_baseline_wavelengths or 0) * wavelength, options.min_baseline_m or 0
    )
    stranded = longest_first[:, _LEAST_BASELINES - 1] < cut[:, None]
    left = np.sum(~stranded & usable, axis=1)
    starved = left < max(LEAST_ANTENNAS, _LEAST_ANTENNA_SHARE * usable.sum())
    if starved.all():
        raise InputError(
            f"The baseline cut of {cut.min():.1f} m leaves only {left.max()} of {usable.sum()} "
            f"antennas with {_LEAST_BASELINES} baselines or more (the longest is "
            f"{longest_first[usable].max():.1f} m). Lower --min-baseline-m or "
            "--min-baseline-wavelengths."
        )
    return cut, stranded | starved[:, None]
