"""The kind of antenna that a station has, and which way its dipoles point."""

from dataclasses import replace

import numpy as np

from paracal_common.arrays import Array
from paracal_common.model.listing import Site, Station
from paracal_common.sky.earth import local_axes

_LOFAR_ELEMENTS = ("lba", "hba")
# Azimuths at a station that is not turned. LOFAR's X lies along (-P, -Q) and its Y along (+P, -Q).
_LOFAR_AZIMUTH_DEG = {"X": 225.0, "Y": 135.0}
_AZIMUTH_DEG = {"X": 90.0, "Y": 0.0, "NW": 315.0, "NE": 45.0}


def lofar_azimuths(
    pqr_to_earth: Array | None, site: Site | None, polarisations: tuple[str, ...]
) -> tuple[float, ...]:
    """The dipoles' azimuths in a field whose P, Q and R axes are the columns of the matrix."""
    if pqr_to_earth is None or site is None:
        return ()
    east, north, _ = local_axes(site) @ pqr_to_earth[:, 1]
    rotation = float(np.degrees(np.arctan2(east, north)))
    return tuple((_LOFAR_AZIMUTH_DEG[name] + rotation) % 360 for name in polarisations)


def with_element(
    station: Station, element: str | None, rotation_deg: float | None, *, lofar: bool = False
) -> Station:
    """Give a station another element or rotation. What is None stays as it was.

    A rotation is clockwise, of the Q axis from north for LOFAR's antennas and of Y for any other.
    """
    kind = station.element if element is None else None if element == "tile" else element

    def unturned(kind: str | None) -> list[float]:
        table = _LOFAR_AZIMUTH_DEG if lofar or kind in _LOFAR_ELEMENTS else _AZIMUTH_DEG
        return [table[name] for name in station.polarisations if name in table]

    if rotation_deg is None and station.dipole_azimuth_deg and unturned(station.element):
        rotation_deg = station.dipole_azimuth_deg[0] - unturned(station.element)[0]
    # A LOFAR field whose frame is not known may be turned any way.
    if rotation_deg is None and kind and not lofar and station.element not in _LOFAR_ELEMENTS:
        rotation_deg = 0.0
    if rotation_deg is None or len(unturned(kind)) != len(station.polarisations):
        return replace(station, element=kind)
    azimuths = tuple((azimuth + rotation_deg) % 360 for azimuth in unturned(kind))
    return replace(station, element=kind, dipole_azimuth_deg=azimuths)
