"""The visibilities that a map of the diffuse sky gives an array, through its elements' beam.

Summing the map for every baseline and subband would take minutes. Instead one Fourier transform
makes a table of visibilities, which then serves many subbands. Tables belong to fixed nodes of
time, frequency and baseline length, so a subband's result does not depend on its companions.
"""

from collections import OrderedDict
from dataclasses import dataclass
from functools import lru_cache
from math import ceil, floor, isinf, log
from threading import Lock

import numpy as np
from numpy.typing import DTypeLike

from paracal_agent.uv_tables import (
    N_BASIS,
    View,
    build_table,
    fade,
    interpolate,
    pairs_needed,
)
from paracal_common.arrays import Array
from paracal_common.model.listing import Site
from paracal_common.model.signal_model import SPEED_OF_LIGHT
from paracal_common.sky.astrometry import sky_rotation
from paracal_common.sky.elements import Element, linear_span_hz
from paracal_common.sky.survey_map import SkyMap

# The survey's 0.85° beam leaves 14% of a point source at the first length, in wavelengths, and 2%
# at the second. Visibilities fade to zero between them.
_FADING_WAVELENGTHS = 50.0
_LONGEST_WAVELENGTHS = 70.0
# Between nodes the baselines are turned with the sky, which is exact but for the beam. That turns
# too, by at most an eighth of a degree; or a quarter, for tables that are large and so costly.
_TIME_NODE_S = 64.0
_COSTLY_REACH = 25.0
# Tables come in sizes that differ by this factor, down to the smallest that is worth a transform.
_REACH_STEP = 1.25
_SMALLEST_REACH = 6.0
# Enough for both polarisations of a few dozen scattered subbands.
_CACHE_BYTES = 128 * 2**20
# More baselines at once would overflow a core's caches, and fewer would cost more calls.
_CHUNK = 12_000


def diffuse_visibilities(
    sky_map: SkyMap,
    element: Element,
    hands: tuple[int, int],
    site: Site,
    antenna_enu_m: Array,
    frequency_hz: Array,
    time_unix_s: Array,
    mixtures: Array,
    dtype: DTypeLike = np.complex64,
) -> Array:
    """(subband, template, antenna, antenna): Hermitian matrices in Jy at 408 MHz.

    Entry (i, j) is the sum over the map's pixels of flux × response × mixture ×
    exp(+2πj f (r_i - r_j)·s / c), to 1-2%. The mixture is the real (subband, template, 3)
    `mixtures` times (1, u², v²), with the `dipole_cosines` of the first hand. Positions and times
    must be finite. Baselines that are longer than the map resolves fade to zero.
    """
    n_subbands, n_templates, _ = mixtures.shape
    n_antennas = len(antenna_enu_m)
    baselines = _baselines(np.asarray(antenna_enu_m, float).tobytes())
    axes = np.array(baselines.axes)
    result = np.empty((n_subbands, n_templates, n_antennas**2), np.complex64)
    values = np.empty((n_templates, 2, len(baselines.length_m)), np.complex64)
    for subband, matrices in enumerate(result):
        frequency, time = float(frequency_hz[subband]), float(time_unix_s[subband])
        per_metre = frequency / SPEED_OF_LIGHT
        length = baselines.length_m * per_metre
        n_resolved = int(np.searchsorted(length, _LONGEST_WAVELENGTHS))
        reach = _reach(float(length[n_resolved - 1]))
        step_s = _TIME_NODE_S * (2 if reach > _COSTLY_REACH else 1)
        node_s = round(time / step_s) * step_s
        turn = axes @ sky_rotation(site, time, np.array(node_s)) @ axes.T
        uvw = (per_metre * turn).astype(np.float32) @ baselines.uvw_m[:, :n_resolved]
        view = View(sky_map, element, hands, site, baselines.axes, node_s, frequency, reach)
        _sum_series(view, mixtures[subband], uvw, values[:, 0])
        fading = slice(int(np.searchsorted(length, _FADING_WAVELENGTHS)), n_resolved)
        span = _LONGEST_WAVELENGTHS - _FADING_WAVELENGTHS
        values[:, 0, fading] *= fade((length[fading] - _FADING_WAVELENGTHS) / span)
        values[:, 0, n_resolved:] = 0
        values[:, 0, 0].imag = 0
        np.conjugate(values[:, 0], out=values[:, 1])
        for template, matrix in zip(values, matrices, strict=True):
            np.take(template, baselines.entry, out=matrix, mode="clip")
    shape = (n_subbands, n_templates, n_antennas, n_antennas)
    return result.reshape(shape).astype(dtype, copy=False)


def _reach(longest: float) -> float:
    """The smallest size of table that holds a baseline of this many wavelengths."""
    steps = floor(log(_LONGEST_WAVELENGTHS / max(longest, _SMALLEST_REACH), _REACH_STEP))
    return float(_LONGEST_WAVELENGTHS / _REACH_STEP**steps)


def _sum_series(view: View, mixtures: Array, uvw: Array, out: Array) -> None:
    """Fill the start of (template, baseline) `out` with the visibilities at (3, baseline) `uvw`."""
    tables = _mixed_tables(view, 0, mixtures)
    n_baselines = uvw.shape[1]
    size = ceil(n_baselines / ceil(n_baselines / _CHUNK))
    for start in range(0, n_baselines, size):
        chunk = slice(start, min(start + size, n_baselines))
        out[:, chunk] = interpolate(tables, view.reach, 0, uvw[:, chunk])
    for pair, needy in enumerate(pairs_needed(uvw[2]), start=1):
        tables = _mixed_tables(view, pair, mixtures)
        further = interpolate(tables, view.reach, pair, uvw.take(needy, axis=1))
        for row, addition in zip(out, further, strict=True):
            row[needy] += addition


def _mixed_tables(view: View, pair: int, mixtures: Array) -> Array:
    """(template, cell, 2), with the beam interpolated between the nodes around its frequency."""
    span_hz = linear_span_hz(view.element)
    if isinf(span_hz):
        nodes = [(1.0, 1.0)]
    else:
        below, beyond = divmod(view.frequency_hz / span_hz, 1)
        # A beam has a limit at zero frequency, but no value.
        nodes = [(max(below * span_hz, 1.0), 1 - beyond), ((below + 1) * span_hz, beyond)]
    mixed: Array | None = None
    for node_hz, weight in nodes:
        table = _TABLES.get(view._replace(frequency_hz=node_hz), pair)
        part = (weight * mixtures).astype(np.float32) @ table.view(np.float32).reshape(N_BASIS, -1)
        mixed = part if mixed is None else np.add(mixed, part, out=mixed)
    assert mixed is not None
    return mixed.view(np.complex64).reshape(len(mixtures), -1, 2)


@dataclass(frozen=True)
class _Baselines:
    """An array's baselines, from the shortest to the longest. The first has no length."""

    axes: tuple[tuple[float, ...], ...]
    """The u, v and w axes in east, north and up; w is normal to the array's plane."""
    uvw_m: Array
    """(3, baseline), each turned so that v is not negative."""
    length_m: Array
    """(baseline,), within the plane."""
    entry: Array
    """(antenna²,): each matrix entry's place among the baselines followed by their opposites."""


@lru_cache(maxsize=8)
def _baselines(positions: bytes) -> _Baselines:
    antenna_enu_m = np.frombuffer(positions).reshape(-1, 3)
    first, second = np.triu_indices(len(antenna_enu_m), 1)
    first, second = np.append(0, first), np.append(0, second)
    enu_m = (antenna_enu_m.take(first, axis=0) - antenna_enu_m.take(second, axis=0)).T
    axes = _plane_axes(enu_m)
    uvw_m = axes @ enu_m
    length_m = np.hypot(uvw_m[0], uvw_m[1])
    order = np.append(0, 1 + np.argsort(length_m[1:]))
    first, second, uvw_m = first[order], second[order], uvw_m.take(order, axis=1)
    opposite = uvw_m[1] < 0
    place = np.arange(len(order))
    entry = np.zeros((len(antenna_enu_m),) * 2, np.intp)
    entry[second, first] = place + len(order) * ~opposite
    entry[first, second] = place + len(order) * opposite
    uvw_m = np.where(opposite, -uvw_m, uvw_m).astype(np.float32)
    return _Baselines(tuple(map(tuple, axes.tolist())), uvw_m, length_m[order], entry.ravel())


def _plane_axes(enu_m: Array) -> Array:
    """(3, 3): axes whose first two span the plane that best fits (3, baseline) baselines."""
    squared = enu_m[0] ** 2 + enu_m[1] ** 2
    # Outlying antennas do not see the map, so they must not tilt the plane.
    typical = np.quantile(squared, 0.25) + 1e-12
    moments = (enu_m / (1 + (squared / (9 * typical)) ** 2)) @ enu_m.T
    # A little preference for level ground settles the plane of antennas that stand in a line.
    level = 1e-3 * np.trace(moments) + 1e-12
    slopes = np.linalg.solve(moments[:2, :2] + level * np.eye(2), moments[:2, 2])
    # Rounding lets a scaled copy of an array share its tables.
    east_slope, north_slope = np.round(slopes, 4) + 0.0
    u, w = np.array([1, 0, east_slope]), np.array([-east_slope, -north_slope, 1])
    axes = np.array([u, np.cross(w, u), w])
    return np.asarray(axes / np.linalg.norm(axes, axis=1, keepdims=True))


class _TableCache:
    """The most recently used tables, up to a total size."""

    def __init__(self) -> None:
        self._tables: OrderedDict[tuple[View, int], Array] = OrderedDict()
        self._bytes = 0
        self._lock = Lock()

    def get(self, view: View, pair: int) -> Array:
        key = (view, pair)
        with self._lock:
            if key in self._tables:
                self._tables.move_to_end(key)
                return self._tables[key]
        # Two threads may build the same table, which is better than making all others wait.
        table = build_table(view, pair)
        with self._lock:
            if self._tables.setdefault(key, table) is table:
                self._bytes += table.nbytes
            while self._bytes > _CACHE_BYTES:
                self._bytes -= self._tables.popitem(last=False)[1].nbytes
        return table


_TABLES = _TableCache()
