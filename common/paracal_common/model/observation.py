"""An observation held in memory."""

from dataclasses import dataclass

from paracal_common.arrays import Array
from paracal_common.model.listing import ListedSky, Site

__all__ = ["ListedSky", "Observation"]


@dataclass(frozen=True)
class Observation:
    """The contents of an observation file."""

    covariance: Array
    """(time, pol, subband, antenna, antenna), complex."""
    frequency_hz: Array
    """(subband,), in any order."""
    antenna_enu_m: Array
    """(antenna, 3): east, north, up."""
    n_samples: float
    sky: ListedSky | None = None
    reference_frequency_hz: float | None = None
    time_unix_s: Array | None = None
    """(time, subband). With `site`, lets the sky come from the catalogue."""
    site: Site | None = None
    antenna_names: tuple[str, ...] | None = None
    element: str | None = None
    """`lba`, `hba`, `skala4`, `dipole` or `tile`. With times and a site but no listed sky, the
    default is `dipole`."""
    rotation_deg: float | None = None
    """How far the antennas are turned clockwise, as for `--rotation`."""
