"""One calibration problem: a time slot and a polarisation, without the covariances."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from paracal_common.arrays import Array
from paracal_common.model.listing import Record


@dataclass(frozen=True)
class Sky:
    """The calibrators that are up. Each is one or more points with one shift and one gain."""

    names: tuple[str, ...]
    owner: Array
    """(component,), rising: the calibrator that each point belongs to."""
    direction_lm: Array
    """(subband, component, 2): nominal direction at each subband's own time."""
    power: Array
    """(subband, component); zero while below the horizon."""
    listed: bool
    """True for an observation's own sky: powers are trusted, the first source is the reference."""
    expected_gain: Array
    """(calibrator,): rough power response of an antenna toward it; ones for a listed sky."""
    variable: Array
    """(calibrator,) bool: may be far brighter than its catalogue power, as the Sun may."""
    rotation: Array | None = None
    """(subband, 3, 3): turns an east-north-up direction from mid-slot to each subband's time."""


@dataclass(frozen=True)
class Problem:
    """What the center knows of one time slot and polarisation.

    A subband axis runs over rows: samples of a subband, each at its own time, in order of
    frequency. Several rows may share a frequency.
    """

    records: tuple[Record | None, ...]
    """(subband,); None where this slot has no data, or the subband is flagged or unusable."""
    polarisation: int
    frequency_hz: Array
    """(subband,); positive wherever there is a record."""
    n_samples: Array
    """(subband,)."""
    reference_frequency_hz: float
    antenna_enu_m: Array
    """(antenna, 3)."""
    antenna_names: tuple[str, ...]
    flagged_antennas: Array
    """(antenna,) bool: left out by the user or by the antenna table."""
    sky: Sky
    double_precision: bool

    @cached_property
    def longest_baseline_m(self) -> float:
        """On the ground, between antennas that are in use."""
        point = self.antenna_enu_m[~self.flagged_antennas, :2] @ np.array([1, 1j])
        return float(np.abs(point[:, None] - point).max()) or 1.0
