"""How far the sky model is trusted. The solver asks this, and not whether a sky is listed."""

from dataclasses import dataclass

from paracal_common.model.problem import Sky


@dataclass(frozen=True)
class SkyPolicy:
    exact: bool
    """The calibrators' spectra are right, and only faint points are missing.

    Then noise limits the fit, so the sky is fitted on the whole band, beside gains that the paper's
    polynomial may describe. Otherwise the sky model's own errors do: baselines are weighted by
    them, and a few rows tell all that can be learnt of the sky.
    """
    directional_exponent: float
    """The default power of f/f0 that directional gains follow."""
    sector: float
    """The default half-width of the search around a calibrator, in direction cosines."""
    sector_in_mid_band: bool
    """`sector` holds in mid-band, wherever the reference frequency lies."""


# The paper's shifts reach 0.1. On a real sky, half a degree is a disturbed ionosphere.
PAPER_SKY = SkyPolicy(exact=True, directional_exponent=2.0, sector=0.125, sector_in_mid_band=False)
REAL_SKY = SkyPolicy(exact=False, directional_exponent=0.0, sector=0.01, sector_in_mid_band=True)


def policy_for(sky: Sky) -> SkyPolicy:
    return PAPER_SKY if sky.listed else REAL_SKY
