"""Which of the sources' parameters a fit solves for.

The reference calibrator's power, slope and shift belong to the gains. Each step lets them float
all the same, and keeps only what the others do relative to them. Without that, sources and gains
would hand a common shift back and forth for many rounds.
"""

from dataclasses import dataclass, replace

import numpy as np

from paracal_center.fit.band import Band
from paracal_center.fit.estimate import Estimate
from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.model.signal_model import (
    BEAM,
    DIRECTION,
    GAIN,
    LOW_SOURCE_SINE,
    N_PARAMETERS,
    SHIFT,
    SLOPE,
    Sources,
    ratio,
    unit_vectors,
)

# The ratios of highest to lowest frequency that can tell a slope, or a shift from a direction.
_SLOPE_BAND = 1.3
_TRACK_BAND = 1.15
# A weak source's shift is fitted if it could move it by this many beams over the band.
_TRACK_BEAMS = 0.5
# Spectral indices of bright sources, and of element beams, are known to about this.
_SLOPE_PRIOR = 1.0
# An analytic beam may be wrong at the horizon by about its own size there.
_BEAM_PRIOR = 0.5
# Under an incomplete sky model, a source fainter than this against the reference would follow the
# emission around it, and not a shift.
_SHIFTABLE_SHARE = 0.1
# Added to a unit diagonal, this keeps parameters that the data cannot tell apart finite.
_RIDGE = 1e-6


@dataclass(frozen=True)
class Freedom:
    """What a fit may change, besides the gains."""

    powers: bool = True
    """With the calibrators' slopes. If these may not, nothing may."""
    shifts: bool = True
    weak_shapes: bool = True
    """The places and slopes of weak sources."""
    beam: bool = True
    """The corrections to the beam through which the Galaxy is seen."""
    weights: bool = True
    """The noise weights, and the interferers that the agents fit with them."""


FREE = Freedom()
HELD = Freedom(shifts=False, weak_shapes=False)
FROZEN = Freedom(powers=False, shifts=False, weak_shapes=False, beam=False)


def fit_to_refer_to(band: Band) -> Array:
    """(calibrator,): 1 for those that stand high enough, and next to nothing for the others."""
    nominal = band.nominal
    first_point = np.searchsorted(nominal.owner, np.arange(nominal.n_calibrators))
    lowest = unit_vectors(nominal.direction_lm[:, first_point])[..., 2].min(axis=0)
    return np.where(lowest > LOW_SOURCE_SINE, 1, np.finfo(float).eps)


def expected_sources(band: Band) -> Sources:
    """The calibrators as listed. Unless the sky is exact, the brightest is the reference."""
    expected_gain = band.problem.sky.expected_gain
    parameters = np.zeros((len(expected_gain), N_PARAMETERS))
    parameters[:, GAIN] = expected_gain
    power = [band.nominal.spectrum(index).mean() for index in range(len(expected_gain))]
    reference = (
        0 if band.policy.exact else int(np.argmax(expected_gain * power * fit_to_refer_to(band)))
    )
    return with_reference(Sources(parameters, 0), reference)


def apparent_power(band: Band, sources: Sources) -> Array:
    """(source,): typical power over the band, against the reference calibrator's."""
    nominal = band.nominal
    spectra = [nominal.spectrum(calibrator) for calibrator in range(nominal.n_calibrators)]
    spectra += [spectra[sources.reference]] * (len(sources.parameters) - len(spectra))
    slopes = nominal.relative_frequency ** sources.parameters[:, SLOPE, None]
    power = np.median(ratio(np.array(spectra) * slopes, spectra[sources.reference]), axis=1)
    result: Array = power * sources.parameters[:, GAIN]
    return result


def with_reference(sources: Sources, reference: int) -> Sources:
    """The same sky, seen from another calibrator; the gains take up the difference."""
    parameters = sources.parameters.copy()
    own = sources.parameters[reference]
    parameters[:, GAIN] /= own[GAIN]
    parameters[:, SLOPE] -= own[SLOPE]
    parameters[:, SHIFT] -= own[SHIFT]
    return replace(sources, parameters=parameters, reference=reference)


def weak_sources_shift(band: Band) -> bool:
    """Whether the band can tell a weak source's λ² shift from its direction."""
    reach = band.sector * np.ptp(band.nominal.relative_frequency**-2.0)
    return (
        band.policy.exact
        and band.frequency_ratio > _TRACK_BAND
        and bool(reach > _TRACK_BEAMS * band.beam.min())
    )


def shiftable(band: Band, sources: Sources) -> Array:
    """(calibrator,) bool: whose shift can be measured."""
    power = apparent_power(band, sources)[: band.nominal.n_calibrators]
    result: Array = band.policy.exact | (power > _SHIFTABLE_SHARE)
    if band.nominal.diffuse is not None:
        result[band.nominal.diffuse.source] = False
    return result


def choose_unknowns(band: Band, sources: Sources, freedom: Freedom) -> Array:
    """(source, parameter) bool: what is fitted, or, in the reference's row, floats."""
    calibrators, diffuse = band.nominal.n_calibrators, band.nominal.diffuse
    unknown = np.zeros(sources.parameters.shape, bool)
    if not freedom.powers:
        return unknown
    wide = band.frequency_ratio > _SLOPE_BAND
    unknown[:, GAIN] = True
    unknown[calibrators * band.policy.exact :, SLOPE] = wide
    unknown[calibrators:, DIRECTION] = True
    if freedom.shifts and band.sector > 0:
        unknown[:calibrators, SHIFT] = shiftable(band, sources)[:, None]
        unknown[calibrators:, SHIFT] = weak_sources_shift(band)
    if freedom.beam and diffuse is not None:
        unknown[diffuse.source, BEAM] = True, True, wide, wide
    if not freedom.weak_shapes:
        unknown[calibrators:, SLOPE:] = False
    # A power that every row fits for itself needs no slope. The reference's is everyone's.
    if band.nominal.own_flares and band.nominal.flaring != sources.reference:
        unknown[band.nominal.flaring, SLOPE] = False
    return unknown


@bundle
class Linearisation:
    """The unknowns as one vector, in which the reference's entries move all sources together."""

    index: Array
    """Flat indices into `Sources.parameters`."""
    transform: Array
    """From this vector to each source's own change."""
    prior_weight: Array
    floats: Array
    """True for the reference's entries."""

    @classmethod
    def of(cls, band: Band, estimate: Estimate, unknown: Array) -> "Linearisation":
        sources = estimate.sources
        index = np.flatnonzero(unknown)
        source, column = np.divmod(index, N_PARAMETERS)
        floats = (source == sources.reference) & (column < BEAM.start)
        transform = np.eye(len(index))
        for entry in np.flatnonzero(floats):
            same = column == column[entry]
            transform[same, entry] = (
                sources.parameters[source[same], GAIN] if column[entry] == GAIN else 1
            )
        weight = np.zeros(N_PARAMETERS)
        weight[SLOPE] = _SLOPE_PRIOR**-2
        weight[BEAM] = _BEAM_PRIOR**-2
        weight[SHIFT] = ratio(1.0, sector_sigma(band) ** 2)
        return cls(index, transform, weight[column] * ~floats * estimate.noise_share, floats)

    def curvature(self, information: Array) -> Array:
        result: Array = self.transform.T @ information @ self.transform + np.diag(self.prior_weight)
        return result


def sector_sigma(band: Band) -> float:
    """The standard deviation of a shift that could be anywhere in its sector."""
    return float(band.sector / np.sqrt(3))


def stable_inverse(matrix: Array) -> Array:
    """Of a positive matrix whose rows differ widely in scale, or are empty."""
    scale = np.sqrt(ratio(1.0, np.diag(matrix)))
    outer = np.outer(scale, scale)
    result: Array = np.linalg.inv(matrix * outer + _RIDGE * np.eye(len(scale))) * outer
    return result
