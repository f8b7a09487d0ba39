"""Geocentric (ITRF or ETRS) positions as east, north and up at a site."""

import numpy as np

from paracal_common.arrays import Array
from paracal_common.model.listing import Site


def local_axes(site: Site) -> Array:
    """(3, 3): rows are east, north and up, in Earth-fixed axes."""
    angles = np.radians([site.latitude_deg, site.longitude_deg])
    (sin_lat, sin_lon), (cos_lat, cos_lon) = np.sin(angles), np.cos(angles)
    return np.array(
        [
            [-sin_lon, cos_lon, 0.0],
            [-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat],
            [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat],
        ]
    )


def near_surface(position_m: Array) -> Array:
    """For each (..., 3) position, whether it lies near the Earth's surface."""
    return np.asarray(abs(np.linalg.norm(position_m, axis=-1) - 6.37e6) < 3e4)


def is_geocentric(position_m: Array) -> bool:
    """Whether every (..., 3) position lies near the Earth's surface."""
    return bool(near_surface(position_m).all())


def to_local(position_m: Array, centre_m: Array | None = None) -> tuple[Site, Array]:
    """The site at `centre_m` (by default the mean), and (antenna, 3) offsets from it."""
    import erfa

    centre = position_m.mean(axis=0) if centre_m is None else centre_m
    longitude, latitude, height = erfa.gc2gd(erfa.WGS84, centre)
    site = Site(float(np.degrees(latitude)), float(np.degrees(longitude)), float(height))
    return site, (position_m - centre) @ local_axes(site).T
