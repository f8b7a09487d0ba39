"""What an input holds, described without its covariances."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from paracal_common.arrays import Array


class Site(NamedTuple):
    """Geodetic position of a station (WGS84)."""

    latitude_deg: float
    longitude_deg: float
    height_m: float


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


@dataclass(frozen=True)
class Record:
    """Where one subband of one time slot is stored."""

    file: str
    time: int
    subband: int


class Reader(Protocol):
    """An input of any format. Making one loads no covariance; `read` is thread-safe."""

    @property
    def listing(self) -> Listing: ...

    def read(self, time: int, polarisation: int, subbands: Array) -> Array:
        """Return a new, writable, C-ordered (subband, antenna, antenna) array of covariances."""
        ...
