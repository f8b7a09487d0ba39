"""The settings of a simulation."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from paracal_common import limits
from paracal_common.checked_options import check_options
from paracal_common.errors import InputError


class Scenario(BaseModel):
    """What to simulate. The defaults are the scenario of Brossard et al."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    seed: int = Field(default=0, ge=0, description="Decides the sky, the gains and the samples.")
    n_samples: int = Field(default=2**14, ge=1, le=2**40, description="Samples in a covariance.")
    exact: bool = Field(default=False, description="Give true covariances, not sampled ones.")
    n_antennas: int = Field(default=60, ge=4, le=limits.MAX_ANTENNAS, description="Antennas.")
    layout: Literal["spiral", "disc"] = Field(
        default="spiral", description="Five spiral arms, or a randomly filled disc."
    )
    diameter_m: float = Field(default=195.6, gt=0, description="Diameter of the station.")
    n_subbands: int = Field(default=13, ge=1, le=limits.MAX_SUBBANDS, description="Subbands.")
    low_mhz: float = Field(default=18.0, gt=0, description="Lowest frequency.")
    high_mhz: float = Field(default=42.0, gt=0, description="Highest frequency.")
    reference_mhz: float = Field(default=30.0, gt=0, description="Reference frequency.")
    n_slots: int = Field(default=1, ge=1, le=limits.MAX_TIME_SLOTS, description="Time slots.")
    n_polarisations: int = Field(
        default=1, ge=1, le=limits.MAX_POLARISATIONS, description="Polarisations."
    )
    n_calibrators: int = Field(default=2, ge=1, le=16, description="Listed sources.")
    n_weak_sources: int = Field(default=8, ge=0, le=64, description="Unlisted sources.")
    sky_power: float = Field(
        default=0.01, gt=0, description="Sky over noise power, at the reference frequency."
    )
    spectral_index: float = Field(
        default=-0.7, ge=-8, le=8, description="Listed powers follow f to this power."
    )
    max_shift: float = Field(
        default=0.1, ge=0, le=0.5, description="Largest shift, at the reference frequency."
    )
    terms: int = Field(default=3, ge=1, le=limits.MAX_TERMS, description="True polynomial terms.")
    max_delay_ns: float = Field(default=0.0, ge=0, description="Largest cable delay, either way.")
    bandpass_db: float = Field(
        default=0.0, ge=0, le=100, description="Height of a resonance that all antennas share."
    )
    precision: Literal["single", "double"] = Field(
        default="double", description="Store complex64 or complex128."
    )


_PRESETS: dict[str, dict[str, Any]] = {
    "paper": {},
    "ska-low": {
        "n_samples": 2**18,
        "n_antennas": 256,
        "layout": "disc",
        "diameter_m": 38.0,
        "n_subbands": 384,
        "low_mhz": 50.0,
        "high_mhz": 350.0,
        "reference_mhz": 100.0,
        "n_polarisations": 2,
        "n_calibrators": 4,
        "n_weak_sources": 0,
        # Cancels the directional gains' law, so the sky is 1% of the noise all over the band.
        "spectral_index": -2.0,
        "max_shift": 0.005,
        "precision": "single",
    },
}
LISTED_PRESETS = tuple(_PRESETS)
STATION_PRESETS = ("ska-low-night", "lofar-acc", "lofar-xst")
"""These write a station's own files, and are made by `paracal.simulation.station`."""


def make_scenario(preset: str = "paper", **settings: Any) -> Scenario:
    """Check `settings` and lay them over a preset."""
    if preset not in _PRESETS:
        raise InputError(f"There is no preset {preset!r}. Choose from {', '.join(_PRESETS)}.")
    scenario = check_options(Scenario, _PRESETS[preset] | settings)
    if scenario.n_subbands > 1 and scenario.high_mhz <= scenario.low_mhz:
        raise InputError(
            f"The band cannot run from {scenario.low_mhz:g} to {scenario.high_mhz:g} MHz. "
            "Put the highest frequency above the lowest."
        )
    return scenario
