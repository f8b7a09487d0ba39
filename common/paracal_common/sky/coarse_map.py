"""A map on fewer points, which short baselines cannot tell from the whole map.

A baseline of u wavelengths sees spherical harmonics only up to a degree of about 2πu. Points on
rings that sample this degree can be given fluxes that keep all those harmonics exactly. Plain
averaging would instead blur the sky, and alias its finer structure.
"""

from functools import lru_cache
from threading import Lock

import numpy as np

from paracal_common.arrays import Array
from paracal_common.model.signal_model import phasors
from paracal_common.sky.survey_map import SkyMap, grid, ring_directions, rings

# Past this degree a map would be no coarser than its own grid.
_MOST_DEGREES = 360
# An element's beam, and above all its edge at the horizon, adds about this many degrees.
_BEAM_DEGREES = 20
# Both polarisations ask for the same maps at the same moment.
_COARSENING = Lock()


def coarsened(sky_map: SkyMap, wavelengths: float) -> SkyMap:
    """An equivalent map for baselines up to this length. Some of its fluxes may be negative.

    A map that does not lie on the survey's grid is returned as it is.
    """
    degree = int(_with_tail(2 * np.pi * wavelengths)) + _BEAM_DEGREES
    if degree > _MOST_DEGREES or sky_map.j2000 is not grid()[0]:
        return sky_map
    with _COARSENING:
        return _up_to_degree(sky_map, degree)


def _with_tail(order: Array | float) -> Array:
    """The order beyond which a Bessel function of this argument is negligible."""
    return np.asarray(order + 2 * np.cbrt(order))


@lru_cache(maxsize=24)
def _up_to_degree(sky_map: SkyMap, degree: int) -> SkyMap:
    spectrum = _spectrum(sky_map)[_MOST_DEGREES - degree : _MOST_DEGREES + degree + 1, : degree + 1]
    n_rings = degree + 1
    colatitude = (np.arange(n_rings) + 0.5) * np.pi / n_rings
    k = np.arange(-degree, degree + 1)
    waves = phasors(np.outer(colatitude, k).astype(np.float32))
    # A meridian goes on over the pole, half a turn away, so each ring is met twice.
    half_turn = (-1.0) ** np.arange(degree + 1, dtype=np.float32)
    on_rings = waves @ (spectrum + half_turn * spectrum[::-1]) / (2 * n_rings)
    orders = np.minimum(_with_tail(degree * np.sin(colatitude)).astype(int) + 2, degree)
    counts = 2 * orders + 1
    flux_jy = np.concatenate([np.fft.irfft(r, n) for r, n in zip(on_rings, counts, strict=True)])
    return SkyMap(ring_directions(colatitude, counts).astype(np.float32), flux_jy)


@lru_cache(maxsize=4)
def _spectrum(sky_map: SkyMap) -> Array:
    """Σ flux exp(-j (k colatitude + m longitude)), for |k| and m up to the most degrees."""
    (colatitude, counts), m = rings(), np.arange(_MOST_DEGREES + 1)
    starts, on_rings = np.cumsum(counts) - counts, np.empty((len(counts), len(m)), np.complex64)
    for count in set(counts.tolist()):
        alike = np.flatnonzero(counts == count)
        flux_jy = sky_map.flux_jy[starts[alike, None] + np.arange(count)]
        on_rings[alike] = np.fft.fft(flux_jy).take(m, axis=1, mode="wrap")
    k = np.arange(-_MOST_DEGREES, _MOST_DEGREES + 1)
    # The rings are evenly spaced over half a turn, from the first one's colatitude on.
    along = np.fft.fft(on_rings, 2 * len(counts), axis=0)[k]
    return np.asarray(along * phasors((-k * colatitude[0]).astype(np.float32))[:, None])
