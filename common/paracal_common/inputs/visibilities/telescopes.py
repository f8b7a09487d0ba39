"""The station behind a visibility file: its antennas, and what kind they are."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.inputs.antenna_table import read_antenna_table
from paracal_common.inputs.elements import lofar_azimuths, with_element
from paracal_common.inputs.lofar_layout import nearest_frame
from paracal_common.inputs.placing import place_on_earth
from paracal_common.inputs.visibilities.source import Header
from paracal_common.model.listing import Listing, Site, Station
from paracal_common.read_options import ReadOptions
from paracal_common.sky.earth import near_surface, to_local

_ELEMENTS = {
    r"OVRO|LWA|EDA|PAPER": "dipole",
    r"AAVS|SKA.?LOW|^S\d+-\d+$": "skala4",
    r"LOFAR|AARTFAAC|^[A-Z]{2}\d{3}": "lba",
    r"MWA|HERA|NENUFAR": None,
}
"""By the telescope's name, where the file's antennas are single elements."""
_X_IS_NORTH = r"OVRO|LWA"
_LOFAR_STATION = re.compile(r"[A-Z]{2}\d{3}(LBA|HBA[01]?)?")
_LBA_TOP_HZ = 100e6
_WIDEST_ELEMENT_M = 3.5
"""An LBA's arms span under 3 m. The smallest tiles, the MWA's, are listed as 4 m."""


def describe_station(
    name: str,
    header: Header,
    antennas: Array,
    station: Station,
    options: ReadOptions,
    root: Path | None,
) -> Station:
    """Place the `antennas` of the file's table, or those of `--antennas` in their stead."""
    earth_m = header.antenna_earth_m[antennas]
    if options.antennas is None:
        return place_on_earth(station, earth_m, options, name)
    table = read_antenna_table(options.antennas, root)
    if table.names and set(station.antenna_names) <= set(table.names):
        table = table.take(np.array([table.names.index(each) for each in station.antenna_names]))
    elif len(table.position_m) == len(header.antenna_names):
        table = table.take(antennas)
    known = near_surface(earth_m)
    site = to_local(earth_m[known])[0] if known.any() else None
    return table.place(replace(station, site=site), name, options)


def with_known_element(
    station: Station, header: Header, highest_hz: float
) -> tuple[Station, list[str]]:
    """Set the element and its direction. Also return a warning if the element is a guess."""
    telescope = header.telescope.upper()
    kinds = [kind for pattern, kind in _ELEMENTS.items() if re.search(pattern, telescope)]
    element = kinds[0] if kinds else "dipole"
    if (header.diameter_m or 0) > _WIDEST_ELEMENT_M:
        element = None
    if element == "lba":
        whole_stations = all(map(_LOFAR_STATION.fullmatch, station.antenna_names))
        if whole_stations or highest_hz > _LBA_TOP_HZ:
            return station, []
        frame = nearest_frame(header.antenna_earth_m, "LBA")
        azimuths = lofar_azimuths(frame, station.site, station.polarisations)
        return replace(station, element=element, dipole_azimuth_deg=azimuths), []
    x_azimuth = 0.0 if re.search(_X_IS_NORTH, telescope) else header.x_azimuth_deg
    station = with_element(station, element, None if x_azimuth is None else x_azimuth - 90)
    if kinds or element is None:
        return station, []
    return station, [
        f"the antennas of {header.telescope or 'this telescope'} are taken to be dipoles that "
        "see the whole sky. If they are not, give --element."
    ]


def require_site(name: str, station: Station, options: ReadOptions) -> Site:
    if options.site is not None:
        return Site(*options.site)
    if station.site is None:
        raise InputError(f"{name}: does not say where it was recorded. Give --site=LAT,LON,HEIGHT.")
    return station.site


def check_sky_is_known(listing: Listing, options: ReadOptions) -> None:
    """Tiles and dishes hide the catalogue's sources, and a visibility file does not say which."""
    origin = listing.station.origin
    if origin and listing.station.element is None and not (options.sky or listing.pointing):
        raise InputError(
            f"{listing.name}: the antennas of {origin.telescope or 'this telescope'} are tiles or "
            "dishes, which see too little of the sky for the built-in catalogue. A model of the "
            "field is needed: give --sky FILE. If they do see the whole sky, give --element."
        )
