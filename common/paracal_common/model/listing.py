"""What an input holds, described without its covariances."""

import hashlib
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from paracal_common.arrays import Array

EXCHANGE_CLEAR = 0.2
"""Exchange evidence past this is five times what noise alone gives at a Dutch station."""
EXCHANGE_CERTAIN = 0.7
"""One reading has twice the power of the other."""


class Site(NamedTuple):
    """Geodetic position of a station (WGS84)."""

    latitude_deg: float
    longitude_deg: float
    height_m: float


@dataclass(frozen=True)
class Origin:
    """What a table must repeat of a Measurement Set, UVFITS or UVH5 file to apply to that file."""

    format: str
    telescope: str
    conjugated: bool
    """The stored visibilities are the conjugates of paracal's, so the file's gains are too."""
    antenna_names: tuple[str, ...]
    """The file's whole antenna table, with antennas that have no data."""
    antenna_numbers: Array
    """(listed antenna,): what the file's rows call them."""
    antenna_earth_m: Array
    """(listed antenna, 3): geocentric, as the file states them."""
    antenna_index: Array
    """(antenna,): for each of the station's antennas, its place in that table."""
    frequency_hz: Array
    """(channel,), before averaging."""
    channel_width_hz: Array
    time_unix_s: Array
    """(integration,): the middle of each, before averaging."""
    integration_s: float
    x_azimuth_deg: float | None = None
    """Where the file says that its X dipoles point."""
    correlation_orders: tuple[str, ...] = ()
    """Each order in which rows hold their correlations, such as "XX,YY,XY,YX"; empty if unknown."""


@dataclass(frozen=True)
class Station:
    """The antennas behind a covariance's rows, and what an export must know of them."""

    name: str
    antenna_names: tuple[str, ...]
    antenna_enu_m: Array
    """(antenna, 3): east, north, up."""
    polarisations: tuple[str, ...]
    site: Site | None = None
    antenna_set: str | None = None
    rcu_mode: int | None = None
    rcu: Array | None = None
    """(pol, antenna): the LOFAR receiver unit that recorded each input."""
    flagged: Array | None = None
    """(antenna,) bool: marked as bad by the antenna table or the file."""
    clock_mhz: int | None = None
    """A LOFAR1 station's sampling clock."""
    element: str | None = None
    """`lba`, `hba` (one element of a tile), `skala4` or `dipole`. None for tiles, mini-arrays,
    dishes and anything else that does not see the whole sky."""
    dipole_azimuth_deg: tuple[float, ...] = ()
    """For each polarisation, where its positive arm points, clockwise from north. Empty if
    unknown."""
    origin: Origin | None = None


@dataclass(frozen=True)
class ListedSky:
    """Calibrators at fixed directions, with known powers. The first is the reference."""

    name: tuple[str, ...]
    direction_lm: Array
    """(source, 2)."""
    power: Array
    """(subband, source): power at each antenna, before gains."""


@dataclass(frozen=True)
class Pointing:
    """Where the analogue beam of each tile or mini-array points."""

    ra_deg: float
    dec_deg: float
    aperture_m: float
    """Width of a tile, which sets the width of its beam."""
    sun: bool = False
    """The beam follows the Sun; `ra_deg` and `dec_deg` mean nothing."""
    alone: bool = False
    """The beam is so narrow that only the tracked source can calibrate."""


@dataclass(frozen=True)
class Listing:
    """One input file, as an agent describes it to the center."""

    name: str
    format: str
    station: Station
    frequency_hz: Array
    """(subband,), in the file's order."""
    time_unix_s: Array
    """(time, subband): the middle of each integration; NaN if the file has no times."""
    n_samples: float
    double_precision: bool
    """Whether the covariances are stored as complex128."""
    digest: Array
    """(subband,) int64: hash of a sample of each subband's data; zero if the sample is blank."""
    recorded: Array | None = None
    """(time, subband) bool, where some subbands have fewer samples than others."""
    subband_number: Array | None = None
    """(subband,): the telescope's own numbers."""
    passband_hz: Array | None = None
    """(2,): lowest and highest frequency that the receiver passes."""
    reference_frequency_hz: float | None = None
    sky: ListedSky | None = None
    sky_model: str | None = None
    """Text of a `--sky` file that the agent read from its folder. One listing's is enough."""
    pointing: Pointing | None = None
    exchange_evidence: float | None = None
    """Sparse LOFAR sets: log power ratio, positive if outer antennas have X and Y exchanged."""
    warnings: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    """Findings that make the verdict poor."""
    stamp: str = ""
    """Equal at two agents only if they read the very same file, as on a shared volume."""
    cross_hands: bool = False
    """Whether one polarisation's correlations with the other can be read."""
    sample_digest: Array | None = None
    """(time, subband) uint32: hash of a few rows of every matrix; zero where none is recorded.
    None in listings that earlier releases stored."""
    unfinished: bool = False
    """The file is still being written. Only `name` means anything."""

    @property
    def fingerprint(self) -> str:
        """Equal for copies of one file, whatever their names and wherever they lie."""
        parts = (self.digest, self.frequency_hz, self.time_unix_s, self.station.antenna_enu_m)
        hashed = hashlib.blake2b(digest_size=16)
        for part in parts:
            hashed.update(part.tobytes())
        return hashed.hexdigest()

    def n_recorded(self, subband: int) -> int:
        """The number of times up to a subband's last sample."""
        if self.recorded is None:
            return len(self.time_unix_s)
        return len(np.trim_zeros(self.recorded[:, subband], "b"))

    def history(self, subband: int, n_times: int | None = None) -> int:
        """Hash of a subband's first samples, by default all. It stays the same as a file grows."""
        if self.sample_digest is None:
            return 0
        hashed = hashlib.blake2b(self.sample_digest[:n_times, subband].tobytes(), digest_size=7)
        hashed.update(self.frequency_hz[subband].tobytes())
        return int.from_bytes(hashed.digest()) + 1


@dataclass(frozen=True)
class Record:
    """Where one subband of one time slot is stored."""

    file: str
    time: int
    subband: int
    digest: int = 0
    """The subband's `history` when the job listed it; zero to skip the check."""
    n_times: int = 0
    """How many times that history covers."""


@dataclass(frozen=True)
class Visibilities:
    """One pair of hands of some subbands, at one time."""

    matrix: Array
    """(subband, antenna, antenna); new, writable and C-ordered. Entry [i, j] is <x_i y_j*>, where
    x is the first hand and y the second, so it is Hermitian for parallel hands."""
    weight: Array | None
    """The same shape, real: the share of the listing's `n_samples` behind each entry, and zero
    where an entry is flagged or absent. None if every entry has them all, apart from the diagonal
    of an input without autocorrelations."""
    autocorrelations: Array | None
    """(subband, antenna), real powers. None for cross-hands, or if the input has none. Zero, with
    no weight on the diagonal, where a single one is flagged."""


class Reader(Protocol):
    """An input of any format. Making one loads no covariance; `read` is thread-safe."""

    @property
    def listing(self) -> Listing: ...

    def read(self, time: int, hands: tuple[int, int], subbands: Array) -> Visibilities:
        """`hands` index the station's polarisations, and may differ only with `cross_hands`."""
        ...
