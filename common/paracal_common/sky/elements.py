"""Polarised beams of single antennas, as analytic models of wires above a ground plane.

The solver fits the largest differences from the real patterns, so no tables of coefficients are
needed. docs/sky.md says how near the models come.
"""

from dataclasses import dataclass
from math import cos, inf, radians, sin
from typing import NamedTuple

import numpy as np

from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.model.signal_model import SPEED_OF_LIGHT


class _Shape(NamedTuple):
    feed_height_m: float | None
    """None for a log-periodic antenna, whose active part is equally high in wavelengths at every
    frequency."""
    arm_m: float = 0.0
    droop_deg: float = 0.0
    null_depth: float = 1.0
    """1 for a wire, which is blind along its current; less for a broad antenna."""


# These are effective sizes, chosen to follow the published patterns, except the plain dipole's
# height, which is EDA2's.
_SHAPES = {
    "lba": _Shape(1.58, 1.15, 29.0),
    "hba": _Shape(0.47, 0.36, 33.0),
    "skala4": _Shape(None, null_depth=0.9),
    "dipole": _Shape(0.278),
}
ELEMENT_NAMES = tuple(_SHAPES)

_LOG_PERIODIC_HEIGHT_RAD = 2 * np.pi * 0.2
# Nobody uses a dipole so high above its ground plane that the zenith falls into a null, so the
# height levels off at about 0.4 wavelengths.
_HIGHEST_RAD = 2.6
# The current falls from the feed to the tip, so its centre lies about this far along an arm.
_CURRENT_CENTRE = 0.4
# Below this sine of the elevation, real ground cancels the vertical currents' field too.
_GRAZING = 0.15
# A pattern is linear in frequency, to half a per cent, while its height changes by this much.
_LINEAR_RAD = 0.2


@dataclass(frozen=True)
class Element:
    name: str
    """One of `ELEMENT_NAMES`."""
    dipole_azimuth_deg: tuple[float, ...]
    """For each polarisation, the direction of the positive arm, clockwise from north."""

    def __post_init__(self) -> None:
        if self.name not in _SHAPES:
            known = ", ".join(ELEMENT_NAMES)
            raise InputError(f"There is no element called {self.name!r}. Use one of {known}.")


def dipole_cosines(element: Element, hand: int, direction_enu: Array) -> tuple[Array, Array]:
    """The cosines of (..., 3) directions along a dipole's positive arm, and to the arm's left."""
    azimuth = radians(element.dipole_azimuth_deg[hand])
    east, north = direction_enu[..., 0], direction_enu[..., 1]
    return east * sin(azimuth) + north * cos(azimuth), north * sin(azimuth) - east * cos(azimuth)


def linear_span_hz(element: Element) -> float:
    """The span of frequency over which `response` may be interpolated linearly."""
    height = _SHAPES[element.name].feed_height_m
    return inf if height is None else _LINEAR_RAD * SPEED_OF_LIGHT / (2 * np.pi * height)


def response(
    element: Element, hands: tuple[int, int], direction_enu: Array, frequency_hz: Array | float
) -> Array:
    """(J Jᴴ)[hands] for an unpolarised source toward (..., 3) unit vectors.

    It is real, because the antennas are symmetric and share a centre. The parallel hands are of
    order 1 overhead, and all hands fall smoothly to zero at the horizon.
    """
    shape = _SHAPES[element.name]
    precision = np.result_type(direction_enu.dtype, np.float32)
    wavenumber = np.asarray(2 * np.pi / SPEED_OF_LIGHT * frequency_hz, precision)
    up = np.maximum(direction_enu[..., 2], 0)
    fields = {
        hand: _field(shape, dipole_cosines(element, hand, direction_enu)[0], up, wavenumber)
        for hand in set(hands)
    }
    first, second = fields[hands[0]], fields[hands[1]]
    between = radians(element.dipole_azimuth_deg[hands[0]] - element.dipole_azimuth_deg[hands[1]])
    whole = first.horizontal * second.horizontal * cos(between) + first.vertical * second.vertical
    return np.asarray(whole - shape.null_depth * first.radial * second.radial)


class _Field(NamedTuple):
    """The summed current of a dipole and its image, as seen from one direction."""

    horizontal: Array
    vertical: Array
    radial: Array
    """The part along the line of sight, which does not radiate."""


def _field(shape: _Shape, along: Array, up: Array, wavenumber: Array) -> _Field:
    droop = radians(shape.droop_deg)
    centre_m = _CURRENT_CENTRE * shape.arm_m
    if shape.feed_height_m is None:
        height = np.full_like(wavenumber, _LOG_PERIODIC_HEIGHT_RAD)
    else:
        height = wavenumber * (shape.feed_height_m - centre_m * sin(droop))
    levelling = (1 + (height / _HIGHEST_RAD) ** 8) ** -0.125
    height = height * levelling
    # This equals sin(height) near the ground, but has no zero.
    overhead = height / (1 + height**4) ** 0.25
    horizontal = np.sin(height * up) / overhead
    if not shape.arm_m:
        return _Field(horizontal, np.zeros_like(horizontal), horizontal * along)
    reach = wavenumber * levelling * (centre_m * cos(droop)) * along
    horizontal = horizontal * np.cos(reach)
    grazing = up / np.sqrt(up**2 + _GRAZING**2)
    vertical = np.sin(reach) * np.cos(height * up) * grazing * (-sin(droop) / cos(droop) / overhead)
    return _Field(horizontal, vertical, horizontal * along + vertical * up)
