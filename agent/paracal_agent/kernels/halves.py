"""Hermitian matrices without their diagonals, stored with each baseline once.

Antennas stand in a ring, and each keeps its baselines to the half of the ring that follows it. So
all keep equally many, and their partners lie side by side in memory. A *half* is a real array
(row, antenna, 2, place) of real and imaginary parts. Place `s` of antenna `i` holds the entry
`[i, (i + 1 + s) % antennas]`. Places are padded to whole vectors, and data are zero there.
"""

from dataclasses import replace
from functools import lru_cache
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.model.signal_model import squared_modulus

MIXING_RIDGE = 1e-6
"""It keeps `relax` from mixing updates that are nearly the same with huge weights."""
_LANES = 16
_LINE_BYTES = 64


class Ring(NamedTuple):
    partner: Array
    """(antenna, place)."""
    is_baseline: Array
    """(antenna, place) bool: false for the padding."""
    place: Array
    """(antenna, antenna): where each entry is kept, counted over antennas and places."""
    sign: Array
    """(antenna, antenna): -1 where that place holds its conjugate, and else 1."""


def width(antennas: int) -> int:
    """The places of each antenna."""
    return -(-max(antennas // 2, 1) // _LANES) * _LANES


@lru_cache(maxsize=8)
def ring(antennas: int) -> Ring:
    own, step = np.arange(antennas)[:, None], np.arange(1, width(antennas) + 1)
    partner = (own + step) % antennas
    # Antennas that face each other across the ring would both keep their baseline.
    is_baseline = (2 * step < antennas) | ((2 * step == antennas) & (own < partner))
    first, second, kept = (
        is_baseline.nonzero()[0],
        partner[is_baseline],
        np.flatnonzero(is_baseline),
    )
    place, sign = np.zeros((antennas, antennas), np.intp), np.ones((antennas, antennas), np.float32)
    place[first, second] = place[second, first] = kept
    sign[second, first] = -1
    return Ring(partner, is_baseline, place, sign)


def empty_half(shape: tuple[int, ...], real: DTypeLike, planes: int = 2) -> Array:
    """For a `shape` that ends in antennas. It starts on a cache line, as C reads it best."""
    shape = (*shape, planes, width(shape[-1]))
    size = prod(shape) * np.dtype(real).itemsize
    room = np.empty(size + _LINE_BYTES, np.uint8)
    start = -room.ctypes.data % _LINE_BYTES
    return room[start : start + size].view(real).reshape(shape)


def on_ring(symmetric: Array) -> Array:
    """(..., antenna, place) from (..., antenna, antenna), with zeros for the padding."""
    antennas = symmetric.shape[-1]
    pairs = ring(antennas)
    entries = pairs.partner + antennas * np.arange(antennas)[:, None]
    flat = symmetric.reshape(*symmetric.shape[:-2], -1)
    # In a small ring the padding wraps onto the diagonal, which may be NaN.
    zero = symmetric.dtype.type(0)
    return np.asarray(np.where(pairs.is_baseline, flat.take(entries, axis=-1), zero))


def off_ring(values: Array) -> Array:
    """The reverse of `on_ring`, with zeros on the diagonal."""
    antennas = values.shape[-2]
    symmetric = values.reshape(*values.shape[:-2], -1).take(ring(antennas).place, axis=-1)
    symmetric[..., range(antennas), range(antennas)] = 0
    return np.asarray(symmetric)


def unpack(half: Array) -> Array:
    """(row, antenna, antenna) from the first two planes, with zeros on the diagonal."""
    rows, antennas = half.shape[:2]
    pairs = ring(antennas)
    matrices = np.empty((rows, antennas, antennas), np.result_type(half.dtype, np.complex64))
    for one, matrix in zip(half, matrices, strict=True):
        as_complex(one).take(pairs.place, out=matrix, mode="clip")
        matrix.imag *= pairs.sign
        np.fill_diagonal(matrix, 0)
    return matrices


def as_half(matrices: Array) -> Array:
    """The reverse of `unpack`."""
    values = on_ring(matrices)
    return np.stack([values.real, values.imag], axis=-2)


def within_limits(scaled: Array, limit: Array) -> Array:
    """(antenna, antenna) bool: whether each squared size is within the product of its antennas'
    `limit`. An entry that is exactly zero is one that the correlator lost, and is not."""
    size, most = squared_modulus(scaled), np.outer(limit, limit)
    return np.asarray((size <= most) & ((size > 0) | (most == 0)))


def as_complex(planes: Array) -> Array:
    """(..., antenna, place) from a half, or one row of it."""
    values = np.empty(planes[..., 0, :].shape, np.result_type(planes.dtype, np.complex64))
    values.real, values.imag = planes[..., 0, :], planes[..., 1, :]
    return values


@bundle
class Scene:
    """Some rows' data and real sky. Sets of vectors u are (row, vector, antenna), and add u uᴴ."""

    data: Array
    """A half, unweighted."""
    weight: Array | None
    """(row, antenna, place): the data's own. None if all baselines count alike."""
    live: Array
    """(row, antenna): 1, or 0 for a sample that is left out."""
    range_of: Array
    """(antenna, place) uint8: each baseline's range of length. The padding has one of its own."""
    by_range: Array
    """(row, range): weights, of which the padding's is zero."""
    steady: Array
    """A half: the model, without what flares."""
    flaring: Array
    """Vectors of the source that flares, at its listed power."""
    flare: Array
    """(row,): the factor on that power."""
    foreign: Array
    """Vectors of the interferers, which are taken from the data."""

    def take(self, rows: Array) -> "Scene":
        """A copy of these rows."""
        by_row = {k: x[rows] for k, x in vars(self).items() if x is not None and k != "range_of"}
        return replace(self, **by_row)


class Moments(NamedTuple):
    """(row, range) sums over some baselines, under the data's own weights."""

    baselines: Array
    """The number that have any weight."""
    data: Array
    """Σ |data|², with the interferers left in."""
    gram: Array
    """(row, range, 3, 3): inner products of the steady sky, the flaring source and the data."""


class Series(NamedTuple):
    """How to read one pair of terms from tables of visibilities; see `paracal_agent.uv_tables`."""

    half: int
    """A table's cells on either side of u = 0."""
    below: int
    """Those below v = 0."""
    cells_per_wavelength: float
    taps: Array
    """(step within a cell, 4) float32: the weights of three cells in a line, and a zero."""
    coefficients: Array
    """(step of w, 4) float32: the real and imaginary parts of the pair's factors."""
    largest_w: float
    """Their steps run from minus to plus this."""
    least_w: float
    """Baselines with no more than this need no such terms."""
