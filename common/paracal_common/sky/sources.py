"""Calibrators on the celestial sphere, before a time and a site place them."""

from paracal_common.arrays import Array
from paracal_common.bundles import bundle


@bundle
class Calibrator:
    """One or more points that share a shift and a directional gain."""

    name: str
    j2000: Array
    """(component, 3): unit vectors."""
    flux_jy: Array
    """(subband, component)."""
    sun: bool = False
    """The Sun moves, so `j2000` means nothing, and it may flare."""
