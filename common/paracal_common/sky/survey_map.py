"""The diffuse sky, as point fluxes on a fine grid that covers the sphere.

The built-in map is the 408 MHz survey of Haslam, Salter, Stoffel and Wilson (1982, A&AS 47, 1).
`tools/derive_survey_map.py` makes its data file.
"""

from dataclasses import dataclass
from functools import cache
from importlib import resources
from pathlib import Path

import numpy as np

from paracal_common.arrays import Array
from paracal_common.model.signal_model import SPEED_OF_LIGHT
from paracal_common.sky.catalogue import catalogue

MAP_FREQUENCY_HZ = 408e6
SPECTRAL_INDEX = -0.55
"""Of the flux. The brightness temperature goes as f^-2.55."""

DATA_FILE = "haslam_408_mhz.npz"
STEPS_PER_E_FOLD = 1000
"""The data file holds the logarithm of the temperature in kelvin, in steps of 0.1%."""

_BOLTZMANN_JY_M2_PER_K = 1380.649
# Rings 0.4° apart sample the survey's 0.85° beam twice.
_N_RINGS = 450

_LEFT_TO_THE_MAP = ("Cen A", "Sun")
# A point source has faded into the survey's background at this radius. The brightest two reach
# farther, because the survey also holds their sidelobes.
_PAINT_RADIUS_DEG = 1.6
_WIDER_PAINT_RADIUS_DEG = {"Cas A": 4.5, "Cyg A": 2.0}
# However coarse a map is, no wider patch is painted, or little of the Galaxy would be left.
_WIDEST_PAINT_DEG = 12.0
# The paint is mixed from a rim of this relative width around the source.
_RIM = 0.4


@dataclass(frozen=True, eq=False)
class SkyMap:
    """Maps compare by identity, so that they can be keys of a cache. Do not alter the arrays."""

    j2000: Array
    """(pixel, 3): unit vectors."""
    flux_jy: Array
    """(pixel,) at 408 MHz. As in the catalogue, each parallel hand sees the whole flux."""


@cache
def builtin_map() -> SkyMap:
    with (resources.files(__package__) / DATA_FILE).open("rb") as file, np.load(file) as stored:
        steps = np.cumsum(stored["log_temperature_differences"])
    return map_from_temperatures(np.exp(steps / STEPS_PER_E_FOLD))


def read_map(path: Path, name: str) -> SkyMap:
    """A user's HEALPix FITS map. Errors call the file `name`."""
    from paracal_common.sky.healpix_file import read_temperatures

    j2000, _ = grid()
    temperature_k, resolution_deg = read_temperatures(path, name, j2000)
    return map_from_temperatures(paint_out_catalogue(temperature_k, resolution_deg))


@cache
def grid() -> tuple[Array, Array]:
    """Every map's (pixel, 3) J2000 directions, and their (pixel,) solid angles.

    The pixels lie evenly on evenly spaced rings, so that a smooth sky leaves no false fringes.
    """
    colatitude, counts = rings()
    ring_area = 4 * np.pi * np.sin(colatitude) / np.sin(colatitude).sum()
    j2000 = ring_directions(colatitude, counts)
    j2000.flags.writeable = False
    return j2000, np.repeat(ring_area / counts, counts)


def rings() -> tuple[Array, Array]:
    """The (ring,) colatitudes of `grid`, and their numbers of pixels."""
    colatitude = (np.arange(_N_RINGS) + 0.5) * np.pi / _N_RINGS
    return colatitude, np.ceil(2 * _N_RINGS * np.sin(colatitude)).astype(int) + 4


def ring_directions(colatitude: Array, counts: Array) -> Array:
    """(pixel, 3): `counts` evenly spaced points on each ring, starting from longitude zero."""
    place = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    longitude = (place * np.repeat(2 * np.pi / counts, counts)).astype(np.float32)
    radius, z = np.repeat(np.sin(colatitude), counts), np.repeat(np.cos(colatitude), counts)
    return np.stack([radius * np.cos(longitude), radius * np.sin(longitude), z], axis=-1)


def jansky_per_kelvin_steradian(frequency_hz: float) -> float:
    """The Rayleigh-Jeans law."""
    return 2 * _BOLTZMANN_JY_M2_PER_K * (frequency_hz / SPEED_OF_LIGHT) ** 2


def map_from_temperatures(temperature_k: Array) -> SkyMap:
    """From (pixel,) brightness temperatures at 408 MHz on `grid`."""
    j2000, solid_angle = grid()
    flux_jy = temperature_k * solid_angle * jansky_per_kelvin_steradian(MAP_FREQUENCY_HZ)
    flux_jy.flags.writeable = False
    return SkyMap(j2000, flux_jy)


def paint_out_catalogue(temperature_k: Array, resolution_deg: float = 0.0) -> Array:
    """Replace the catalogue's point sources by their surroundings, so that none counts twice.

    `resolution_deg` is how far a map that is coarser than the survey may have spread a point.
    """
    j2000, _ = grid()
    painted = temperature_k.copy()
    for source in catalogue(np.array([MAP_FREQUENCY_HZ]), 0.0):
        if source.name in _LEFT_TO_THE_MAP:
            continue
        radius_deg = _WIDER_PAINT_RADIUS_DEG.get(source.name, _PAINT_RADIUS_DEG)
        radius = np.radians(min(np.hypot(radius_deg, resolution_deg), _WIDEST_PAINT_DEG))
        closeness = j2000 @ source.j2000[0]
        inside = closeness > np.cos(radius)
        rim = ~inside & (closeness > np.cos(radius * (1 + _RIM)))
        # Inverse-square weights join the paint smoothly to the rim.
        weight = 1 / (1 - j2000[inside] @ j2000[rim].T)
        painted[inside] = weight @ temperature_k[rim] / weight.sum(axis=1)
    return painted
