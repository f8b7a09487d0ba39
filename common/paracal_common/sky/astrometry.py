"""Apparent directions at a site, with no Earth-rotation table and so no network or expiry.

UT1 is taken as UTC, which turns the sky by at most 14 arcseconds. Refraction is left out.
"""

from datetime import UTC, datetime

import numpy as np

from paracal_common.arrays import Array
from paracal_common.model.listing import Site
from paracal_common.sky.earth import local_axes

UNIX_EPOCH_JD = 2440587.5
_TT_MINUS_UTC_S = 69.184  # Only slow motions use TT, so leap seconds do not matter.
_NODE_S = 3600.0


def format_utc(time_unix_s: float) -> str:
    return datetime.fromtimestamp(time_unix_s, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def unit_vector(ra_deg: Array | float, dec_deg: Array | float) -> Array:
    """(..., 3) in J2000 axes."""
    ra, dec = np.radians(ra_deg), np.radians(dec_deg)
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def _to_horizon(site: Site, time_unix_s: Array) -> Array:
    """(time, 3, 3): from the celestial intermediate frame to east, north, up."""
    import erfa

    angle = erfa.era00(UNIX_EPOCH_JD, time_unix_s / 86400)
    return np.asarray(local_axes(site) @ erfa.rz(angle, np.eye(3)))


def sky_rotation(site: Site, from_unix_s: Array | float, to_unix_s: Array) -> Array:
    """(time, 3, 3): carries a fixed source's east-north-up direction from one time to others."""
    return np.asarray(_to_horizon(site, to_unix_s) @ _to_horizon(site, np.array(from_unix_s)).mT)


def apparent_enu(j2000: Array, sun: Array, site: Site, time_unix_s: Array) -> Array:
    """(time, source, 3) directions of (source, 3) J2000 vectors, or of the Sun where `sun`."""
    import erfa

    # Precession, nutation and the Earth's orbit are costly but slow: interpolate between hours.
    hour, fraction = np.divmod(time_unix_s / _NODE_S, 1)
    nodes = np.union1d(hour, hour + 1)
    days = (nodes * _NODE_S + _TT_MINUS_UTC_S) / 86400
    heliocentric, barycentric, _ = erfa.ufunc.epv00(UNIX_EPOCH_JD, days)
    natural = np.where(sun[:, None], _normalised(-heliocentric["p"])[:, None], j2000)
    aberrated = natural + barycentric["v"][:, None] / erfa.DC
    intermediate = aberrated @ erfa.c2i00b(UNIX_EPOCH_JD, days).swapaxes(1, 2)
    before = np.searchsorted(nodes, hour)
    weight = fraction[:, None, None]
    now = (1 - weight) * intermediate[before] + weight * intermediate[before + 1]
    return np.asarray(_normalised(now) @ _to_horizon(site, time_unix_s).swapaxes(1, 2))


def _normalised(vectors: Array) -> Array:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))
