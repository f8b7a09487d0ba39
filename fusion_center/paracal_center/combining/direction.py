"""The direction toward which a slot's gains hold: a mean over the sky that they were fitted to.

Each part of the sky pulls an antenna's phase toward its own by its share of the visibilities'
energy. For a point that is its power squared; the Galaxy's is summed on a sample of baselines.
"""

import numpy as np

from paracal_center.fit.band import spread
from paracal_common.arrays import Array
from paracal_common.model.problem import Sky
from paracal_common.model.signal_model import DiffuseSky, phasors, unit_vectors, wavenumber
from paracal_common.sky.astrometry import apparent_enu
from paracal_common.sky.coarse_map import coarsened
from paracal_common.sky.elements import Element, response
from paracal_common.sky.survey_map import builtin_map

_BASELINES = 200
# The fit gives baselines of this many wavelengths half the weight of long ones.
_KNEE_WAVELENGTHS = 4.0
# Longer baselines see too little of the Galaxy to pay for a finer map.
_LONGEST_WAVELENGTHS = 20.0


def mean_direction(
    sky: Sky, gain: Array, row: int, frequency_hz: float, antenna_enu_m: Array, hand: int
) -> Array:
    """(3,), in subband `row` and for these (calibrator,) directional gains; NaN without a sky."""
    power = sky.power[row] * gain[sky.owner]
    energy = power * np.bincount(sky.owner, power)[sky.owner]
    pull = energy[:, None] * unit_vectors(sky.direction_lm[row])
    if (diffuse := sky.diffuse) is not None:
        galaxy = sky.owner == diffuse.source
        scale = float(power[galaxy].sum() / diffuse.point_jy) ** 2
        own_pull, own_energy = _of_galaxy(diffuse, row, frequency_hz, antenna_enu_m, hand)
        pull[galaxy], energy[galaxy] = scale * own_pull, scale * own_energy
    return np.asarray(pull.sum(axis=0) / energy.sum()) if energy.sum() > 0 else np.full(3, np.nan)


def _of_galaxy(
    diffuse: DiffuseSky, row: int, frequency_hz: float, antenna_enu_m: Array, hand: int
) -> tuple[Array, float]:
    """The mean over baselines of its energy times direction, and of its energy, at 408 MHz."""
    first, second = np.triu_indices(len(antenna_enu_m), 1)
    baselines = (antenna_enu_m[first] - antenna_enu_m[second]) * wavenumber(np.array(frequency_hz))
    wavelengths = np.linalg.norm(baselines, axis=1) / (2 * np.pi)
    sample = spread(np.argsort(wavelengths), _BASELINES, to_the_ends=False)
    weight = wavelengths[sample] ** 2 / (wavelengths[sample] ** 2 + _KNEE_WAVELENGTHS**2)
    weight *= (wavelengths[sample] < _LONGEST_WAVELENGTHS) / weight.sum()
    sky_map = coarsened(builtin_map(), min(np.ceil(wavelengths.max()), _LONGEST_WAVELENGTHS))
    never_sun = np.zeros(len(sky_map.flux_jy), bool)
    toward = apparent_enu(sky_map.j2000, never_sun, diffuse.site, diffuse.time_unix_s[[row]])[0]
    up = toward[:, 2] > 0
    toward = toward[up].astype(np.float32)
    element = Element(diffuse.element, diffuse.dipole_azimuth_deg)
    flux_jy = sky_map.flux_jy[up] * response(element, (hand, hand), toward, frequency_hz)
    moments = np.column_stack([toward, np.ones(len(toward))]) * flux_jy[:, None]
    fringes = phasors(baselines[sample].astype(np.float32) @ toward.T)
    visibilities = fringes @ moments.astype(np.complex64)
    sums = weight @ (visibilities * visibilities[:, 3:].conj()).real
    return sums[:3], float(sums[3])
