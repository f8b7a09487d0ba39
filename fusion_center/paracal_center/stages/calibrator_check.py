"""Whether the calibrators of an exact sky appear as they are listed."""

from dataclasses import dataclass

import numpy as np

from paracal_center.fit.algorithm import Fit
from paracal_center.fit.band import Band
from paracal_center.fit.outliers import CHANCE_SIGMA
from paracal_common.model.signal_model import GAIN

# A calibrator that has under this share of its listed power is not the one that was listed...
_MISSING_SHARE = 0.15
# ...unless it is plainly seen, at this share or more, in a fit that leaves little unexplained.
_FAINTEST_SHARE = 0.02
_LITTLE_LEFT = 0.9
# Where sky errors dominate the residual, they can fake a source of this significance.
_FAKED_SIGMA = 30.0


@dataclass(frozen=True)
class Sightings:
    missing: dict[int, float]
    """Calibrators that should be seen and are not, with their share of the listed power."""
    confirming: tuple[int, ...]
    """Calibrators other than the reference that appear as they should."""


def sightings(band: Band, fit: Fit) -> Sightings:
    count, estimate = band.nominal.n_calibrators, fit.estimate
    share, sigma = estimate.sources.parameters[:count, GAIN], fit.power_sigma[:count]
    significance, others = share / sigma, np.arange(count) != estimate.sources.reference
    seen = (share > _MISSING_SHARE) & (significance > CHANCE_SIGMA)
    # A calibrator far brighter than listed has caught an interferer, and lost the reference.
    largest = float(np.max(share, where=seen, initial=1.0))
    due = np.where(others, 2 * CHANCE_SIGMA * sigma < 1, largest > 1)
    share = share / largest
    seen &= share > _MISSING_SHARE
    plain = significance > (_FAKED_SIGMA if estimate.sky_errors_dominate else 2 * CHANCE_SIGMA)
    seen |= plain & (share > _FAINTEST_SHARE) & (estimate.explained > _LITTLE_LEFT)
    return Sightings(
        {int(index): float(share[index]) for index in np.flatnonzero(due & ~seen)},
        tuple(int(index) for index in np.flatnonzero(others & seen)),
    )
