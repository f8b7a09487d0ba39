"""What the center knows of the rows of a solve, and the defaults that follow from it.

A row is one sample of one subband, with its own time and sky. Rows are in order of frequency, and
several may share one.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from paracal_center.fit.sky_policy import SkyPolicy, policy_for
from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.model.gain_model import Basis, make_basis
from paracal_common.model.problem import Problem
from paracal_common.model.signal_model import SPEED_OF_LIGHT, NominalSky
from paracal_common.options import Options

FEW_ROWS = 16
"""Searches take many rounds and need little data, so they run on at most this many rows."""

# On fewer rows than this, a power and a slope already give a source a power in each.
_FLARE_ROWS = 3
# Newton steps find a source that is within this share of a beam.
_NEWTON_REACH_BEAMS = 0.3
# Many rows make each weak source dear, and average down the errors that it would remove.
_WEAK_SOURCES_ON_FEW_ROWS = 32
_WEAK_SOURCES_ON_MANY_ROWS = 12
# Single precision is twice as fast, and finer than the noise of any real integration. So double
# precision is kept for solves that are small, or have more samples than a station could take.
_MOST_DOUBLE_ENTRIES = 2**21
_MOST_SINGLE_SAMPLES = 2**30


@bundle
class Band:
    """Some rows of a problem. Arrays with a row axis cover just these."""

    problem: Problem
    options: Options
    rows: Array
    """(row,): rising indices into the problem's rows."""
    whole_basis: Basis
    """On all the problem's rows."""
    min_baseline_m: Array
    double_precision: bool
    fits_sky: bool = True
    """False if the sky is taken as it was found on other rows."""

    def take(self, rows: Array) -> "Band":
        return replace(
            self, rows=self.rows[rows], min_baseline_m=self.min_baseline_m[rows], fits_sky=True
        )

    def with_basis_on(self, usable: Array) -> "Band":
        """Terms that are orthogonal over rows without data nearly cancel on the (row,) others."""
        frequency_hz = self.problem.frequency_hz
        chosen = np.isin(np.arange(len(frequency_hz)), self.rows[usable])
        return replace(self, whole_basis=make_basis(frequency_hz, chosen))

    @property
    def policy(self) -> SkyPolicy:
        return policy_for(self.problem.sky)

    @property
    def n_antennas(self) -> int:
        return len(self.problem.antenna_enu_m)

    @property
    def frequency_hz(self) -> Array:
        result: Array = self.problem.frequency_hz[self.rows]
        return result

    @cached_property
    def basis(self) -> Basis:
        return self.whole_basis.take(self.rows)

    @cached_property
    def nominal(self) -> NominalSky:
        sky, rows = self.problem.sky, self.rows
        exponent = self.options.directional_exponent
        if exponent is None:
            exponent = self.policy.directional_exponent
        relative = self.frequency_hz / self.problem.reference_frequency_hz
        # Only beside the Galaxy is there always a steady sky to measure a flare against.
        flares = sky.diffuse and sky.variable.any()
        return NominalSky(
            sky.owner,
            sky.direction_lm[rows],
            sky.power[rows] * relative[:, None] ** exponent,
            relative,
            None if sky.rotation is None else sky.rotation[rows],
            self.policy.exact,
            sky.diffuse and replace(sky.diffuse.take(rows), fitted=self.fits_sky),
            int(sky.variable.argmax()) if flares else None,
            bool(flares) and self.problem.n_records >= _FLARE_ROWS,
        )

    @cached_property
    def sector(self) -> float:
        """Half-width of the search around a calibrator, at the reference frequency."""
        if self.options.sector is not None:
            return self.options.sector
        if self.policy.sector_in_mid_band:
            return self.policy.sector * float(np.median(self.nominal.relative_frequency)) ** 2
        return self.policy.sector

    @property
    def wide_sector(self) -> bool:
        """Whether a calibrator can be shifted too far for Newton steps to find it."""
        return bool(self.sector > _NEWTON_REACH_BEAMS * self.beam_as_shift.min())

    @property
    def max_weak_sources(self) -> int:
        if self.options.max_weak_sources is not None:
            return self.options.max_weak_sources
        many = has_many_rows(self.problem.n_records)
        return _WEAK_SOURCES_ON_MANY_ROWS if many else _WEAK_SOURCES_ON_FEW_ROWS

    @property
    def fits_interferers(self) -> bool:
        """Only the Galaxy can tell an interferer from the calibrator that the gains are on."""
        return self.options.weak_sources and self.problem.sky.diffuse is not None

    @property
    def frequency_ratio(self) -> float:
        return float(self.frequency_hz[-1] / self.frequency_hz[0])

    @cached_property
    def beam(self) -> Array:
        """(row,): wavelength over the longest baseline, in direction cosines."""
        return SPEED_OF_LIGHT / self.frequency_hz / self.problem.longest_baseline_m

    @property
    def beam_as_shift(self) -> Array:
        """(row,): the shift, at the reference frequency, that moves a source by one beam."""
        result: Array = self.beam * self.nominal.relative_frequency**2
        return result


def make_band(problem: Problem, options: Options, rows: Array, min_baseline_m: Array) -> Band:
    in_band = np.isin(np.arange(len(problem.frequency_hz)), rows)
    exact = policy_for(problem.sky).exact
    small = len(rows) * len(problem.antenna_enu_m) ** 2 <= _MOST_DOUBLE_ENTRIES
    demanding = options.tolerance is not None or problem.n_samples.max() > _MOST_SINGLE_SAMPLES
    return Band(
        problem,
        options,
        rows,
        make_basis(problem.frequency_hz, in_band),
        min_baseline_m,
        problem.double_precision and ((small and exact) or bool(demanding)),
        exact or not has_many_rows(len(rows)),
    )


def has_many_rows(count: int) -> bool:
    """Whether a solve of its own on a few of the rows saves more than it costs to open."""
    return count > 2 * FEW_ROWS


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
