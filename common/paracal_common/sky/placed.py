"""Calibrators as one station sees them."""

from collections.abc import Sequence

import numpy as np

from paracal_common.arrays import Array
from paracal_common.model.listing import Pointing, Site
from paracal_common.model.problem import Sky
from paracal_common.model.signal_model import SPEED_OF_LIGHT
from paracal_common.sky.astrometry import apparent_enu, sky_rotation, unit_vector
from paracal_common.sky.sources import Calibrator

_SIDELOBE_LEVEL = 0.01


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
) -> Sky:
    """The sky of one slot: calibrators that are up in a `used` subband, at each one's time."""
    middle = float(time_unix_s[used].min() + time_unix_s[used].max()) / 2
    time = np.where(np.isnan(time_unix_s), middle, time_unix_s)
    centres = centre_directions(calibrators, site, time[used])
    expected = response(centres, site, time[used], frequency_hz[used], pointing).mean(axis=0)
    up = [calibrator for calibrator, gain in zip(calibrators, expected, strict=True) if gain > 0]
    enu = directions(up, site, time)
    return Sky(
        names=tuple(c.name for c in up),
        owner=np.repeat(np.arange(len(up)), [len(c.j2000) for c in up]),
        direction_lm=np.ascontiguousarray(enu[..., :2]),
        power=np.hstack([c.flux_jy for c in up]) * (enu[..., 2] > 0),
        listed=False,
        expected_gain=expected[expected > 0],
        variable=np.array([c.sun for c in up]),
        rotation=sky_rotation(site, middle, time),
    )
