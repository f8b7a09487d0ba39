"""One calibration problem: a time slot and a polarisation, without the covariances."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.model.listing import Record, Site
from paracal_common.model.signal_model import DiffuseSky
from paracal_common.text import index_ranges


@bundle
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
    diffuse: DiffuseSky | None = None
    """If the last calibrator is the Galaxy."""
    site: Site | None = None
    """Unless the sky is listed."""
    tracked: bool = False
    """Whether it is known where the antennas point."""


@bundle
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
    antennas: Array | None = None
    """(antenna,): their indices in the inputs, if these hold others too."""
    witness: Sky | None = None
    """The built-in sky, to check another one by, if the antennas see it."""
    rcu: Array | None = None
    """(antenna,): the LOFAR receiver unit of each."""
    subband_number: Array | None = None
    """(subband,): the telescope's own, if it has them."""
    subband_spacing_hz: float | None = None
    sample_s: float | None = None
    """The time between the digitisers' samples, if it is known."""

    def name_inputs(self, antennas: Array) -> str:
        """As a technician knows them: `RCUs 16, 18` or `Antenna Ant061`."""
        plural = "s" * (len(antennas) > 1)
        if self.rcu is not None:
            return f"RCU{plural} {', '.join(map(str, self.rcu[antennas]))}"
        return f"Antenna{plural} {', '.join(self.antenna_names[index] for index in antennas)}"

    def name_rows(self, rows: Array, *, roughly: bool = False) -> str:
        """`subbands 200-379 (39.1-74.0 MHz)`. `roughly` bridges the gaps of rows without data."""
        numbers = (
            np.arange(len(self.records)) if self.subband_number is None else self.subband_number
        )
        if roughly:
            held = np.array([record is not None for record in self.records])
            before = np.maximum.accumulate(np.where(held, np.arange(len(held)), 0))
            rows = np.flatnonzero(np.isin(before, rows) & (np.arange(len(held)) <= rows.max()))
        low, high = self.frequency_hz[[rows.min(), rows.max()]] / 1e6
        span = f"{low:.1f}-{high:.1f}" if high > low else f"{low:.1f}"
        return (
            f"subband{'s' * (len(rows) > 1)} {index_ranges(np.unique(numbers[rows]))} ({span} MHz)"
        )

    def without_flagged_antennas(self) -> "Problem":
        """As if the inputs had never held them, so that not even their positions matter."""
        if not self.flagged_antennas.any():
            return self
        kept = np.flatnonzero(~self.flagged_antennas)
        return replace(
            self,
            antenna_enu_m=self.antenna_enu_m[kept],
            antenna_names=tuple(self.antenna_names[index] for index in kept),
            flagged_antennas=self.flagged_antennas[kept],
            antennas=kept,
            rcu=None if self.rcu is None else self.rcu[kept],
        )

    @cached_property
    def n_records(self) -> int:
        """The rows that have data, and were not deselected."""
        return sum(record is not None for record in self.records)

    @cached_property
    def longest_baseline_m(self) -> float:
        """On the ground, between antennas that are in use."""
        point = self.antenna_enu_m[~self.flagged_antennas, :2] @ np.array([1, 1j])
        return float(np.abs(point[:, None] - point).max()) or 1.0
