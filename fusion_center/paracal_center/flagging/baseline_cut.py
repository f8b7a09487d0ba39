"""The shortest baselines to use, where the user asks for a cut."""

import numpy as np

from paracal_center.fit.flags import LEAST_ANTENNAS
from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.model.problem import Problem
from paracal_common.model.signal_model import SPEED_OF_LIGHT
from paracal_common.options import Options

# With fewer baselines than this, nothing checks an antenna's gain.
_LEAST_BASELINES = 3
# A row in which a cut strands more than a quarter of the antennas is not solved.
_LEAST_ANTENNA_SHARE = 0.75


def baseline_cut(problem: Problem, options: Options, rows: Array) -> tuple[Array, Array]:
    """The shortest baseline to use in each row, and the samples that it leaves too few."""
    wavelength, positions = SPEED_OF_LIGHT / problem.frequency_hz[rows], problem.antenna_enu_m
    if len(positions) < LEAST_ANTENNAS:
        raise InputError(
            f"Only {len(positions)} antennas are left to calibrate, and it takes {LEAST_ANTENNAS}. "
            "Flag fewer, or select more."
        )
    cut = np.maximum(
        (options.min_baseline_wavelengths or 0) * wavelength, options.min_baseline_m or 0
    )
    if not cut.any():
        return cut, np.zeros((len(rows), len(positions)), bool)
    longest_first = -np.sort(-np.linalg.norm(positions[:, None] - positions, axis=-1))
    stranded = longest_first[:, _LEAST_BASELINES - 1] < cut[:, None]
    left = np.sum(~stranded, axis=1)
    starved = left < max(LEAST_ANTENNAS, _LEAST_ANTENNA_SHARE * len(positions))
    if starved.all():
        raise InputError(
            f"The baseline cut of {cut.min():.1f} m leaves only {left.max()} of {len(positions)} "
            f"antennas with {_LEAST_BASELINES} baselines or more (the longest is "
            f"{longest_first.max():.1f} m). Lower --min-baseline-m or --min-baseline-wavelengths."
        )
    return cut, stranded | starved[:, None]
