"""Correlation files of SKA-Low stations and their prototypes, AAVS and EDA2 (HDF5)."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from paracal_common.agent_errors import ChangedInputError
from paracal_common.arrays import Array
from paracal_common.inputs import matrices
from paracal_common.inputs.antenna_table import read_antenna_table
from paracal_common.inputs.hdf5 import Hdf5, read_hdf5
from paracal_common.inputs.overrides import with_options
from paracal_common.model.listing import Listing, Site, Station, Visibilities
from paracal_common.read_options import ReadOptions

_DATA = "correlation_matrix/data"
_CHANNEL_SPACING_HZ = 781_250.0
_CHANNEL_WIDTH_HZ = _CHANNEL_SPACING_HZ * 32 / 27
_EDA2 = Site(-26.70476, 116.67244, 359.5)
_SAME_SITE_DEG = 0.001
"""About 100 m: half the distance from EDA2 to its nearest neighbour."""


@lru_cache(maxsize=4)
def _unpacker(size: int, hands: tuple[int, int]) -> matrices.Unpacker:
    """A baseline (i, j) holds X_i X_j*, Y_i X_j*, X_i Y_j* and Y_i Y_j*, in that order."""
    place, mirrored = matrices.triangle_places(size, lower=False)
    hand = np.where(mirrored, hands[1] + 2 * hands[0], hands[0] + 2 * hands[1])
    return matrices.Unpacker(4 * place + hand, mirrored)


@lru_cache(maxsize=4)
def _numbered(size: int) -> tuple[str, ...]:
    return tuple(map(str, range(size)))


def _element(name: str, site: tuple[float, ...] | None) -> str:
    """Only EDA2 has plain dipoles. Its older files do not name it, but its site does."""
    there = site is not None and math.dist(site[:2], _EDA2[:2]) < _SAME_SITE_DEG
    return "dipole" if name.upper().startswith("EDA") or (there and not name) else "skala4"


class SkaLowReader:
    """The data are (time, channel, baseline, hand), baselines being the upper triangle."""

    def __init__(self, hdf5: Hdf5, options: ReadOptions) -> None:
        file = self._file = hdf5.file
        self._conjugate = options.conjugate
        data = hdf5.dataset(_DATA)
        shape: tuple[int, ...] = data.shape or ()
        size = matrices.triangle_side(shape[2]) if len(shape) == 4 and shape[3] == 4 else None
        if size is None or data.dtype.kind != "c" or data.dtype.itemsize > 16:
            raise file.error(
                f"'{_DATA}' holds {data.dtype} of shape {shape}, not complex numbers of shape "
                "(time, channel, baseline, 4). Check that it is a correlator's file."
            )
        n_times, n_channels = shape[:2]
        matrices.check_sizes(file.name, times=n_times, subbands=n_channels, antennas=size)
        self._size, self._dtype = size, data.dtype.newbyteorder("=")
        first, seconds = hdf5.number("channel_id", "root"), hdf5.number("tsamp", "root")
        if first is None or seconds is None or not (0 < first < 1024 and seconds > 0):
            raise file.error(
                "its dataset 'root' lacks a valid channel_id or tsamp. Copy the file again."
            )
        start = hdf5.numbers("sample_timestamps/data", (n_times, 1), "time, 1")
        start = np.repeat(start, n_channels, axis=1)
        # The correlator makes room for integrations before it has them.
        recorded = (start > 0) & matrices.is_unix_time(start + seconds)
        if not recorded.any():
            raise file.error("has no valid time in 'sample_timestamps'. Record it again.")
        if options.antennas is None:
            raise file.error(
                "holds no antenna positions. Give them with --antennas FILE, and the station's "
                "position with --site=LAT,LON,HEIGHT."
            )
        station = Station(
            name=hdf5.text("station_name", "root"),
            antenna_names=_numbered(size),
            antenna_enu_m=np.zeros((size, 3)),
            polarisations=("X", "Y"),
        )
        station = read_antenna_table(options.antennas, file.root).place(station, file.name, options)
        station = replace(station, element=_element(station.name, options.site or station.site))
        channel = int(first) + np.arange(n_channels)
        self._stored, self._location = data.dtype, hdf5.matrix_offsets(_DATA)
        # The first rows touch every antenna. The middle ones stand in if those antennas are off.
        self._sampled = (slice(0, 2 * size - 1), slice(shape[2] // 2, shape[2] // 2 + size))
        sample_digest = np.zeros(start.shape, np.uint32)
        for time, index in np.argwhere(recorded).tolist():
            parts = (self._baselines(time, index, part, data) for part in self._sampled)
            sample_digest[time, index] = matrices.sample_digest(*parts)
        firsts = (self._baselines(0, i, self._sampled[1], data) for i in range(n_channels))
        listing = Listing(
            name=file.name,
            format="ska-low",
            station=station,
            frequency_hz=channel * _CHANNEL_SPACING_HZ,
            time_unix_s=np.where(recorded, start + seconds / 2, np.nan),
            n_samples=seconds * _CHANNEL_WIDTH_HZ,
            double_precision=data.dtype.itemsize == 16,
            digest=np.array(list(map(matrices.digest, firsts, channel.tolist(), start.T))),
            sample_digest=sample_digest,
            recorded=recorded,
            subband_number=channel,
            cross_hands=True,
        )
        self.listing = with_options(listing, options, file.root, placed=True)

    def read(self, time: int, hands: tuple[int, int], subbands: Array) -> Visibilities:
        block = np.empty((len(subbands), self._size, self._size), self._dtype)

        def fill(data: Any) -> None:
            for matrix, subband in zip(block, subbands, strict=True):
                values = self._baselines(time, int(subband), slice(None), data)
                self._check(values, time, subband)
                _unpacker(self._size, hands).fill(values, matrix)

        if self._location is None:
            read_hdf5(self._file, lambda hdf5: fill(hdf5.dataset(_DATA)))
        else:
            fill(None)
        return matrices.visibilities(block, hands, conjugate=self._conjugate)

    def _baselines(self, time: int, channel: int, baselines: slice, data: Any) -> Array:
        """(baseline, 4). Plainly stored ones are read past h5py, which is slow to open a file."""
        if self._location is None:
            return np.asarray(data[time, channel, baselines])
        file, offsets = self._location
        wanted = range(self._size * (self._size + 1) // 2)[baselines]
        values = np.empty((len(wanted), 4), self._stored)
        if offsets[time, channel] < 0:
            return np.zeros_like(values)
        with file.descriptor() as descriptor:
            offset = int(offsets[time, channel]) + wanted.start * values.strides[0]
            file.fill(descriptor, values, offset)
        return values

    def _check(self, values: Array, time: int, subband: int) -> None:
        """A recorder that meets an error starts its file afresh, under the same name."""
        assert self.listing.sample_digest is not None
        listed = self.listing.sample_digest[time, subband]
        if listed and listed != matrices.sample_digest(*(values[part] for part in self._sampled)):
            raise ChangedInputError(
                f"{self._file.name}: changed while the job ran. Calibrate it again."
            )
