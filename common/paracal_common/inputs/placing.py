"""From geocentric positions to a station's site and its east, north and up."""

from dataclasses import replace

import numpy as np

from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.inputs.choice import chosen_antennas
from paracal_common.model.listing import Station
from paracal_common.read_options import ReadOptions
from paracal_common.sky.earth import near_surface, to_local


def place_on_earth(station: Station, earth_m: Array, options: ReadOptions, source: str) -> Station:
    """The site is the mean of the antennas in use, so no other's position affects anything.

    An antenna that is left out may have a placeholder for a position; it is put at the site.
    """
    used, known = chosen_antennas(station, options).any(axis=0), near_surface(earth_m)
    if (used & ~known).any() or not known.any():
        name = station.antenna_names[int((used & ~known).argmax())]
        raise InputError(
            f"{source}: the position of antenna {name!r} is not on Earth. Give the right "
            "positions with --antennas, or leave it out with --flag-antennas."
        )
    centre = earth_m[used if used.any() else known].mean(axis=0)
    site, enu = to_local(np.where(known[:, None], earth_m, centre), centre)
    return replace(station, antenna_enu_m=enu, site=site)
