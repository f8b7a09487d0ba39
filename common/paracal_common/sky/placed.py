"""Calibrators as one station sees them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from paracal_common.arrays import Array
from paracal_common.model.listing import Pointing, Site
from paracal_common.model.problem import Sky
from paracal_common.model.signal_model import SPEED_OF_LIGHT, DiffuseSky
from paracal_common.sky import elements
from paracal_common.sky.astrometry import apparent_enu, sky_rotation, unit_vector
from paracal_common.sky.elements import Element
from paracal_common.sky.sources import Calibrator
from paracal_common.sky.survey_map import MAP_FREQUENCY_HZ, SPECTRAL_INDEX

GALAXY = "Galaxy"
"""The name of the map among the calibrators."""
# Beside the point sources, the Galaxy ranks as one of this flux at 408 MHz: about that of its
# centre.
_GALAXY_POINT_JY = 1000.0
# A tile's power response outside its main lobe.
_SIDELOBE_LEVEL = 0.01


class Beam(NamedTuple):
    element: Element
    hand: int


def dipole_response(up: Array) -> Array:
    """Power response of a dipole a quarter wave above ground, averaged over azimuth."""
    up = np.maximum(up, 0)
    return np.asarray((1 + up**2) / 2 * np.sin(np.pi / 2 * up) ** 2)


def directions(calibrators: Sequence[Calibrator], site: Site, time_unix_s: Array) -> Array:
    """(time, component, 3): east, north, up."""
    sun = np.concatenate([np.full(len(c.j2000), c.sun) for c in calibrators])
    return apparent_enu(np.concatenate([c.j2000 for c in calibrators]), sun, site, time_unix_s)


def centre_directions(calibrators: Sequence[Calibrator], site: Site, time_unix_s: Array) -> Array:
    """(time, calibrator, 3): the direction of each calibrator's brightest point."""
    centres = np.array([c.j2000[c.flux_jy.sum(axis=0).argmax()] for c in calibrators])
    return apparent_enu(centres, np.array([c.sun for c in calibrators]), site, time_unix_s)


def response(
    enu: Array, site: Site, time_unix_s: Array, frequency_hz: Array, pointing: Pointing | None
) -> Array:
    """(time, source): rough power response of an antenna or tile toward (time, source, 3)."""
    gain = dipole_response(enu[..., 2])
    if pointing is None:
        return gain
    target = unit_vector(pointing.ra_deg, pointing.dec_deg)[None]
    beam = apparent_enu(target, np.array([pointing.sun]), site, time_unix_s)
    offset = np.linalg.norm((enu - beam)[..., :2], axis=-1)
    half_power = 0.5 * SPEED_OF_LIGHT / (frequency_hz[:, None] * pointing.aperture_m)
    return np.asarray(gain * np.maximum(0.5 ** ((offset / half_power) ** 2), _SIDELOBE_LEVEL))


def place(
    calibrators: Sequence[Calibrator],
    site: Site,
    time_unix_s: Array,
    frequency_hz: Array,
    used: Array,
    pointing: Pointing | None,
    beam: Beam | None = None,
) -> Sky:
    """The sky of one slot: calibrators that are up in a `used` subband, at each one's time.

    With the elements' `beam`, the Galaxy is added, and the calibrators' powers follow the beam
    from subband to subband. Its mean toward each is left to the directional gain.
    """
    middle = float(time_unix_s[used].min() + time_unix_s[used].max()) / 2
    time = np.where(np.isnan(time_unix_s), middle, time_unix_s)
    centres = centre_directions(calibrators, site, time)
    if beam is None:
        seen = response(centres, site, time, frequency_hz, pointing)
    else:
        seen = elements.response(beam.element, (beam.hand,) * 2, centres, frequency_hz[:, None])
    expected = seen[used].mean(axis=0)
    is_up = expected > 0
    up = [calibrator for calibrator, keep in zip(calibrators, is_up, strict=True) if keep]
    owner = np.repeat(np.arange(len(up)), [len(c.j2000) for c in up]).astype(int)
    enu = directions(up, site, time) if up else np.zeros((len(time), 0, 3))
    power = np.hstack([np.zeros((len(time), 0)), *(c.flux_jy for c in up)]) * (enu[..., 2] > 0)
    sky = Sky(
        names=tuple(c.name for c in up),
        owner=owner,
        direction_lm=np.ascontiguousarray(enu[..., :2]),
        power=power if beam is None else power * (seen[:, is_up] / expected[is_up])[:, owner],
        listed=False,
        expected_gain=expected[is_up],
        variable=np.array([c.sun for c in up], bool),
        rotation=sky_rotation(site, middle, time),
        site=site,
        tracked=pointing is not None,
    )
    return sky if beam is None else _with_galaxy(sky, beam.element, site, time, frequency_hz)


def _with_galaxy(
    sky: Sky, element: Element, site: Site, time_unix_s: Array, frequency_hz: Array
) -> Sky:
    index, azimuths = len(sky.names), element.dipole_azimuth_deg
    power = _GALAXY_POINT_JY * (frequency_hz / MAP_FREQUENCY_HZ) ** SPECTRAL_INDEX
    return replace(
        sky,
        names=(*sky.names, GALAXY),
        owner=np.append(sky.owner, index),
        direction_lm=np.pad(sky.direction_lm, ((0, 0), (0, 1), (0, 0))),
        power=np.column_stack([sky.power, power]),
        expected_gain=np.append(sky.expected_gain, 1.0),
        variable=np.append(sky.variable, False),
        diffuse=DiffuseSky(index, element.name, azimuths, site, time_unix_s, _GALAXY_POINT_JY),
    )
