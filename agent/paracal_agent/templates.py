"""The visibilities that a map of the diffuse sky gives an array, through its elements' beam.

Summing the map for every baseline and subband would take minutes. Instead one Fourier transform
makes a table of visibilities, which then serves many subbands. Tables belong to fixed nodes of
time, frequency and baseline length, so a subband's result does not depend on its companions.
"""

from collections import OrderedDict
from functools import lru_cache
from itertools import count, groupby
from math import floor, isinf, log
from threading import Lock

import numpy as np

from paracal_agent.kernels import kernels
from paracal_agent.kernels.halves import empty_half, ring
from paracal_agent.uv_tables import View, build_table, series_for
from paracal_common.arrays import Array
from paracal_common.bundles import bundle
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
# An array's plane is fitted to this many baselines of each antenna.
_PLANE_PARTNERS = 16
# Up to this tilt, in radians, the longest baselines stay within what the series in w covers.
_LARGEST_TILT = 0.02


def diffuse_visibilities(
    sky_map: SkyMap,
    element: Element,
    hands: tuple[int, int],
    site: Site,
    antenna_enu_m: Array,
    frequency_hz: Array,
    time_unix_s: Array,
    mixtures: Array,
    frame: Array | None = None,
) -> Array:
    """(subband, template, ...) float32 halves, in Jy at 408 MHz.

    Entry (i, j) is the sum over the map's pixels of flux × response × mixture ×
    exp(+2πj f (r_i - r_j)·s / c), to 1-2%. The mixture is the real (subband, template, 3)
    `mixtures` times (1, u², v²), with the `dipole_cosines` of the first hand. Positions and times
    must be finite. Baselines that are longer than the map resolves fade to zero. Cross-hands have
    no corrections of the beam. A (3, 3) `frame`, a turn times a scale, is applied to the positions.
    """
    (rows, templates, _), antennas = mixtures.shape, len(antenna_enu_m)
    baselines, frame = _framed(antenna_enu_m, np.eye(3) if frame is None else frame)
    halves = empty_half((rows, templates, antennas), np.float32)
    per_metre = frequency_hz / SPEED_OF_LIGHT
    rising_m = baselines.rising_m * np.linalg.norm(frame[0])
    resolved = np.searchsorted(rising_m, _LONGEST_WAVELENGTHS / per_metre)
    reach = np.array(list(map(_reach, rising_m[resolved - 1] * per_metre)))
    step_s = _TIME_NODE_S * np.where(reach > _COSTLY_REACH, 2, 1)
    node_s = np.rint(time_unix_s / step_s) * step_s
    axes = np.array(baselines.axes)
    turns = (
        axes @ sky_rotation(site, time_unix_s, node_s) @ frame @ axes.T * per_metre[:, None, None]
    )
    nodes_hz, shares = _frequency_nodes(element, frequency_hz)
    if hands[0] != hands[1]:
        mixtures = mixtures[..., :1]
        if nodes_hz.shape[1] > 1:  # They are asked of scattered subbands, which share no nodes.
            nodes_hz, shares = frequency_hz[:, None], np.ones((rows, 1))
    mixtures = (shares[:, None, :, None] * mixtures[:, :, None, :]).reshape(rows, templates, -1)
    keys = zip(node_s.tolist(), reach.tolist(), nodes_hz.tolist(), strict=True)
    run = slice(0, 0)
    for (time, size, beams_hz), members in groupby(keys):
        run = slice(run.stop, run.stop + len(list(members)))
        views = [
            View(sky_map, element, hands, site, baselines.axes, time, hz, size) for hz in beams_hz
        ]
        _sum_series(views, mixtures[run], baselines.uvw_m, turns[run], halves[run])
    return halves


def _framed(antenna_enu_m: Array, frame: Array) -> tuple["_Baselines", Array]:
    """An array that is barely tilted keeps its plane, and so its tables."""
    baselines = _baselines(np.asarray(antenna_enu_m, float).tobytes())
    axes = np.array(baselines.axes)
    if np.linalg.norm(axes[2] @ frame @ axes[:2].T) < _LARGEST_TILT:
        return baselines, frame
    return _baselines((antenna_enu_m.astype(float) @ frame.T).tobytes()), np.eye(3)


def _reach(longest: float) -> float:
    """The smallest size of table that holds a baseline of this many wavelengths."""
    steps = floor(log(_LONGEST_WAVELENGTHS / max(longest, _SMALLEST_REACH), _REACH_STEP))
    return float(_LONGEST_WAVELENGTHS / _REACH_STEP**steps)


def _frequency_nodes(element: Element, frequency_hz: Array) -> tuple[Array, Array]:
    """(subband, node): the frequencies between which the beam is interpolated, and their shares."""
    if isinf(span_hz := linear_span_hz(element)):
        return np.ones((len(frequency_hz), 1)), np.ones((len(frequency_hz), 1))
    below, beyond = np.divmod(frequency_hz[:, None] / span_hz, 1)
    # A beam has a limit at zero frequency, but no value.
    return np.maximum((below + np.arange(2)) * span_hz, 1.0), np.hstack([1 - beyond, beyond])


def _sum_series(
    views: list[View], mixtures: Array, uvw_m: Array, turns: Array, halves: Array
) -> None:
    halves.fill(0)
    largest_w, fading = np.zeros(1), (_FADING_WAVELENGTHS, _LONGEST_WAVELENGTHS)
    for pair in count():
        series = series_for(views[0].reach, pair)
        if series is None or largest_w.max() <= series.least_w:
            return
        tables = [_TABLES.get(view, pair) for view in views]
        largest_w = kernels.add_visibilities(halves, tables, mixtures, series, uvw_m, turns, fading)


@bundle
class _Baselines:
    axes: tuple[tuple[float, ...], ...]
    """The u, v and w axes in east, north and up; w is normal to the array's plane."""
    uvw_m: Array
    """(antenna, 4, place): along those, and the length within the plane."""
    rising_m: Array
    """(baseline,): those lengths in order, after a zero."""


@lru_cache(maxsize=8)
def _baselines(positions: bytes) -> _Baselines:
    antenna_enu_m = np.frombuffer(positions).reshape(-1, 3)
    pairs, axes = ring(len(antenna_enu_m)), _plane_axes(antenna_enu_m)
    along = ((antenna_enu_m - antenna_enu_m.mean(axis=0)) @ axes.T).astype(np.float32)
    u, v, w = (axis[:, None] - axis.take(pairs.partner) for axis in along.T)
    length_m = np.where(pairs.is_baseline, np.sqrt(u**2 + v**2), np.inf)
    rising_m = np.sort(np.append(0, length_m[pairs.is_baseline]))
    return _Baselines(tuple(map(tuple, axes.tolist())), np.stack([u, v, w, length_m], 1), rising_m)


def _plane_axes(antenna_enu_m: Array) -> Array:
    """(3, 3): axes whose first two span the plane that best fits the baselines."""
    partner = ring(len(antenna_enu_m)).partner
    partner = partner[:, :: partner.shape[1] // _PLANE_PARTNERS]
    enu_m = (antenna_enu_m[:, None] - antenna_enu_m[partner]).reshape(-1, 3).T
    enu_m = enu_m[:, enu_m.any(axis=0) | (np.arange(partner.size) == 0)]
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
