"""The brightest sources below 350 MHz. Fluxes are first guesses, which the solver refits.

Spectra are from Perley & Butler (2017), except Cas A and Cyg A, whose fits by Baars et al. (1977)
reach lower frequencies, Cen A, from aipy's catalogue, and the quiet Sun, after Benz (2009).
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from paracal_common.arrays import Array
from paracal_common.sky.astrometry import unit_vector
from paracal_common.sky.sources import Calibrator


class _Entry(NamedTuple):
    name: str
    ra_deg: float
    dec_deg: float
    log_flux: tuple[float, ...]
    """log10 of the flux in Jy, as a polynomial in log10(f / unit_hz)."""
    unit_hz: float = 1e9
    lowest_hz: float = 50e6
    """Below this the polynomial would run away, so its tangent is followed."""


_ENTRIES = (
    _Entry("Cas A", 350.86642, 58.81178, (5.625, -0.634, -0.023), 1e6, 20e6),
    _Entry("Cyg A", 299.86792, 40.73389, (4.695, 0.085, -0.178), 1e6, 20e6),
    _Entry("Tau A", 83.63333, 22.01444, (2.9516, -0.2173, -0.0473, -0.0674)),
    _Entry("Vir A", 187.70583, 12.39111, (2.4466, -0.8116, -0.0483)),
    _Entry("Cen A", 201.36500, -43.01917, (3.7113, -0.65), 150e6),
    _Entry("Her A", 252.78396, 4.99258, (1.8298, -1.0247, -0.0951)),
    _Entry("Hyd A", 139.52375, -12.09556, (1.7795, -0.9176, -0.0843, -0.0139, 0.0295)),
    _Entry("For A", 50.67375, -37.20833, (2.2175, -0.6606)),
    _Entry("Pic A", 79.95708, -45.77917, (1.9380, -0.7470, -0.0739)),
    _Entry("3C123", 69.26823, 29.67051, (1.8017, -0.7884, -0.1035, -0.0248, 0.0090)),
    _Entry("3C353", 260.11728, -0.97976, (1.8627, -0.6938, -0.0998, -0.0732)),
    _Entry("Sun", 0.0, 0.0, (4.38, 1.95, -0.63), 100e6),
)
_CAS_A_EPOCH = 1965.0
_CAS_A_YEARLY_LOSS = 0.0075


def catalogue(frequency_hz: Array, time_unix_s: float) -> list[Calibrator]:
    """Every source, with Cas A faded to the given time."""
    calibrators = []
    for entry in _ENTRIES:
        wanted = np.log10(frequency_hz / entry.unit_hz)
        valid = np.maximum(wanted, np.log10(entry.lowest_hz / entry.unit_hz))
        slope = polynomial.polyval(valid, polynomial.polyder(entry.log_flux))
        flux = 10 ** (polynomial.polyval(valid, entry.log_flux) + slope * (wanted - valid))
        if entry.name == "Cas A":
            year = 1970 + time_unix_s / (365.25 * 86400)
            flux *= (1 - _CAS_A_YEARLY_LOSS) ** (year - _CAS_A_EPOCH)
        direction = unit_vector(entry.ra_deg, entry.dec_deg)
        calibrators.append(
            Calibrator(entry.name, direction[None], flux[:, None], sun=entry.name == "Sun")
        )
    return calibrators
