"""LOFAR2 XST files (HDF5). Written from the format's description, and untried on real files."""

import re
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from paracal_common.arrays import Array
from paracal_common.inputs import matrices
from paracal_common.inputs.elements import lofar_azimuths
from paracal_common.inputs.hdf5 import Hdf5, as_text, read_hdf5
from paracal_common.inputs.lofar_layout import (
    element_offsets,
    known_field,
    known_frame,
    lofar_element,
)
from paracal_common.inputs.lofar_settings import (
    BANDS,
    HBA_TILE_M,
    SUBBANDS,
    UNPOINTED,
    Receiver,
    tile_pointing,
)
from paracal_common.inputs.overrides import with_options
from paracal_common.inputs.placing import place_on_earth
from paracal_common.model.listing import Listing, Pointing, Station, Visibilities
from paracal_common.read_options import ReadOptions

_DATASET = re.compile(r"XST_(.+)_SB(\d{3})", re.ASCII)
_J2000 = re.compile(r"J2000 \((-?\d+(?:\.\d*)?)(deg|rad), (-?\d+(?:\.\d*)?)\2\)", re.ASCII)
_ANTENNAS_PER_FPGA = 6
_CORE_TILES = {"HBA0": slice(0, 24), "HBA1": slice(24, 48)}
_UNTRIED = (
    "the LOFAR2 reader is untried on real files: the order of the inputs and the phase sign are "
    "assumed. If the fit is poor, try --conjugate."
)


class Lofar2Reader:
    """One dataset for each time and subband, of which only the lower triangle is filled."""

    def __init__(self, hdf5: Hdf5, options: ReadOptions) -> None:
        file = self._file = hdf5.file
        self._conjugate = options.conjugate
        found = [match for name in sorted(hdf5.names()) if (match := _DATASET.fullmatch(name))]
        if not found or max(int(match[2]) for match in found) >= SUBBANDS:
            raise file.error("its datasets are not named XST_<time>_SB<000 to 511>. Check it.")
        self._names = [match[0] for match in found]
        subband, self._place = matrices.by_subband(file.name, np.array([int(m[2]) for m in found]))
        first = self._names[0]
        self._size = (hdf5.dataset(first).shape or (0,))[0]
        matrices.check_sizes(file.name, antennas=self._size // 2)
        receiver = self._receiver(hdf5, first, options)
        firsts = [self._names[place] for place in self._place[0]]
        frequency = np.array([hdf5.number("frequency", name) or 0.0 for name in firsts])
        if receiver is not None:
            stated = (frequency > 0) & (options.rcu_mode is None and options.clock is None)
            frequency = np.where(stated, frequency, receiver.frequency_hz(subband))
        elif (frequency[subband > 0] <= 0).any():
            raise file.error("gives neither its frequencies nor its band. Give --rcu-mode.")
        seconds = hdf5.number("integration_time", first) or 0.0
        if seconds <= 0:
            raise file.error(f"'{first}' has no valid integration_time. Record it again.")
        stamps = np.array([_unix_s(match[1]) for match in found])
        time = np.where(self._place >= 0, stamps[self._place], np.nan)
        station, self._rows = self._station(hdf5, options, frequency.max() > 100e6)
        rows = matrices.sample_rows(self._size)
        samples = (self._matrix(hdf5, name)[rows] for name in firsts)
        tiles = frequency.max() > 100e6 and station.element is None
        if tiles and options.element is None and _has_single_elements(hdf5, first):
            raise file.error("was recorded with one element of each tile on. Give --hba-elements.")
        pointing = (tile_pointing(options) or _pointing(hdf5, first)) if tiles else None
        listing = Listing(
            name=file.name,
            format="lofar2-xst",
            station=station,
            frequency_hz=frequency,
            time_unix_s=time,
            n_samples=seconds * (receiver or Receiver(3)).subband_width_hz,
            double_precision=False,
            digest=np.array(
                [matrices.digest(*parts) for parts in zip(samples, frequency, time.T, strict=True)]
            ),
            sample_digest=self._sample_digests(hdf5),
            recorded=self._place >= 0,
            subband_number=subband,
            passband_hz=receiver.passband_hz if receiver else None,
            pointing=pointing,
            warnings=(_UNTRIED, UNPOINTED) if tiles and pointing is None else (_UNTRIED,),
            cross_hands=True,
        )
        self.listing = with_options(listing, options, file.root)

    def read(self, time: int, hands: tuple[int, int], subbands: Array) -> Visibilities:
        rows, columns = self._rows + hands[0], self._rows + hands[1]
        block = np.empty((len(subbands), len(rows), len(rows)), np.complex64)

        def fill(hdf5: Hdf5) -> None:
            for matrix, subband in zip(block, subbands, strict=True):
                whole = self._matrix(hdf5, self._names[self._place[time, subband]])
                matrix[:] = whole[np.ix_(rows, columns)]

        read_hdf5(self._file, fill)
        return matrices.visibilities(block, hands, conjugate=self._conjugate)

    def _sample_digests(self, hdf5: Hdf5) -> Array:
        """Only the last rows of a lower triangle touch every input, but they may be unused."""
        rows = matrices.sample_rows(self._size)
        datasets = (self._dataset(hdf5, name) for name in self._names)
        found = [matrices.sample_digest(dataset[rows], dataset[-2:]) for dataset in datasets]
        return np.where(self._place >= 0, np.array(found)[self._place], 0).astype(np.uint32)

    def _dataset(self, hdf5: Hdf5, name: str) -> Any:
        dataset = hdf5.dataset(name)
        if dataset.shape != (self._size, self._size) or dataset.dtype.kind != "c":
            raise self._file.error(
                f"'{name}' holds {dataset.dtype} of shape {dataset.shape}, not a complex "
                f"{self._size} x {self._size} matrix. Record it again."
            )
        return dataset

    def _matrix(self, hdf5: Hdf5, name: str) -> Array:
        stored = np.asarray(self._dataset(hdf5, name)[()], np.complex64)
        matrix = np.where(np.tri(self._size, dtype=bool), stored, stored.T.conj())
        # A lost packet leaves a block of zeros, which must not pass for a measurement.
        lost = matrix == 0
        lost[np.diag_indices(self._size)] = False
        live = matrix.diagonal() != 0
        matrix[lost & live & live[:, None]] = np.nan
        return matrix

    def _receiver(self, hdf5: Hdf5, name: str, options: ReadOptions) -> Receiver | None:
        bands = _texts(hdf5, "frequency_band", name)
        modes = (BANDS.get(band.partition("_")[2]) for band in bands)
        mode = options.rcu_mode or next(filter(None, modes), None)
        if mode is None and _field(hdf5) == "LBA":
            mode = BANDS["10_90"]
        clock = options.clock or round((hdf5.number("clock", name) or 0) / 1e6)
        return Receiver(mode, clock if clock > 0 else None) if mode else None

    def _station(self, hdf5: Hdf5, options: ReadOptions, high: bool) -> tuple[Station, Array]:
        """The station, and the matrix row of each antenna's first polarisation."""
        file = self._file
        name = (options.station or hdf5.text("station_name")).upper()
        field = _field(hdf5) or ("HBA" if high else "LBA")
        tiles = _CORE_TILES.get(field, slice(None))
        positions = _array(hdf5, "antenna_reference_itrf").astype(float).reshape(-1, 3)
        if not len(positions) or name != hdf5.text("station_name").upper():
            positions = known_field(file, name or None, field[:3])[1][tiles]
        if options.hba_elements is not None and field != "LBA":
            offsets = element_offsets(name, options.hba_elements, len(positions), tiles.start or 0)
            positions = positions + offsets
        mapping = _array(hdf5, "antenna_to_sdp_mapping").astype(int).reshape(-1, 2)
        rows = 2 * np.arange(len(positions))
        if len(mapping):
            first = max(int(hdf5.number("first_signal_input_index") or 0), 0)
            rows = 2 * (_ANTENNAS_PER_FPGA * mapping[:, 0] + mapping[:, 1]) - first
            rows[(mapping < 0).any(axis=1)] = -1
        present = np.flatnonzero((rows >= 0) & (rows + 1 < self._size))
        if len(rows) != len(positions) or len(set(rows[present])) != len(present):
            raise file.error("its antenna_to_sdp_mapping does not fit its antennas. Check it.")
        matrices.check_sizes(file.name, antennas=len(present))
        names = _texts(hdf5, "antenna_names")
        if len(names) != len(rows):
            names = [f"{field[:3]}{(tiles.start or 0) + i:02d}" for i in range(len(rows))]
        used = _array(hdf5, "antenna_usage_mask")
        station = Station(
            name,
            tuple(names[i] for i in present),
            np.zeros((len(present), 3)),
            ("X", "Y"),
            flagged=~used.astype(bool)[present] if len(used) == len(rows) else None,
            element=lofar_element(field[:3], options),
        )
        station = place_on_earth(station, positions[present], options, file.name)
        stated = _array(hdf5, "pqr_to_etrs_rotation_matrix").astype(float)
        sound = stated.size == 9 and np.isfinite(stated).all() and stated.any()
        frame = stated.reshape(3, 3) if sound else known_frame(name, field)
        azimuths = lofar_azimuths(frame, station.site, station.polarisations)
        return replace(station, dipole_azimuth_deg=azimuths), rows[present]


def _array(hdf5: Hdf5, key: str, path: str = "/") -> Array:
    value = hdf5.attribute(key, path)
    return np.ravel([] if value is None else value)


def _texts(hdf5: Hdf5, key: str, path: str = "/") -> list[str]:
    return [as_text(value) for value in _array(hdf5, key, path)]


def _field(hdf5: Hdf5) -> str:
    return (hdf5.text("antenna_field") or hdf5.text("antenna_type")).upper()


def _pointing(hdf5: Hdf5, name: str) -> Pointing | None:
    """Tiles that are not in use have a direction of blanks."""
    directions = {x for x in _texts(hdf5, "tile_beam_pointing_directions", name) if x.strip("(, )")}
    match = _J2000.fullmatch(directions.pop()) if len(directions) == 1 else None
    if match is None:
        return None
    degrees = 1.0 if match[2] == "deg" else float(np.degrees(1))
    return Pointing(float(match[1]) * degrees, float(match[3]) * degrees, HBA_TILE_M)


def _has_single_elements(hdf5: Hdf5, name: str) -> bool:
    """A tile has 16 elements. Their order here is not documented, so they are only counted."""
    powered = _array(hdf5, "tile_element_power", name)
    return powered.dtype.kind in "biu" and 0 < 16 * int(np.count_nonzero(powered)) <= len(powered)


def _unix_s(stamp: str) -> float:
    return datetime.fromisoformat(stamp).replace(tzinfo=UTC).timestamp()
