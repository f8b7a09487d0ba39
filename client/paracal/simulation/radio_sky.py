"""Internal: a made-up northern sky at LOFAR's frequencies, with the real bright sources in it."""

from dataclasses import dataclass

import erfa
import numpy as np

from paracal_common.arrays import Array
from paracal_common.model.listing import Site

PIVOT_HZ = 50e6

# J2000 right ascension and declination in degrees, Jy at the pivot, and spectral index. These are
# not the catalogue's spectra: a real sky differs from it too.
BRIGHT_SOURCES = {
    "Cas A": (350.8664, 58.8118, 20500.0, -0.60),
    "Cyg A": (299.8679, 40.7339, 22100.0, -0.50),
    "Tau A": (83.6333, 22.0144, 2000.0, -0.30),
    "Vir A": (187.7058, 12.3911, 2600.0, -0.75),
}


@dataclass(frozen=True)
class Population:
    """Gaussian blobs of one size; each array is (source,)."""

    ra_rad: Array
    dec_rad: Array
    flux_jy: Array
    """At the pivot frequency."""
    spectral_index: Array
    sigma_rad: float

    def directions(self, site: Site, time_unix_s: float) -> Array:
        """(source, 3): east, north, up. Polar motion, UT1 - UTC and refraction are left out."""
        longitude, latitude = np.radians([site.longitude_deg, site.latitude_deg])
        days = time_unix_s / 86400
        # The raw ufunc does not warn of dates past the end of the leap-second table.
        frame, *_ = erfa.ufunc.apco13(
            2440587.5, days, 0, longitude, latitude, site.height_m, 0, 0, 0, 0, 0, 0
        )
        azimuth, zenith, *_ = erfa.atioq(*erfa.atciqz(self.ra_rad, self.dec_rad, frame), frame)
        across = np.sin(zenith)
        return np.column_stack([across * np.sin(azimuth), across * np.cos(azimuth), np.cos(zenith)])


def bright_sources() -> Population:
    ra_deg, dec_deg, flux_jy, index = np.array(list(BRIGHT_SOURCES.values())).T
    return Population(np.radians(ra_deg), np.radians(dec_deg), flux_jy, index, 0.0)


def unlisted_sky(rng: np.random.Generator) -> list[Population]:
    """The Galactic plane's ridge and its knots, and faint sources all over the sky."""

    def plane(longitude: Array, latitude: Array, total_jy: float, sigma_deg: float) -> Population:
        flux = (1 + 12 * np.cos(longitude / 2) ** 14) * rng.lognormal(0, 0.5, len(longitude))
        ra, dec = erfa.g2icrs(longitude, latitude)
        index = rng.normal(-0.5, 0.1, len(flux))
        return Population(ra, dec, total_jy * flux / flux.sum(), index, np.radians(sigma_deg))

    ridge = plane(np.radians(np.arange(0, 360, 3)), np.zeros(120), 1e6, 6)
    knots = plane(rng.uniform(0, 2 * np.pi, 600), rng.normal(0, np.radians(5), 600), 1.05e6, 0.3)
    rank = np.arange(1, 201)
    faint = Population(
        rng.uniform(0, 2 * np.pi, len(rank)),
        np.arcsin(rng.uniform(-1, 1, len(rank))),
        1000 * rank ** (-2 / 3),
        rng.normal(-0.8, 0.15, len(rank)),
        0.0,
    )
    return [ridge, knots, faint]
