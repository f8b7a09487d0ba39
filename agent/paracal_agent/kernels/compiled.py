"""The kernels in C, which `portable` documents. C trusts its shapes, so they are checked here."""

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from paracal_agent.kernels.halves import MIXING_RIDGE, Moments, Scene, Series, empty_half, width
from paracal_agent.kernels.library import load
from paracal_common.arrays import Array

_COMPLEX: dict[np.dtype[Any], np.dtype[Any]] = {
    np.dtype("f4"): np.dtype("c8"),
    np.dtype("f8"): np.dtype("c16"),
}
_GRAM = np.array([[2, 3, 4], [3, 5, 6], [4, 6, 7]])


def pack(matrix: Array, scale: Array, limit: Array, half: Array) -> Array:
    rows, antennas = shape = _written(half, 2)
    stored = np.dtype("f4" if matrix.dtype == np.complex64 else "f8")
    matrix = _as(matrix, _COMPLEX[stored], rows, antennas, antennas)
    scale, limit, suspect = (
        _as(scale, stored, *shape),
        _as(limit, stored, *shape),
        np.empty(rows, bool),
    )
    _call(f"pack_{matrix.dtype.name}", half.dtype, *shape, matrix, scale, limit, half, suspect)
    return suspect


def rescale(half: Array, weight: Array | None, factor: Array) -> Array:
    shape, real = _written(half, 2), half.dtype
    energy = np.empty(shape, real)
    _call("rescale", real, *shape, half, _weights(weight, half), _as(factor, real, *shape), energy)
    return energy.astype(float)


def multiply(half: Array, weight: Array | None, vectors: Array) -> Array:
    planes, count = max(half.shape[2], 2), vectors.shape[1]
    shape, vectors = _written(half, planes), _vectors(vectors, half)
    products = np.empty_like(vectors)
    weight = _weights(weight, half)
    _call("multiply", half.dtype, *shape, planes, count, half, weight, vectors, products)
    return products


def add_points(half: Array, vectors: Array, power: Array) -> None:
    shape, count = _written(half, 2), vectors.shape[1]
    power = _as(power, half.dtype, len(half), count)
    _call("add_points", half.dtype, *shape, count, half, _vectors(vectors, half), power)


def add_to_grid(grid: Array, half: Array, vectors: Array, cells: Array) -> None:
    planes, size = max(half.shape[2], 2), len(grid)
    shape, kind = _written(half, planes), _COMPLEX[half.dtype]
    if not (_as(grid, kind, size, size // 2 + 1) is grid and size):
        raise ValueError("the grid must be in one piece, in the precision of the half")
    cells = _as(cells, half.dtype, *shape, 2)
    if not np.all((cells >= 0) & (cells <= size)):
        raise ValueError("an antenna lies outside the grid")
    _call(
        "add_to_grid",
        half.dtype,
        *shape,
        planes,
        size,
        half,
        _as(vectors, kind, *shape),
        cells,
        grid,
    )


def fuse(scene: Scene, fused: Array) -> tuple[Array, Array, Array]:
    shape, real = _written(fused, 3), fused.dtype
    if (shape, real) != (scene.data.shape[:2], scene.data.dtype):
        raise ValueError("the planes do not match the scene")
    sums, interference = np.empty((2, *shape), real), np.empty(len(fused))
    _call("fuse", real, _scene(scene), fused, *sums, interference)
    energy, entries = sums.astype(float)
    return energy, entries, interference


def gain_sums(fused: Array, gain: Array) -> tuple[Array, Array]:
    shape, real = _written(fused, 3), fused.dtype
    gain = _as(gain, _COMPLEX[real], *shape)
    toward_gain, toward_power = np.empty_like(gain), np.empty(shape, real)
    _call("gain_sums", real, *shape, fused, gain, toward_gain, toward_power)
    return toward_gain, toward_power


def rank_one(
    planes: Array, start: Array, plain_steps: int, weighted_steps: int, damping: float = 0.0
) -> tuple[Array, Array, Array]:
    shape, real = _written(planes, 3), planes.dtype
    vector = _as(start, _COMPLEX[real], *shape).copy()
    toward, curvature = np.empty_like(vector), np.empty(shape, real)
    steps = plain_steps, weighted_steps, float(damping)
    _call("rank_one", real, *shape, *steps, planes, vector, toward, curvature)
    return vector, toward, curvature


def relax(
    fused: Array, start: Array, first: Array, weight: Array, least: Array, steps: int
) -> Array:
    shape = _written(fused, 3)
    start, gain = _as(start, complex, *shape), _as(first, complex, *shape).copy()
    limits = _as(weight, float, *shape), _as(least, float, len(fused)), max(steps, 0), MIXING_RIDGE
    _call("relax", fused.dtype, *shape, fused, start, gain, *limits)
    return gain


def leftover(scene: Scene, gain: Array, templates: Array | None) -> tuple[Array, Array, Array]:
    (rows, antennas), real = _written(scene.data, 2), scene.data.dtype
    count = 0 if templates is None else templates.shape[1]
    if templates is not None:
        templates = _as(templates, real, rows, count, *scene.data.shape[1:])
    planes, energy = empty_half((rows, antennas), real, 3), np.empty((rows, antennas), real)
    gain, overlap = _as(gain, _COMPLEX[real], rows, antennas), np.zeros((rows, count))
    _call("leftover", real, _scene(scene), gain, count, templates, planes, energy, overlap)
    return planes, energy.astype(float), overlap


def moments(scene: Scene, gain: Array, places: Array) -> Moments:
    shape, real = _written(scene.data, 2), scene.data.dtype
    first, step = _antennas_and_steps(places, shape[1])
    gain, sums = _as(gain, _COMPLEX[real], *shape), np.empty((*scene.by_range.shape, 8))
    _call("moments", real, _scene(scene), gain, len(first), first, step, sums)
    return Moments(sums[..., 0], sums[..., 1], sums[..., _GRAM])


def derivatives(
    responses: Array,
    rates: Array | None,
    gain: Array,
    templates: Array | None,
    places: Array,
    root: Array,
) -> Array:
    (rows, count, antennas), real = responses.shape, responses.real.dtype
    first, step = _antennas_and_steps(places, antennas)
    n_templates = 0 if templates is None else templates.shape[1]
    if templates is not None:
        templates = _as(templates, real, rows, n_templates, antennas, 2, width(antennas))
    # An antenna's values for all points lie side by side, so that they fill vectors.
    planes, directions = np.empty((rows, antennas, 4, count), real), rates is not None
    planes[:, :, 0], planes[:, :, 1] = responses.real.mT, responses.imag.mT
    if rates is not None:
        planes[:, :, 2:] = rates.transpose(0, 3, 1, 2)
    columns = np.empty((rows, 2 * len(first), (1 + 2 * directions) * count + n_templates), real)
    gain, root = _as(gain, _COMPLEX[real], rows, antennas), _as(root, real, rows, len(first))
    sizes = rows, antennas, count, n_templates, len(first), int(directions)
    _call("derivatives", real, *sizes, planes, gain, templates, first, step, root, columns)
    return columns


def add_visibilities(
    halves: Array,
    tables: Sequence[Array],
    mixtures: Array,
    series: Series,
    baseline_m: Array,
    to_wavelengths: Array,
    fading: tuple[float, float],
) -> Array:
    (rows, count, antennas), real = halves.shape[:3], np.dtype("f4")
    _written(halves[0], 2)
    taps, factors = (_as(x, real, len(x), 4) for x in (series.taps, series.coefficients))
    if not (halves.flags.c_contiguous and halves.dtype == real and len(taps).bit_count() == 1):
        raise ValueError("the halves must be float32 in one piece, and the taps a power of two")
    cells = (2 * series.half + 1) * (series.half + series.below + 1)
    basis = [_as(one, np.complex64, cells, 2) for table in tables for one in table]
    sizes = series.half, series.below, len(taps), len(factors)
    limits = series.cells_per_wavelength, series.largest_w, series.least_w
    largest = np.empty(rows, real)
    _call(
        "add_visibilities",
        real,
        *(rows, antennas, count, len(basis), halves),
        np.array([one.ctypes.data for one in basis], np.uintp),
        _as(mixtures, real, rows, count, len(basis)),
        _Series(*sizes, taps.ctypes.data, factors.ctypes.data, *limits),
        _as(baseline_m, real, antennas, 4, width(antennas)),
        _as(to_wavelengths, real, rows, 3, 3),
        _as(np.linalg.norm(to_wavelengths[:, 0], axis=1), real, rows),
        np.array(fading, real),
        largest,
    )
    return largest


class _Scene(ctypes.Structure):
    _fields_ = (("sizes", ctypes.c_long * 5), ("arrays", ctypes.c_void_p * 9))


class _Series(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_long) for name in ("half", "below", "n_taps", "n_coefficients")),
        *((name, ctypes.c_void_p) for name in ("taps", "coefficients")),
        *((name, ctypes.c_float) for name in ("cells_per_wavelength", "largest_w", "least_w")),
    )


def _scene(scene: Scene) -> _Scene:
    data, ranges = scene.data, scene.by_range.shape[1]
    (rows, antennas), real = _written(data, 2), data.dtype
    if not scene.range_of.max() < ranges <= 256:
        raise ValueError("a range of lengths has no weight")
    arrays = (
        data,
        _weights(scene.weight, data),
        _as(scene.live, real, rows, antennas),
        _as(scene.range_of, np.uint8, antennas, data.shape[3]),
        _as(scene.by_range, real, rows, ranges),
        _as(scene.steady, real, *data.shape),
        _vectors(scene.flaring, data),
        _as(scene.flare, real, rows),
        _vectors(scene.foreign, data),
    )
    sizes = rows, antennas, ranges, scene.flaring.shape[1], scene.foreign.shape[1]
    packed = _Scene(sizes, tuple(None if x is None else x.ctypes.data for x in arrays))
    packed.kept_alive = arrays
    return packed


def _written(half: Array, planes: int) -> tuple[int, int]:
    """The rows and antennas of an array that C uses where it lies."""
    rows, antennas = half.shape[:2]
    laid_out = half.shape[2:] == (planes, width(antennas)) and half.flags.c_contiguous
    if not (laid_out and antennas and half.dtype in _COMPLEX):
        raise ValueError(f"{half.dtype} of shape {half.shape} is not {planes} planes in one piece")
    return rows, antennas


def _antennas_and_steps(places: Array, antennas: int) -> Array:
    return np.array(np.unravel_index(places.ravel(), (antennas, width(antennas))), np.int32)


def _as(array: Array, dtype: DTypeLike, *shape: int) -> Array:
    if array.shape != shape:
        raise ValueError(f"an array has the shape {array.shape}, not {shape}")
    return np.ascontiguousarray(array, dtype)


def _weights(weight: Array | None, half: Array) -> Array | None:
    return None if weight is None else _as(weight, half.dtype, *half.shape[:2], half.shape[3])


def _vectors(vectors: Array, half: Array) -> Array:
    return _as(vectors, _COMPLEX[half.dtype], len(half), vectors.shape[1], half.shape[1])


def _call(name: str, real: np.dtype[Any], *arguments: Any) -> None:
    if getattr(load("float" if real == np.float32 else "double"), name)(*map(_to_c, arguments)):
        raise MemoryError


def _to_c(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return ctypes.c_void_p(value.ctypes.data)
    if isinstance(value, ctypes.Structure):
        return ctypes.byref(value)
    if isinstance(value, float):
        return ctypes.c_double(value)
    return None if value is None else ctypes.c_long(value)
