"""A sky model's patches as calibrators, in as few points as the station can tell apart."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e, polynomial

from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.limits import MAX_CALIBRATOR_COMPONENTS
from paracal_common.model.listing import Pointing, Station
from paracal_common.model.signal_model import SPEED_OF_LIGHT
from paracal_common.sky.astrometry import apparent_enu, unit_vector
from paracal_common.sky.makesourcedb import Component
from paracal_common.sky.placed import response
from paracal_common.sky.sources import Calibrator

_TOLERANCE = 0.01
"""Largest error in a source's visibility, on the longest baseline at the highest frequency."""
_MAX_ORDER = 13
_MAX_SPREAD_POINTS = 200_000
_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_TIMES_SAMPLED = 24


class _Points(NamedTuple):
    j2000: Array
    """(point, 3)."""
    component: Array
    """(point,): the row that each comes from."""
    share: Array
    """(point,): its part of that row's flux."""


def spectrum(component: Component, frequency_hz: Array) -> Array:
    """Stokes I in Jy; not finite where the terms overflow."""
    ratio, terms = frequency_hz / component.reference_hz, (0.0, *component.spectral_terms)
    with np.errstate(all="ignore"):
        if component.logarithmic:
            return np.asarray(component.flux_jy * 10 ** polynomial.polyval(np.log10(ratio), terms))
        return np.asarray(component.flux_jy + polynomial.polyval(ratio - 1, terms))


def model_calibrators(
    source: str,
    components: Sequence[Component],
    station: Station,
    frequency_hz: Array,
    time_unix_s: Array,
    pointing: Pointing | None,
) -> tuple[list[Calibrator], list[str]]:
    """The patches that appear brightest at these times, in the model's order; and warnings."""
    assert station.site is not None
    enu = station.antenna_enu_m
    longest_m = max(float(np.linalg.norm(enu - antenna, axis=1).max()) for antenna in enu)
    fringe = 2 * np.pi * max(longest_m * frequency_hz.max() / SPEED_OF_LIGHT, 1.0)
    middle_hz = np.array([(frequency_hz.min() + frequency_hz.max()) / 2])
    flux = np.array([_flux(source, row, middle_hz)[0] for row in components])
    j2000 = unit_vector(*np.transpose([(row.ra_deg, row.dec_deg) for row in components]))
    times = np.quantile(time_unix_s, np.linspace(0, 1, _TIMES_SAMPLED), method="nearest")
    gain = np.zeros(len(components))
    for time in np.unique(times)[:, None]:
        seen = apparent_enu(j2000, np.zeros(len(j2000), bool), station.site, time)
        gain = np.maximum(gain, response(seen, station.site, time, middle_hz, pointing)[0])
    # What is down at every sampled time may rise between them: it takes any room that is left.
    rank = flux * np.maximum(gain, 1e-12)

    patches = _patches(components, j2000, rank, 1 / fringe)
    brightest = sorted(patches, key=lambda patch: -rank[patch[1]].sum())
    wide: list[str] = []
    merged = []
    for name, rows in brightest[:MAX_CALIBRATOR_COMPONENTS]:
        points = _spread(components, rows[np.argsort(-abs(rank[rows]))], fringe, wide)
        merged += [(name, int(rows.min()), group) for group in _merge(points, rank, fringe)]
    merged.sort(key=lambda entry: -rank[entry[2].component] @ entry[2].share)
    kept = merged[:MAX_CALIBRATOR_COMPONENTS]

    calibrators = []
    for first, name in sorted({(first, name) for name, first, _ in kept}):
        groups = [group for _, owner, group in kept if owner == first]
        spectra = [_group_flux(source, components, group, frequency_hz) for group in groups]
        centres = [_centroid(group, flux) for group in groups]
        calibrators.append(Calibrator(name, np.array(centres), np.transpose(spectra)))
    if not calibrators:
        raise InputError(
            f"{source}: has no source with a positive flux that is compact enough to calibrate "
            "this station on. Add one."
        )

    warnings = []
    if wide:
        warnings.append(
            f"{source}: Gaussians many beams wide are left out ({_some(wide)}). Cut the short "
            "baselines that see them."
        )
    names = {calibrator.name for calibrator in calibrators}
    dropped = [name for name, rows in brightest if name not in names and gain[rows].any()]
    lost = 1 - sum(rank[g.component] @ g.share for *_, g in kept) / max(rank.sum(), 1e-300)
    if dropped or lost > _TOLERANCE:
        warnings.append(
            f"{source}: {max(lost, 0):.1%} of the apparent flux is left out; at most "
            f"{MAX_CALIBRATOR_COMPONENTS} points are used."
            + (f" Faint calibrators dropped: {_some(dropped)}." if dropped else "")
        )
    return calibrators, warnings


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if names[5:] else "")


def _flux(source: str, component: Component, frequency_hz: Array) -> Array:
    flux = spectrum(component, frequency_hz)
    if not (abs(flux) < 1e30).all():
        raise InputError(
            f"{source}: the spectrum of {component.name} overflows in this band. Check its "
            "SpectralIndex and ReferenceFrequency."
        )
    return flux


def _neighbours(j2000: Array, weight: Array, radius: float) -> list[Array]:
    """Gather points around the brightest one left, for as many groups as can ever be used."""
    left, groups = np.argsort(-abs(weight), kind="stable"), list[Array]()
    while len(left) and len(groups) < MAX_CALIBRATOR_COMPONENTS:
        near = np.linalg.norm(j2000[left] - j2000[left[0]], axis=1) <= radius
        groups.append(left[near])
        left = left[~near]
    return groups + list(left[:, None])


def _patches(
    components: Sequence[Component], j2000: Array, rank: Array, radius: float
) -> list[tuple[str, Array]]:
    """Each calibrator's name and rows. Sources outside patches join only if they blend."""
    rows: dict[str, list[int]] = {}
    for index, component in enumerate(components):
        rows.setdefault(component.patch, []).append(index)
    loose = np.array(rows.pop("", []), int)
    patches = {name: np.array(members) for name, members in rows.items()}
    for group in _neighbours(j2000[loose], rank[loose], radius):
        name = components[loose[group[0]]].name
        patches[f"{name} ({loose[group[0]] + 1})" if name in patches else name] = loose[group]
    return list(patches.items())


@cache
def _quadrature(order: int) -> tuple[Array, Array]:
    """Nodes and weights for a Gaussian of unit sigma and unit area."""
    nodes, weights = hermite_e.hermegauss(order)
    return nodes, weights / weights.sum()


def _order(width: float) -> int | None:
    """Gauss-Hermite points needed along an axis whose sigma spans `width` radians of phase."""
    phase = np.linspace(0, width, 16)
    for order in range(1, _MAX_ORDER + 1):
        nodes, weights = _quadrature(order)
        visibility = np.cos(np.outer(phase, nodes)) @ weights
        if abs(visibility - np.exp(-(phase**2) / 2)).max() <= _TOLERANCE:
            return order
    return None


def _spread(
    components: Sequence[Component], rows: Array, fringe: float, wide: list[str]
) -> _Points:
    """Replace each resolved Gaussian by quadrature points; name in `wide` those past that."""
    parts, count = [_Points(np.zeros((0, 3)), rows[:0], np.zeros(0))], 0
    for row in rows:
        component = components[row]
        centre = unit_vector(component.ra_deg, component.dec_deg)
        sigmas = np.radians([component.major_deg, component.minor_deg]) / _FWHM_PER_SIGMA
        if (fringe * sigmas.max()) ** 2 / 2 <= _TOLERANCE or count > _MAX_SPREAD_POINTS:
            parts.append(_Points(centre[None], row[None], np.ones(1)))
            continue
        orders = [order for sigma in sigmas if (order := _order(fringe * sigma))]
        if len(orders) < 2:
            wide.append(component.name)
            continue
        east = unit_vector(component.ra_deg + 90, 0.0)
        north = np.cross(centre, east)
        angle = np.radians(component.orientation_deg)
        major = (np.cos(angle) * north + np.sin(angle) * east) * sigmas[0]
        minor = (np.cos(angle) * east - np.sin(angle) * north) * sigmas[1]
        (along, first), (across, second) = map(_quadrature, orders)
        points = (centre + along[:, None, None] * major + across[:, None] * minor).reshape(-1, 3)
        share = np.outer(first, second).ravel()
        keep = share > _TOLERANCE / 100
        points = points[keep] / np.linalg.norm(points[keep], axis=1, keepdims=True)
        parts.append(_Points(points, np.full(len(points), row), share[keep] / share[keep].sum()))
        count += len(points)
    return _Points(*map(np.concatenate, zip(*parts, strict=True)))


def _merge(points: _Points, rank: Array, fringe: float) -> list[_Points]:
    """Groups that the station sees as single points. Those with no net flux are left out."""
    weight = rank[points.component] * points.share
    groups = _neighbours(points.j2000, weight, math.sqrt(2 * _TOLERANCE) / fringe)
    return [
        _Points(*(part[group] for part in points))
        for group in groups[:MAX_CALIBRATOR_COMPONENTS]
        if weight[group].sum() > 0
    ]


def _centroid(group: _Points, flux: Array) -> Array:
    weight = flux[group.component] * group.share
    if weight.sum() < abs(weight).sum() / 2:  # Negative components would throw it far out.
        weight = abs(weight)
    centre = weight @ group.j2000
    return np.asarray(centre / np.linalg.norm(centre))


def _group_flux(
    source: str, components: Sequence[Component], group: _Points, frequency_hz: Array
) -> Array:
    total = np.zeros(len(frequency_hz))
    for row, share in zip(group.component, group.share, strict=True):
        total += share * _flux(source, components[row], frequency_hz)
    return np.maximum(total, 0)
