"""The sky that a simulated station sees: like the built-in map and catalogue, but not the same."""

from dataclasses import dataclass
from functools import lru_cache

import erfa
import numpy as np

from paracal_common.arrays import Array
from paracal_common.model.listing import Site
from paracal_common.sky.astrometry import UNIX_EPOCH_JD
from paracal_common.sky.catalogue import catalogue
from paracal_common.sky.coarse_map import coarsened
from paracal_common.sky.survey_map import MAP_FREQUENCY_HZ, SPECTRAL_INDEX, SkyMap, builtin_map

# The errors of the spectra vanish at this frequency, which lies within or near every band.
_PIVOT_HZ = 100e6
# The map's error is a sum of ripples, from the size of the sky to that of the survey's beam.
_N_RIPPLES = 128
_FINEST_RADIANS_PER_RADIAN = 300.0
# Fine ripples are weaker, like the sky's own structure, so that long and short baselines are
# wrong by a similar share.
_RIPPLE_INDEX = -0.5
# The spectral index varies only over tens of degrees.
_N_SLOPE_RIPPLES = 16
_FINEST_SLOPE_RADIANS_PER_RADIAN = 20.0


@dataclass(frozen=True)
class TrueSky:
    brightness: SkyMap
    slope: SkyMap
    """What the error of the spectral index adds to `brightness` for each e-fold of frequency."""
    source_factor: Array
    """(source,): each catalogue source's true flux over its listed one, at the pivot."""
    source_slope: Array
    """(source,): the error of its spectral index."""

    def diffuse(self, frequency_hz: float, wavelengths: float | None = None) -> tuple[Array, Array]:
        """(pixel, 3) J2000 directions and (pixel,) Jy; fewer, if the baselines are limited."""
        brightness, slope = self.brightness, self.slope
        if wavelengths is not None:
            brightness, slope = coarsened(brightness, wavelengths), coarsened(slope, wavelengths)
        flux_jy = brightness.flux_jy + slope.flux_jy * np.log(frequency_hz / _PIVOT_HZ)
        return brightness.j2000, flux_jy * (frequency_hz / MAP_FREQUENCY_HZ) ** SPECTRAL_INDEX

    def points(self, frequency_hz: float, time_unix_s: float) -> tuple[Array, Array]:
        """(source, 3) J2000 directions and (source,) Jy. The Sun is the last."""
        sources = sorted(catalogue(np.array([frequency_hz]), time_unix_s), key=lambda s: s.sun)
        j2000 = np.concatenate([source.j2000 for source in sources])
        earth = erfa.ufunc.epv00(UNIX_EPOCH_JD, time_unix_s / 86400)[0]["p"]
        j2000[-1] = -earth / np.linalg.norm(earth)
        # Cen A is in the map.
        listed = np.array([s.flux_jy[0, 0] * (s.name != "Cen A") for s in sources])
        return j2000, listed * self.source_factor * (frequency_hz / _PIVOT_HZ) ** self.source_slope


@lru_cache(maxsize=2)
def draw_sky(seed: int, error: float) -> TrueSky:
    rng = np.random.default_rng([seed, 1])
    survey = builtin_map()
    j2000 = survey.j2000.astype(np.float32)
    ripples = _ripples(j2000, _N_RIPPLES, _FINEST_RADIANS_PER_RADIAN, rng)
    slope = _ripples(j2000, _N_SLOPE_RIPPLES, _FINEST_SLOPE_RADIANS_PER_RADIAN, rng)
    flux_jy = survey.flux_jy * np.exp(error * ripples)
    n_sources = len(catalogue(np.array([_PIVOT_HZ]), 0.0))
    return TrueSky(
        SkyMap(survey.j2000, flux_jy),
        SkyMap(survey.j2000, flux_jy * slope * error / 2),
        rng.lognormal(0, error, n_sources),
        rng.normal(0, error / 2, n_sources),
    )


def _ripples(j2000: Array, count: int, finest: float, rng: np.random.Generator) -> Array:
    """(pixel,): a random field with no mean and an RMS of one."""
    total = np.zeros(len(j2000), np.float32)
    for wavenumber in np.geomspace(2, finest, count).tolist():
        axis = rng.normal(size=3)
        wave = (wavenumber * axis / np.linalg.norm(axis)).astype(np.float32)
        total += wavenumber**_RIPPLE_INDEX * np.cos(j2000 @ wave + rng.uniform(0, 2 * np.pi))
    return np.asarray((total - total.mean()) / total.std())


def to_horizon(j2000: Array, site: Site, time_unix_s: float) -> Array:
    """(source, 3) east, north, up. The solver's astrometry is not used, so that it is tested."""
    days = time_unix_s / 86400
    earth_velocity = erfa.ufunc.epv00(UNIX_EPOCH_JD, days)[1]["v"] / erfa.DC
    longitude, latitude = np.radians([site.longitude_deg, site.latitude_deg])
    up, east = erfa.s2c(longitude, latitude), erfa.s2c(longitude + np.pi / 2, 0)
    to_earth = erfa.c2t00b(UNIX_EPOCH_JD, days, UNIX_EPOCH_JD, days, 0, 0)
    rotation = np.array([east, np.cross(up, east), up]) @ to_earth
    enu = rotation @ j2000.T + (rotation @ earth_velocity)[:, None]
    return np.asarray((enu / np.sqrt(np.einsum("ij,ij->j", enu, enu))).T)
