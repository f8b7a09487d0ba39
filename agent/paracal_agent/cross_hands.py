"""The correlations of X with Y, against what an unpolarised sky gives crossed dipoles.

Arrays are (row, X antenna, Y antenna) unless they say otherwise.
"""

from collections.abc import Callable

import numpy as np

from paracal_agent.baselines import Baselines
from paracal_agent.kernels.halves import unpack
from paracal_agent.sky.length_weights import fitted_weights
from paracal_agent.sky.model import Geometry, Points
from paracal_agent.templates import diffuse_visibilities
from paracal_common.arrays import Array
from paracal_common.medians import median
from paracal_common.model.listing import Visibilities
from paracal_common.model.signal_model import (
    N_PARAMETERS,
    N_TEMPLATES,
    SPEED_OF_LIGHT,
    Sources,
    ratio,
    squared_modulus,
)
from paracal_common.sky.elements import Element
from paracal_common.sky.survey_map import SkyMap
from paracal_common.steps.messages import CrossHandsRequest, CrossHandsResponse

# Baselines are summed in this many sectors of direction. Each sees other parts of the sky model's
# errors, so their scatter gives an error bar that includes those.
_SECTORS = 8
_HANDS = ((0, 0), (1, 1), (0, 1))


def cross_hands(
    request: CrossHandsRequest,
    raw: Visibilities,
    geometry: Geometry,
    baselines: Baselines,
    sky_map: Callable[[], SkyMap],
) -> CrossHandsResponse:
    """`request` holds just the rows of `raw` and `geometry`."""
    points = Points(geometry, Sources(np.zeros((geometry.nominal.n_calibrators, N_PARAMETERS)), 0))
    data, weight, scale = _whiten(raw, baselines)
    gain = np.nan_to_num(request.gain) * scale
    first, second = (
        gain[:, 0, :, None].astype(data.dtype),
        gain[:, 1, None, :].conj().astype(data.dtype),
    )
    every = np.arange(len(data))
    model = first * _sky(request, points, 2, every, sky_map) * second
    products = weight * data * model.conj()
    norm = np.sum(weight * squared_modulus(model), axis=(1, 2))
    east, north = (geometry.antenna_enu_m[:, None, :2] - geometry.antenna_enu_m[:, :2]).T
    sector = (np.arctan2(east, north) % np.pi * (_SECTORS / np.pi)).astype(int) % _SECTORS
    overlap = products.reshape(len(data), -1) @ np.eye(_SECTORS, dtype=data.dtype)[sector.ravel()]

    # A dipole that is turned sees part of the other hand's sky, and an exchanged one all of it.
    rows, leakage = np.flatnonzero(request.diagnosed), np.zeros((2, 2, data.shape[1]))
    if len(rows):
        best = ratio(overlap.sum(axis=1), norm)[rows, None, None]
        residual = weight[rows] * (data[rows] - best * model[rows])
        size = np.abs(request.gain[rows])
        size = np.where(np.isnan(size), np.nan_to_num(median(size, axis=2)), size) * scale[rows]
        as_y = _sky(request, points, 1, rows, sky_map) * second[rows]
        as_x = first[rows] * _sky(request, points, 0, rows, sky_map)
        for hand, (expected, axis) in enumerate(((as_y, 2), (as_x, 1))):
            energy = np.sum(weight[rows] * squared_modulus(expected), axis=axis)
            seen = ratio(squared_modulus(np.sum(residual * expected.conj(), axis=axis)), energy)
            leakage[:, hand] = (
                (seen - (energy > 0)).sum(axis=0),
                (energy * size[:, hand] ** 2).sum(axis=0),
            )
    return CrossHandsResponse(overlap.astype(np.complex64), leakage)


def _whiten(raw: Visibilities, baselines: Baselines) -> tuple[Array, Array, Array]:
    """The data at unit size, one over their variance, and the (row, hand, antenna) factors.

    Cross-hands hold little signal, so their own size stands for their noise.
    """
    used = np.isfinite(raw.matrix) & (raw.matrix != 0) & ~np.eye(raw.matrix.shape[1], dtype=bool)
    if raw.weight is not None:
        used &= raw.weight > 0
    data = np.where(used, raw.matrix, 0)
    size = np.abs(data)
    typical = np.stack([ratio(size.sum(axis), used.sum(axis)) for axis in (2, 1)], axis=1)
    level = np.sqrt(ratio(size.sum(axis=(1, 2)), used.sum(axis=(1, 2))))
    scale = ratio(level[:, None, None], typical).astype(size.dtype)
    data = (data * scale[:, 0, :, None] * scale[:, 1, None, :]).astype(np.complex64)
    places = baselines.sample().places
    first, second = baselines.antennas_at(places)
    members = np.eye(len(baselines.typical_m), dtype="f4")[baselines.range_of.take(places)]
    energy, count = (
        x @ members for x in (abs(data[:, first, second]) ** 2, used[:, first, second])
    )
    by_length = fitted_weights(energy, count, np.zeros(len(data))).astype(np.float32)
    return data, by_length.take(baselines.range_of_entry, axis=1) * used, scale


def _sky(
    request: CrossHandsRequest,
    points: Points,
    hands: int,
    rows: Array,
    sky_map: Callable[[], SkyMap],
) -> Array:
    """The covariance of XX, YY or XY, which are `hands` 0, 1 and 2."""
    power, diffuse = request.power[rows, hands].copy(), points.nominal.diffuse
    if diffuse is None:
        return points.covariance(rows, power)
    own = points.nominal.owner == diffuse.source
    mixtures = power[:, own, None] / diffuse.point_jy * np.eye(N_TEMPLATES)[0]
    power[:, own] = 0
    galaxy = diffuse_visibilities(
        sky_map(),
        Element(diffuse.element, diffuse.dipole_azimuth_deg),
        _HANDS[hands],
        diffuse.site,
        points.antenna_enu_m,
        points.wavenumbers[rows] * SPEED_OF_LIGHT / (2 * np.pi),
        diffuse.time_unix_s[rows],
        mixtures,
    )
    result: Array = points.covariance(rows, power) + unpack(galaxy[:, 0])
    return result
