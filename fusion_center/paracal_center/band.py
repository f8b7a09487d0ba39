"""What the center knows of the subbands in a solve, and the defaults that follow from it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from paracal_common.arrays import Array
from paracal_common.model.gain_model import Basis, make_basis
from paracal_common.model.problem import Problem
from paracal_common.model.signal_model import SPEED_OF_LIGHT, NominalSky
from paracal_common.options import Options

LISTED_SECTOR = 0.125
CATALOGUE_SECTOR = 0.01
_RESOLVING_WAVELENGTHS = 3.0
_RESOLVING_SHARE = 0.7
_MAX_DOUBLE_ENTRIES = 2**21


@dataclass(frozen=True)
class Band:
    """Some subbands of a problem. Arrays with a subband axis cover just these."""

    problem: Problem
    options: Options
    subbands: Array
    """(subband,): rising indices into the problem's subbands."""
    whole_basis: Basis
    """On all the problem's subbands."""
    min_baseline_m: Array
    double_precision: bool

    def take(self, rows: Array) -> "Band":
        return replace(self, subbands=self.subbands[rows], min_baseline_m=self.min_baseline_m[rows])

    @property
    def n_antennas(self) -> int:
        return len(self.problem.antenna_enu_m)

    @property
    def frequency_hz(self) -> Array:
        result: Array = self.problem.frequency_hz[self.subbands]
        return result

    @cached_property
    def basis(self) -> Basis:
        return self.whole_basis.take(self.subbands)

    @cached_property
    def nominal(self) -> NominalSky:
        sky, rows = self.problem.sky, self.subbands
        exponent = self.options.directional_exponent
        if exponent is None:
            exponent = 2.0 if sky.listed else 0.0
        relative = self.frequency_hz / self.problem.reference_frequency_hz
        return NominalSky(
            sky.owner,
            sky.direction_lm[rows],
            sky.power[rows] * relative[:, None] ** exponent,
            relative,
            None if sky.rotation is None else sky.rotation[rows],
        )

    @cached_property
    def sector(self) -> float:
        if self.options.sector is not None:
            return self.options.sector
        if self.problem.sky.listed:
            return LISTED_SECTOR
        # In mid-band, wherever the reference frequency lies.
        return CATALOGUE_SECTOR * float(np.median(self.nominal.relative_frequency)) ** 2

    @property
    def wide_sector(self) -> bool:
        """Whether a calibrator can be shifted too far for Newton steps to find it."""
        return bool(self.sector > 0.3 * np.min(self.beam * self.nominal.relative_frequency**2))

    @property
    def max_weak_sources(self) -> int:
        """Many subbands make each source dear, and average down the errors that it removes."""
        if self.options.max_weak_sources is not None:
            return self.options.max_weak_sources
        return 12 if len(self.problem.frequency_hz) > 32 else 32

    @property
    def galaxy_bound(self) -> Array:
        """(subband,) bool: where the station is too small for a cut that keeps the Galaxy out."""
        shortest = self.min_baseline_m * self.frequency_hz / SPEED_OF_LIGHT
        limit = min(_RESOLVING_WAVELENGTHS, _RESOLVING_SHARE * shortest.max())
        result: Array = (shortest < limit) & (not self.problem.sky.listed)
        return result

    @property
    def frequency_ratio(self) -> float:
        return float(self.frequency_hz[-1] / self.frequency_hz[0])

    @cached_property
    def beam(self) -> Array:
        """(subband,): wavelength over the longest baseline, in direction cosines."""
        ground = self.problem.antenna_enu_m[~self.problem.flagged_antennas, :2]
        point = ground[:, 0] + 1j * ground[:, 1]
        longest = max(float(np.abs(point[:, None] - point).max()), 1e-3)
        return SPEED_OF_LIGHT / self.frequency_hz / longest


def make_band(problem: Problem, options: Options, subbands: Array, min_baseline_m: Array) -> Band:
    in_band = np.isin(np.arange(len(problem.frequency_hz)), subbands)
    # Single precision is far finer than the noise of any real integration, and twice as fast.
    small = len(subbands) * len(problem.antenna_enu_m) ** 2 <= _MAX_DOUBLE_ENTRIES
    demanding = options.tolerance is not None or problem.n_samples.max() > 2**30
    return Band(
        problem,
        options,
        subbands,
        make_basis(problem.frequency_hz, in_band),
        min_baseline_m,
        problem.double_precision and (small or bool(demanding)),
    )


def spread(candidates: Array, count: int, *, to_the_ends: bool = True) -> Array:
    """At most `count` of the candidates: evenly spaced, or the middles of equal runs."""
    if len(candidates) <= count:
        return candidates
    if to_the_ends:
        places = np.linspace(0.5, len(candidates) - 0.5, count)
    else:
        places = (np.arange(count) + 0.5) * len(candidates) / count
    result: Array = candidates[places.astype(int)]
    return result
