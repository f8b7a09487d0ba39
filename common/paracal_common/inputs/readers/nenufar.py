"""NenuFAR's cross-correlation statistics (XST, FITS)."""

from typing import Any

import numpy as np

from paracal_common.arrays import Array
from paracal_common.inputs import matrices
from paracal_common.inputs.files import InputFile
from paracal_common.inputs.fits import small_table
from paracal_common.inputs.overrides import with_options
from paracal_common.inputs.placing import place_on_earth
from paracal_common.model.listing import Listing, Pointing, Station, Visibilities
from paracal_common.read_options import ReadOptions
from paracal_common.sky.astrometry import UNIX_EPOCH_JD

_SUBBAND_WIDTH_HZ = 195_312.5
_MINI_ARRAY_M = 25.0
_SAMPLED_ROWS = 6
"""Three mini-arrays, in case some are off."""
_STORED = np.dtype(">c8")


class NenufarReader:
    """Each row holds one time: a lower triangle for each of its subbands, which may change."""

    def __init__(self, file: InputFile, hdus: Any, options: ReadOptions) -> None:
        self._file, self._conjugate = file, options.conjugate
        listing = self._list(hdus, options)
        self.listing = with_options(listing, options, file.root)

    def read(self, time: int, hands: tuple[int, int], subbands: Array) -> Visibilities:
        size = len(self.listing.station.antenna_names)
        block = np.empty((len(subbands), size, size), np.complex64)
        entries = np.s_[hands[0] :: 2, hands[1] :: 2]
        place, mirrored = matrices.triangle_places(2 * size, lower=True)
        unpacker = matrices.Unpacker(place[entries], mirrored[entries])
        with self._file.descriptor() as descriptor:
            for matrix, subband in zip(block, subbands, strict=True):
                unpacker.fill(self._triangle(descriptor, int(self._place[time, subband])), matrix)
        return matrices.visibilities(block, hands, conjugate=self._conjugate)

    def _triangle(self, descriptor: int, place: int, start: int = 0) -> Array:
        row, column = divmod(place, self._per_row)
        values = np.empty(self._entries - start, _STORED)
        offset = row * self._row_bytes + (column * self._entries + start) * _STORED.itemsize
        self._file.fill(descriptor, values, self._data_offset + offset)
        return values

    def _sample_digests(self, descriptor: int, n_antennas: int) -> Array:
        """The last rows of a lower triangle touch every input."""
        start = max(self._entries - _SAMPLED_ROWS * 2 * n_antennas, 0)
        digests = np.zeros(self._place.shape, np.uint32)
        for at, place in np.ndenumerate(self._place):
            if place >= 0:
                digests[at] = matrices.sample_digest(self._triangle(descriptor, int(place), start))
        return digests

    def _list(self, hdus: Any, options: ReadOptions) -> Listing:
        file = self._file
        station = self._station(small_table(file, hdus["SETUP_INSTR"])[0], options)
        seconds = float(hdus[0].header["DT"])
        if not 0 < seconds <= 86400:
            raise file.error(f"its integration time DT is {seconds}. Correct the header.")
        start, numbers = self._index(hdus["XST"], len(station.antenna_names))
        subband, self._place = matrices.by_subband(file.name, numbers.ravel())
        recorded = self._place >= 0
        time = np.where(recorded, start[self._place // self._per_row] + seconds / 2, np.nan)
        with file.descriptor() as descriptor:
            firsts = (self._triangle(descriptor, place) for place in self._place[0].tolist())
            digest = [
                matrices.digest(*parts) for parts in zip(firsts, subband, time.T, strict=True)
            ]
            sample_digest = self._sample_digests(descriptor, len(station.antenna_names))
        pointing, notes = self._pointing(small_table(file, hdus["SETUP_ANABEAM"]), options)
        return Listing(
            name=file.name,
            format="nenufar-xst",
            station=station,
            frequency_hz=subband * _SUBBAND_WIDTH_HZ,
            time_unix_s=time,
            n_samples=seconds * _SUBBAND_WIDTH_HZ,
            double_precision=False,
            digest=np.array(digest),
            sample_digest=sample_digest,
            recorded=recorded,
            subband_number=subband,
            pointing=pointing,
            warnings=notes,
            cross_hands=True,
        )

    def _station(self, setup: Any, options: ReadOptions) -> Station:
        numbers, active = np.ravel(setup["noMR"]).tolist(), np.ravel(setup["noMROn"]).tolist()
        matrices.check_sizes(self._file.name, antennas=len(active))
        every = np.reshape(setup["noPositionETRS"], (len(numbers), 3)).astype(float)
        positions = every[[numbers.index(number) for number in active]]
        first, second = (str(name) for name in np.ravel(setup["spol"]))
        names = tuple(f"MR{number:03d}" for number in active)
        station = Station("NenuFAR", names, np.zeros_like(positions), (first, second))
        return place_on_earth(station, positions, options, self._file.name)

    def _index(self, table: Any, n_antennas: int) -> tuple[Array, Array]:
        """Each row's start time and subbands, read without the correlations between them."""
        file, n_rows = self._file, int(table.header["NAXIS2"])
        fields = table.columns.dtype.newbyteorder(">").fields
        self._per_row = int(np.prod(fields["xstSubband"][0].shape))
        self._entries = n_antennas * (2 * n_antennas + 1)
        self._row_bytes = int(table.header["NAXIS1"])
        matrices.check_sizes(file.name, times=n_rows, subbands=self._per_row)
        data_type, data_offset = fields["DATA"]
        expected_bytes = self._per_row * self._entries * _STORED.itemsize
        if data_type.base != _STORED or data_type.itemsize != expected_bytes:
            raise file.error(
                f"its DATA do not hold {self._per_row} subbands of {n_antennas} mini-arrays, as "
                "its other tables say. Copy it again."
            )
        origin = int(table.fileinfo()["datLoc"])
        self._data_offset = origin + int(data_offset)
        if origin + n_rows * self._row_bytes > file.size:
            raise file.error("is cut off. Copy it again.")
        day = np.empty((n_rows, 1), fields["jd"][0].base)
        numbers = np.empty((n_rows, self._per_row), fields["xstSubband"][0].base)
        with file.descriptor() as descriptor:
            for row in range(n_rows):
                at = origin + row * self._row_bytes
                file.fill(descriptor, day[row], at + fields["jd"][1])
                file.fill(descriptor, numbers[row], at + fields["xstSubband"][1])
        start = (day[:, 0] - UNIX_EPOCH_JD) * 86400
        if not matrices.is_unix_time(start).all() or numbers.min() < 0:
            raise file.error("its times or subband numbers are not valid. Copy it again.")
        return start, numbers.astype(int)

    def _pointing(
        self, beams: Any, options: ReadOptions
    ) -> tuple[Pointing | None, tuple[str, ...]]:
        if options.pointing is not None:
            return Pointing(*options.pointing, _MINI_ARRAY_M, alone=True), ()
        targets = {
            (str(beam["dirType"]).strip().upper(), float(beam["angle1"]), float(beam["angle2"]))
            for beam in beams
        }
        frame, ra, dec = min(targets)
        if len(targets) == 1 and frame in ("J2000", "SUN") and np.isfinite([ra, dec]).all():
            return Pointing(ra, dec, _MINI_ARRAY_M, sun=frame == "SUN", alone=True), ()
        if options.sky is not None:
            return None, ("the mini-arrays track no one direction, so their beam is not modelled.",)
        raise self._file.error(
            "its mini-arrays do not track one J2000 direction or the Sun. Say which source is in "
            "the beam with --pointing RA,DEC, or describe the field with --sky."
        )
