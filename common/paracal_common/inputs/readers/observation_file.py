"""paracal's own observation file (HDF5)."""

from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from paracal_common.arrays import Array
from paracal_common.inputs import matrices
from paracal_common.inputs.hdf5 import Hdf5, read_hdf5
from paracal_common.inputs.readers.memory import (
    MemoryReader,
    check_covariance,
    describe,
    parallel_hand,
)
from paracal_common.limits import MAX_ANTENNAS, MAX_CALIBRATOR_COMPONENTS
from paracal_common.model.listing import ListedSky, Site, Visibilities
from paracal_common.model.observation import Observation
from paracal_common.read_options import ReadOptions
from paracal_common.system.hdf5_output import hdf5_output

FORMAT_VERSION = 1
_SITE_KEYS = ("site_lat_deg", "site_lon_deg", "site_height_m")


def write_observation(path: Path, observation: Observation) -> None:
    """Write an observation file, whole or not at all. What could not be read back is refused."""
    listing = MemoryReader(str(path), observation, ReadOptions()).listing
    with hdf5_output(Path(path)) as file:
        file.attrs["paracal_format"] = "observation"
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["n_samples"] = observation.n_samples
        if observation.reference_frequency_hz is not None:
            file.attrs["reference_frequency_hz"] = observation.reference_frequency_hz
        if observation.site is not None:
            file.attrs.update(zip(_SITE_KEYS, observation.site, strict=True))
        for key in ("element", "rotation_deg"):
            if (value := getattr(observation, key)) is not None:
                file.attrs[key] = value
        file["covariance"] = observation.covariance
        file["frequency_hz"] = listing.frequency_hz
        file["antenna_enu_m"] = listing.station.antenna_enu_m
        if observation.time_unix_s is not None:
            file["time_unix_s"] = listing.time_unix_s
        if observation.antenna_names is not None:
            file["antenna_name"] = np.array(listing.station.antenna_names, h5py.string_dtype())
        if listing.sky is not None:
            file["sky/name"] = np.array(listing.sky.name, h5py.string_dtype())
            file["sky/direction_lm"] = listing.sky.direction_lm
            file["sky/power"] = listing.sky.power


def _header(hdf5: Hdf5) -> Observation:
    """Everything but the covariances, which stay a dataset in the open file."""
    file = hdf5.file
    if hdf5.text("paracal_format") != "observation":
        raise file.error('is not an observation file: paracal_format must be "observation".')
    version = hdf5.number("format_version")
    if version is None:
        raise file.error(f"has no attribute format_version. Set it to {FORMAT_VERSION}.")
    if version != FORMAT_VERSION:
        raise file.error(
            f"has format_version {version:g}, and this paracal reads {FORMAT_VERSION}. Upgrade it."
        )
    covariance = hdf5.dataset("covariance")
    check_covariance(file.name, covariance.shape or (), covariance.dtype)
    n_times, _, n_subbands, n_antennas, _ = covariance.shape
    n_samples = hdf5.number("n_samples")
    if n_samples is None:
        raise file.error("has no attribute n_samples. Set it to bandwidth x integration time.")
    latitude, longitude, height = (hdf5.number(key) for key in _SITE_KEYS)
    has_time, has_names = hdf5.has("time_unix_s"), hdf5.has("antenna_name")
    return Observation(
        covariance=covariance,
        frequency_hz=hdf5.numbers("frequency_hz", (n_subbands,), "subband"),
        antenna_enu_m=hdf5.numbers("antenna_enu_m", (n_antennas, 3), "antenna, 3"),
        n_samples=n_samples,
        sky=_sky(hdf5, n_subbands) if hdf5.has("sky") else None,
        reference_frequency_hz=hdf5.number("reference_frequency_hz"),
        time_unix_s=hdf5.numbers("time_unix_s", (n_times, n_subbands), "time, subband")
        if has_time
        else None,
        site=None
        if latitude is None or longitude is None
        else Site(latitude, longitude, height or 0.0),
        antenna_names=hdf5.strings("antenna_name", MAX_ANTENNAS) if has_names else None,
        element=hdf5.text("element").lower() or None,
        rotation_deg=hdf5.number("rotation_deg"),
    )


def _sky(hdf5: Hdf5, n_subbands: int) -> ListedSky:
    names = hdf5.strings("sky/name", MAX_CALIBRATOR_COMPONENTS)
    return ListedSky(
        names,
        hdf5.numbers("sky/direction_lm", (len(names), 2), "source, 2"),
        hdf5.numbers("sky/power", (n_subbands, len(names)), "subband, source"),
    )


class ObservationReader:
    """Reads contiguous covariances past h5py, whose lock would make threads take turns."""

    def __init__(self, hdf5: Hdf5, options: ReadOptions) -> None:
        observation = _header(hdf5)
        self._file = hdf5.file
        self._conjugate = options.conjugate
        self._shape = observation.covariance.shape
        self._stored = observation.covariance.dtype
        self._location = hdf5.location("covariance")
        rows = partial(self._rows, observation.covariance)
        self.listing = describe(self._file.name, observation, rows, options, self._file.root)

    def read(self, time: int, hands: tuple[int, int], subbands: Array) -> Visibilities:
        polarisation = parallel_hand(self._file.name, hands)
        load = partial(self._load, time, polarisation, np.asarray(subbands), range(self._shape[3]))
        if self._location is None:
            block = read_hdf5(self._file, lambda hdf5: load(hdf5.dataset("covariance")))
        else:
            block = load(None)
        return matrices.visibilities(block, hands, conjugate=self._conjugate)

    def _rows(
        self, dataset: Any, time: int, polarisation: int, subbands: slice, rows: slice
    ) -> Array:
        chosen = np.arange(self._shape[2])[subbands]
        return self._load(time, polarisation, chosen, range(self._shape[3])[rows], dataset)

    def _load(
        self, time: int, polarisation: int, subbands: Array, rows: range, dataset: Any
    ) -> Array:
        block = np.empty((len(subbands), len(rows), self._shape[4]), self._stored.newbyteorder("="))
        if self._location is None:
            # Whole runs at once: a chunk that spans subbands is then unpacked only once.
            for start, stop in matrices.runs(subbands):
                run = slice(subbands[start], subbands[stop - 1] + 1)
                wanted = np.s_[time, polarisation, run, rows.start : rows.stop]
                dataset.read_direct(block[start:stop], wanted)
            return block
        file, offset = self._location
        entries = np.ravel_multi_index((time, polarisation, subbands, rows.start, 0), self._shape)
        with file.descriptor() as descriptor:
            for matrix, entry in zip(block, np.ravel(entries).tolist(), strict=True):
                file.fill(descriptor, matrix, offset + entry * block.itemsize)
        return block if self._stored.isnative else block.byteswap(inplace=True)
