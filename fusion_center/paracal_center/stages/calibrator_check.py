"""Whether the calibrators that should be seen are seen: the test that gains cannot fake."""

from dataclasses import dataclass, replace

import numpy as np

from paracal_center.fit.algorithm import Fit
from paracal_center.fit.band import Band
from paracal_center.fit.unknowns import apparent_power
from paracal_common.arrays import Array
from paracal_common.model.signal_model import GAIN, SLOPE, ratio

# A calibrator should be seen if its expected power stands this far above its error...
_EXPECTED_SIGMA = 8.0
# ...and, on a real sky, is not lost in the reference's sidelobes or near the horizon.
_EXPECTED_SHARE = 0.15
_LEAST_ELEVATION_DEG = 20.0
# Published fluxes and element beams are each good to a factor of two or so.
_MISSING_SHARE = 0.15
_SEEN_SIGMA = 4.0
_FAINT_SIGMA = 5.0
_PLAIN_SIGMA = 50.0
_BEYOND_DOUBT_SIGMA = 30.0
_BESIDE_FLARE_SIGMA = 10.0

ALIGNED = 8.0
"""A `phase_alignment` that random phases reach once in three thousand times."""


@dataclass(frozen=True)
class Sightings:
    missing: dict[int, float]
    """Calibrators that should be seen and are not, with their share of the expected power."""
    confirming: tuple[int, ...]
    """Calibrators other than the reference that appear as they should."""
    firmly: bool
    """Whether one of those is too bright for diffuse emission to have faked it."""
    contradicted: bool
    """Whether others are bright enough to show even beside a flare, and none does."""


def phase_alignment(gain: Array) -> float:
    """How far (subband, antenna) gains agree in phase across the antennas: about 1 if random."""
    phases = np.nan_to_num(gain)
    phases = ratio(phases, np.abs(phases))
    solved = np.count_nonzero(phases, axis=1)
    return (
        float(np.mean(np.abs(phases.sum(axis=1)[solved > 0]) ** 2 / solved[solved > 0]))
        if solved.any()
        else 0.0
    )


def sightings(band: Band, fit: Fit) -> Sightings:
    sources, gain_sigma = fit.estimate.sources, fit.power_sigma
    sky, reference = band.problem.sky, sources.reference
    count = len(sky.names)
    expected = sources.parameters[:count].copy()
    expected[:, GAIN] = sky.expected_gain / sky.expected_gain[reference]
    expected[:, SLOPE] = 0
    expected_power = apparent_power(band, replace(sources, parameters=expected))
    share = apparent_power(band, sources)[:count] / np.maximum(expected_power, 1e-300)
    significance = sources.parameters[:count, GAIN] / gain_sigma[:count]

    others = np.arange(count) != reference
    due = others & (expected[:, GAIN] > _EXPECTED_SIGMA * gain_sigma[:count])
    seen = (share > _MISSING_SHARE) & (significance > _SEEN_SIGMA)
    if band.policy.complete:
        # A calibrator far brighter than listed has caught an interferer, and lost the reference.
        largest = float(np.max(share, where=seen, initial=1.0))
        share, due = share / largest, due | (~others & (largest > 1))
        seen &= share > _MISSING_SHARE
        # Directional gains may be anything, though, where little else is left to explain.
        beyond_doubt = _BEYOND_DOUBT_SIGMA if fit.estimate.sky_errors_dominate else 2 * _SEEN_SIGMA
        seen |= (significance > beyond_doubt) & (share > 0.02) & (fit.estimate.explained > 0.9)
        prominent, plain = others, due
    else:
        first_point = np.searchsorted(sky.owner, np.arange(count))
        from_zenith = np.linalg.norm(band.nominal.direction_lm[0, first_point], axis=1)
        high = from_zenith < np.cos(np.radians(_LEAST_ELEVATION_DEG))
        plain = others & high & (expected[:, GAIN] > _PLAIN_SIGMA * gain_sigma[:count])
        prominent = others & (expected_power > _EXPECTED_SHARE)
        seen &= prominent | ((significance > _FAINT_SIGMA) & (np.abs(np.log(share + 1e-9)) < 1))
        if sky.variable[reference]:
            # Beside a flare, the others keep their significance but not their share.
            seen |= prominent & (significance > _BESIDE_FLARE_SIGMA)
            due = others
        due = due & prominent & high
        # The Sun may be quiet, and a brighter calibrator that is seen outweighs a fainter one.
        witnesses = others & seen & prominent
        if witnesses.any():
            due &= ~sky.variable & (expected_power > expected_power[witnesses].max())
    return Sightings(
        {int(index): float(share[index]) for index in np.flatnonzero(due & ~seen)},
        tuple(int(index) for index in np.flatnonzero(others & seen)),
        bool(np.any(prominent & seen)),
        bool(plain.any() and not np.any(plain & (significance > _FAINT_SIGMA))),
    )
