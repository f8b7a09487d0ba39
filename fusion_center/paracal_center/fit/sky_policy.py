"""How far the sky model is trusted. This is the only place that asks whether a sky is listed."""

from dataclasses import dataclass

from paracal_common.model.problem import Sky


@dataclass(frozen=True)
class SkyPolicy:
    exact_spectra: bool
    """The calibrators' spectra are right. No slopes are fitted, and the band's shape then belongs
    to the gains, which the paper's polynomial may describe."""
    complete: bool
    """Only faint points are missing from it, and no diffuse emission. Every baseline can be used,
    every calibrator's shift fitted, and a fit that explains the data is the right one."""
    first_is_reference: bool
    """If not, the reference is the calibrator that appears brightest."""
    start_in_phase: bool
    """Try equal gains first, as the paper does."""
    directional_exponent: float
    """The default power of f/f0 that directional gains follow."""
    sector: float
    """The default half-width of the search around a calibrator, in direction cosines."""
    sector_in_mid_band: bool
    """`sector` holds in mid-band, wherever the reference frequency lies."""


PAPER_SKY = SkyPolicy(
    exact_spectra=True,
    complete=True,
    first_is_reference=True,
    start_in_phase=True,
    directional_exponent=2.0,
    sector=0.125,  # The paper's shifts reach 0.1.
    sector_in_mid_band=False,
)

REAL_SKY = SkyPolicy(
    exact_spectra=False,
    complete=False,
    first_is_reference=False,
    start_in_phase=False,
    directional_exponent=0.0,
    sector=0.01,  # Half a degree, which is a disturbed ionosphere.
    sector_in_mid_band=True,
)


def policy_for(sky: Sky) -> SkyPolicy:
    return PAPER_SKY if sky.listed else REAL_SKY
