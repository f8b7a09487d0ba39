"""The beam-weighted sky's visibilities on a regular grid of baselines, and reading between them.

Baselines (u, v, w) are in wavelengths, in a frame whose third axis is normal to the array's plane,
and (l, m, n) are directions in that frame. A table covers (u, v). The small w is handled by a
series, exp(2πj w n) = Σ c_p(w) P_p(n), in orthogonal polynomials P_p. Each table holds two terms
side by side, because one fetch brings both.
"""

from functools import cache, lru_cache
from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from paracal_agent.kernels.halves import Series
from paracal_common.arrays import Array
from paracal_common.model.listing import Site
from paracal_common.model.signal_model import phasors
from paracal_common.sky.astrometry import apparent_enu
from paracal_common.sky.coarse_map import coarsened
from paracal_common.sky.elements import Element, dipole_cosines, response
from paracal_common.sky.survey_map import SkyMap

N_BASIS = 3
"""The sky through the beam, times 1, and times the squared cosines along and across the dipole."""

# The series grows with w, so visibilities fade to zero between these heights, in wavelengths.
_FADING_W = 2.5
_LARGEST_W = 4.0

# Three taps of a Kaiser-Bessel kernel on this grid interpolate to half a per cent.
_CELLS_PER_WAVELENGTH = 4
_TAPS = 3
_KERNEL_SHAPE = 6.6
# The kernel and the series are looked up in tables, with steps that are too fine to matter.
_STEPS_PER_CELL = 512
_STEPS_PER_W = 512
# A baseline takes a further pair of terms where the series would be this wrong without it.
_SERIES_TOLERANCE = 0.015
# The gridding must be far better than the result, because the smooth sky outshines what a long
# baseline sees by four orders of magnitude.
_GRIDDING_TOLERANCE = 1e-4


class View(NamedTuple):
    """All that a table depends on."""

    sky_map: SkyMap
    element: Element
    hands: tuple[int, int]
    site: Site
    axes: tuple[tuple[float, ...], ...]
    """The u, v and w axes in east, north and up."""
    time_unix_s: float
    frequency_hz: float
    """Of the beam alone."""
    reach: float
    """The longest baseline that the table serves, in wavelengths."""


def _extent(reach: float) -> tuple[int, int]:
    """A table's cells on either side of u = 0, and below v = 0. Baselines are read with v ≥ 0."""
    margin = _TAPS // 2 + 1
    return ceil(reach * _CELLS_PER_WAVELENGTH) + margin, margin


def build_table(view: View, pair: int) -> Array:
    """(basis, cell, 2) complex64: terms 2 `pair` and 2 `pair` + 1 of the series."""
    import finufft

    enu, flux_jy = _above_horizon(view.sky_map, view.reach, view.site, view.time_unix_s)
    lmn = np.array(view.axes, np.float32) @ enu.T
    phase_per_cell = np.float32(2 * np.pi / _CELLS_PER_WAVELENGTH) * lmn[:2]
    seen = flux_jy * response(view.element, view.hands, enu, view.frequency_hz)
    seen /= _kernel_transform(phase_per_cell[0]) * _kernel_transform(phase_per_cell[1])
    # The two terms are real, so one complex transform carries both.
    strengths = np.empty((N_BASIS if view.hands[0] == view.hands[1] else 1, len(seen)), "c8")
    terms = _polynomials(lmn[2], 2 * pair + 2)
    strengths[0].real, strengths[0].imag = seen * terms[-2], seen * terms[-1]
    cosines = dipole_cosines(view.element, view.hands[0], enu)
    for correction, cosine in zip(strengths[1:], cosines, strict=False):
        np.multiply(strengths[0], cosine**2, out=correction)
    half, below = _extent(view.reach)
    both = np.zeros((len(strengths), 2 * half + 1, 2 * half + 1), np.complex64)
    if len(seen):
        finufft.nufft2d1(
            phase_per_cell[1],
            phase_per_cell[0],
            strengths,
            out=both,
            isign=1,
            eps=_GRIDDING_TOLERANCE,
            upsampfac=1.25,
            nthreads=1,
        )
    rows = slice(half - below, None)
    direct, mirrored = both[:, rows], both[:, ::-1, ::-1][:, rows].conj()
    table = np.empty((*direct.shape, 2), np.complex64)
    table[..., 0], table[..., 1] = (direct + mirrored) * 0.5, (direct - mirrored) * -0.5j
    return table.reshape(len(table), -1, 2)


@lru_cache(maxsize=16)
def _above_horizon(
    sky_map: SkyMap, reach: float, site: Site, time_unix_s: float
) -> tuple[Array, Array]:
    """The (pixel, 3) directions and (pixel,) fluxes of the sky that is up."""
    sky_map = coarsened(sky_map, reach)
    # Six directions give the rotation and the aberration, which then serve for all pixels.
    probes = np.vstack([np.eye(3), -np.eye(3)])
    placed = apparent_enu(probes, np.zeros(6, bool), site, np.array([time_unix_s]))[0]
    rotation, velocity = (placed[:3] - placed[3:]) / 2, placed.sum(axis=0) / 4
    enu = rotation.T.astype(np.float32) @ sky_map.j2000.T.astype(np.float32, copy=False)
    up = np.flatnonzero(enu[2] > 0)
    enu = enu.take(up, axis=1) + velocity[:, None].astype(np.float32)
    enu /= np.sqrt(np.einsum("ij,ij->j", enu, enu))
    return enu.T, sky_map.flux_jy[up].astype(np.float32)


def series_for(reach: float, pair: int) -> Series | None:
    """How to read a table; None past the last pair."""
    terms, (half, below) = _series(), _extent(reach)
    if pair >= len(terms.limits):
        return None
    reading = _kernel_table(), terms.coefficients[pair], _LARGEST_W, terms.limits[pair]
    return Series(half, below, _CELLS_PER_WAVELENGTH, *reading)


@cache
def _kernel_table() -> Array:
    fraction = (np.arange(_STEPS_PER_CELL) + 0.5) / _STEPS_PER_CELL
    distance = fraction[:, None] + (_TAPS - 2) / 2 - np.arange(_TAPS)
    weight = np.i0(_KERNEL_SHAPE * np.sqrt(1 - (2 * distance / _TAPS) ** 2))
    return np.pad(weight, ((0, 0), (0, 1))).astype(np.float32)


def _kernel_transform(phase_per_cell: Array) -> Array:
    """The factor by which the kernel scales a source's fringes."""
    root = np.sqrt(_KERNEL_SHAPE**2 - (phase_per_cell * (_TAPS / 2)) ** 2)
    return np.asarray(_TAPS / 2 * np.exp(root) / root)


def _polynomials(n: Array, count: int) -> list[Array]:
    """Jacobi's polynomials, orthonormal under the weight 2n on [0, 1], which is like a beam."""
    x = 2 * n - 1
    terms = [np.ones_like(x), (3 * x - 1) / 2]
    for p in range(2, count):
        rising = ((4 * p * p - 1) * x - 1) * terms[-1] - (p - 1) * (2 * p + 1) * terms[-2]
        terms.append(rising / ((p + 1) * (2 * p - 1)))
    return [term * (p + 1) ** 0.5 for p, term in enumerate(terms)]


class _Series(NamedTuple):
    coefficients: Array
    """(pair, step of w, 4): the real and imaginary parts of a pair's c_p(w)."""
    limits: list[float]
    """The w beyond which each pair is needed."""


@cache
def _series() -> _Series:
    n_terms = 2 * ceil(np.pi * _LARGEST_W / 2 + 2)
    x, weight = legendre.leggauss(2 * n_terms)
    n = (x + 1) / 2
    w = np.arange(round(_LARGEST_W * _STEPS_PER_W) + 1) / _STEPS_PER_W
    projection = (np.array(_polynomials(n, n_terms)) * weight * n).astype(np.complex64)
    coefficients = projection @ phasors(np.outer(2 * np.pi * n, w).astype(np.float32))
    coefficients *= 0.5 + 0.5 * np.cos(
        np.pi * np.clip((w - _FADING_W) / (_LARGEST_W - _FADING_W), 0, 1)
    )
    left_out = np.sqrt(np.cumsum(abs(coefficients[::-1]) ** 2, axis=0))[::-1]
    limits = [float(w[over.argmax()]) for over in left_out[2::2] > _SERIES_TOLERANCE if over.any()]
    both_signs = np.hstack([coefficients[:, :0:-1].conj(), coefficients])
    paired = np.stack([both_signs[::2], both_signs[1::2]], axis=-1)
    return _Series(paired.view(np.float32), [-1.0, *limits])
