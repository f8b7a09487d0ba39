"""A file's phase sign, from its UVW against its antennas' positions.

The formats do not fix the sign, but each file's UVW and data agree with one another.
"""

from collections.abc import Sequence

import numpy as np

from paracal_common.arrays import Array
from paracal_common.model.listing import Site
from paracal_common.sky.astrometry import apparent_enu, unit_vector
from paracal_common.sky.earth import local_axes

_MOST_MISFIT = 0.1
"""Of a baseline's length. It allows for UVW in another equinox, or for a clock minutes off."""


def uvw_axes(centre_deg: tuple[float, float], site: Site, time_unix_s: float) -> Array:
    """(3, 3): the rows are u, v and w in east, north and up."""
    ra, dec = centre_deg
    axes = unit_vector(np.array([ra + 90, ra, ra]), np.array([0, dec + 90, dec]))
    return np.asarray(apparent_enu(axes, np.zeros(3, bool), site, np.array([time_unix_s]))[0])


def fitted_axes(uvw_m: Array, baseline_m: Array, site: Site) -> Array | None:
    """The axes of the phase centre that fits best, for a file that does not fix it on the sky.

    On a flat array some rotation fits either sign. Only one has v toward the north, and w up.
    """
    left, _, right = np.linalg.svd(uvw_m.T @ baseline_m)
    w = (left * [1, 1, np.linalg.det(left @ right)] @ right)[2]
    u = np.cross(local_axes(site)[:, 2], w)
    if w[2] < 0 or not u.any():
        return None
    u /= np.linalg.norm(u)
    return np.array([u, np.cross(w, u), w])


def fitting_sign(uvw_m: Array, baseline_m: Array, axes: Array | None, site: Site) -> int | None:
    """1 if UVW is the first antenna's position less the second's, as `baseline_m` is; -1 if the
    reverse; None if neither fits, or both do. A few misplaced antennas do not matter."""
    usable = np.isfinite(uvw_m).all(axis=1) & baseline_m.any(axis=1)
    uvw_m, baseline_m = uvw_m[usable], baseline_m[usable]
    if not len(uvw_m):
        return None
    length = np.linalg.norm(baseline_m, axis=1)
    fitting = []
    for sign in (1, -1):
        turn = fitted_axes(uvw_m, sign * baseline_m, site) if axes is None else axes
        if turn is not None:
            misfit = np.linalg.norm(uvw_m - sign * baseline_m @ turn.T, axis=1) / length
            fitting += [sign] if np.median(misfit) < _MOST_MISFIT else []
    return agreed(fitting)


def agreed(signs: Sequence[int | None]) -> int | None:
    return signs[0] if len(set(signs)) == 1 else None
