"""Which antenna of a LOFAR station is on which receiver unit (RCU), and where it stands."""

import threading
import warnings
from dataclasses import replace
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.inputs.antenna_field import is_antenna_field, parse_antenna_field, parse_frame
from paracal_common.inputs.antenna_table import parse_antenna_table
from paracal_common.inputs.elements import lofar_azimuths
from paracal_common.inputs.files import InputFile, text_of
from paracal_common.inputs.hba_patterns import active_elements
from paracal_common.inputs.lofar_settings import Settings, station_in
from paracal_common.model.listing import Station
from paracal_common.read_options import ReadOptions
from paracal_common.sky.earth import to_local

DUTCH_SLOTS = 48
_ELEMENTS = 16
_CORE_RADIUS_M = 2000.0
"""The fields of the core share one frame."""
_database_lock = threading.Lock()


@cache
def _database() -> Any:
    from lofarantpos.db import LofarAntennaDatabase

    with _database_lock, warnings.catch_warnings():
        warnings.simplefilter("ignore", ResourceWarning)  # It leaves its tables unclosed.
        return LofarAntennaDatabase()


@lru_cache(maxsize=8)
def _known_field(field_name: str) -> tuple[Array, Array] | None:
    positions = _database().antenna_etrs(field_name) if len(field_name) == 8 else None
    if positions is None or not len(positions):
        return None
    return _database().phase_centres.get(field_name, positions.mean(axis=0)), positions


def known_field(file: InputFile, station: str | None, field: str) -> tuple[Array, Array]:
    """The ETRS centre and (antenna, 3) positions of a station's LBA or HBA."""
    if station is None:
        raise file.error("does not say which station recorded it. Give --station, such as LV614.")
    found = _known_field(station + field)
    if found is None:
        raise file.error(
            f"no {field} positions are known for station {station!r}. Check --station, or give "
            "its AntennaField.conf with --antennas."
        )
    return found


def known_frame(station: str | None, field: str) -> Array | None:
    """(3, 3): the columns are the field's P, Q and R axes. A core's two HBA fields share them."""
    frames = _database().pqr_to_etrs
    frame: Array | None = frames.get(f"{station}{field}", frames.get(f"{station}{field}0"))
    return frame


def nearest_frame(earth_m: Array, field: str) -> Array | None:
    """The frame of the known field that these antennas stand in, if any."""
    centres = {name: at for name, at in _database().phase_centres.items() if name.endswith(field)}
    middle = np.median(earth_m, axis=0)
    name = min(centres, key=lambda name: np.linalg.norm(centres[name] - middle))
    near = np.linalg.norm(centres[name] - middle) < _CORE_RADIUS_M
    return known_frame(name.removesuffix(field), field) if near else None


def lofar_element(field: str, options: ReadOptions) -> str | None:
    """None for whole HBA tiles."""
    single = options.hba_elements is not None or options.element not in (None, "tile")
    return field.lower() if field == "LBA" or single else None


@lru_cache(maxsize=2)
def element_offsets(station: str | None, elements: str, n_tiles: int, first: int = 0) -> Array:
    """(tile, 3): ETRS offset of each tile's active element from its centre."""
    field = _known_field(f"{station}HBA")
    if field is None or len(field[1]) < first + n_tiles:
        raise InputError(
            f"--hba-elements: the tiles' rotation is not known for station {station}. Give "
            "--station, or the active elements' own positions with --antennas."
        )
    dipoles = _database().hba_dipole_etrs(f"{station}HBA").reshape(-1, _ELEMENTS, 3)
    offsets = dipoles - dipoles.mean(axis=1, keepdims=True)
    active = active_elements(elements, n_tiles, first, len(offsets))
    return np.asarray(offsets[first + np.arange(n_tiles), active])


def dutch_lba_antennas(antenna_set: str) -> Array:
    """The antenna in each slot; for LBA_X and LBA_Y, on each RCU. The outer ones are 48 to 95."""
    slot = np.arange(DUTCH_SLOTS)
    if antenna_set in ("LBA_X", "LBA_Y"):
        pair = (slot, slot + DUTCH_SLOTS)
        return np.stack(pair if antenna_set == "LBA_X" else pair[::-1], axis=1).ravel()
    outer = {
        "LBA_INNER": slot < 0,
        "LBA_OUTER": slot >= 0,
        "LBA_SPARSE_EVEN": slot % 2 == 1,
        "LBA_SPARSE_ODD": slot % 2 == 0,
    }[antenna_set]
    return np.asarray(slot + DUTCH_SLOTS * outer)


def lay_out(
    file: InputFile, settings: Settings, options: ReadOptions, n_rcus: int | None
) -> tuple[Station, bool]:
    """The station as wired, with even RCUs first; and whether it has inner and outer LBAs."""
    name, field, mode = settings.station, settings.receiver.field, settings.receiver.mode
    table, source, frame = None, "", None
    if options.antennas is None:
        centre, positions = known_field(file, name, field)
    elif is_antenna_field(text := text_of(options.antennas, file.root)):
        source = options.antennas.name
        centre, positions = parse_antenna_field(source, text, field)
        frame = parse_frame(source, text, field)
        name = name or station_in(Path(source).name) or station_in(text[:400])
    else:
        table = parse_antenna_table(options.antennas.name, text)
        centre, positions = None, table.position_m
    dutch = name[:2] in ("CS", "RS") if name else n_rcus == 2 * DUTCH_SLOTS
    two_fields = dutch and field == "LBA"
    antenna_set = settings.antenna_set or ("HBA_JOINED" if field == "HBA" else "LBA_INNER")
    if two_fields and settings.antenna_set is None and mode <= 2:
        antenna_set = "LBA_OUTER"

    antennas = np.arange(len(positions))
    if two_fields:
        antennas = dutch_lba_antennas(antenna_set)
    elif name == "PL611" and n_rcus == 2 * DUTCH_SLOTS:  # It has also run with half its RCUs.
        antennas = antennas[:DUTCH_SLOTS]
    single = two_fields and antenna_set in ("LBA_X", "LBA_Y")
    rcu = (
        np.arange(len(antennas))[None] if single else np.arange(2 * len(antennas)).reshape(-1, 2).T
    )
    station = Station(
        name=name or "",
        antenna_names=tuple(f"{field}{antenna:02d}" for antenna in antennas),
        antenna_enu_m=np.zeros((len(antennas), 3)),
        polarisations=(antenna_set[-1],) if single else ("X", "Y"),
        antenna_set=antenna_set,
        rcu_mode=mode,
        rcu=rcu,
        clock_mhz=round(settings.receiver.clock_hz / 1e6),
        element=lofar_element(field, options),
    )
    frame = known_frame(name, field) if frame is None else frame
    if table is not None:
        if len(positions) == 2 * DUTCH_SLOTS and two_fields:
            table = table.take(antennas)
        if known := _known_field(f"{name}{field}"):
            station = replace(station, site=to_local(known[1], known[0])[0])
        return _oriented(table.place(station, file.name, options), frame), two_fields
    if len(positions) <= antennas.max():
        raise InputError(f"{source}: lists too few {field} antennas for {name}. Check the file.")
    positions = positions[antennas]
    if field == "HBA" and options.hba_elements is not None:
        positions = positions + element_offsets(name, options.hba_elements, len(antennas))
    site, enu = to_local(positions, centre)
    return _oriented(replace(station, antenna_enu_m=enu, site=site), frame), two_fields


def _oriented(station: Station, frame: Array | None) -> Station:
    azimuths = lofar_azimuths(frame, station.site, station.polarisations)
    return replace(station, dipole_azimuth_deg=azimuths)
