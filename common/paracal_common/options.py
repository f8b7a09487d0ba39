"""Every setting of a calibration: checked once at the edge, and recorded in the solution."""

from typing import Literal

from pydantic import Field

from paracal_common.limits import MAX_NAME_LENGTH, MAX_TERMS
from paracal_common.read_options import Frozen, ReadOptions

GainModelName = Literal["auto", "polynomial", "delay", "per-subband"]


class SolveOptions(Frozen):
    """How to solve."""

    sky_map: str | None = Field(
        default=None,
        max_length=MAX_NAME_LENGTH,
        description="The diffuse sky: builtin, none, or a HEALPix FITS map that every agent holds. "
        "Default: builtin, except with --sky, a listed sky, tiles or dishes.",
        json_schema_extra={"metavar": "builtin|none|FILE"},
    )
    gain_model: GainModelName = Field(default="auto", description="How gains vary over the band.")
    terms: int | None = Field(
        default=None, ge=1, le=MAX_TERMS, description="Polynomial terms. Default: from the data."
    )
    sector: float | None = Field(
        default=None,
        ge=0,
        le=0.5,
        description="Half-width of the search around each calibrator, in direction cosines at "
        "the reference frequency; 0 fixes the directions. Default: 0.125 for a listed sky, "
        "else 0.01 in mid-band.",
    )
    directional_exponent: float | None = Field(
        default=None,
        ge=-8,
        le=8,
        description="Directional gains follow (f/f0) to this power. Default: 2 for a listed "
        "sky, else 0.",
    )
    min_baseline_wavelengths: float | None = Field(
        default=None, ge=0, description="Leave out baselines shorter than this many wavelengths."
    )
    min_baseline_m: float | None = Field(
        default=None, ge=0, description="Leave out baselines shorter than this many metres."
    )
    weak_sources: bool = Field(
        default=True, description="Find and fit unlisted sources. Off is the paper's behaviour."
    )
    max_weak_sources: int | None = Field(
        default=None,
        ge=0,
        le=64,
        description="Most unlisted sources to fit. Default: 32, or 12 on more than 32 subbands.",
    )
    noise_correction: bool = Field(
        default=False, description="Apply the paper's bias correction to the noise powers."
    )
    rho_scale: float = Field(
        default=1.0, ge=1e-2, le=1e2, description="ADMM penalty, over the data's curvature."
    )
    relaxation: float = Field(
        default=2.0, ge=1, le=2, description="ADMM over-relaxation; 1 is the paper's plain ADMM."
    )
    local_iterations: int = Field(
        default=1, ge=1, le=100, description="Local gain updates in each ADMM round."
    )
    tolerance: float | None = Field(
        default=None,
        gt=0,
        lt=1,
        description="Stop at this relative change of the parameters. Default: when the change "
        "is a small part of the statistical error.",
    )
    max_phase_error: float | None = Field(
        default=None,
        gt=0,
        description="Call a solution poor if its typical phase error is over this, in degrees. "
        "Default: 24, where gains are no better than a guess.",
    )
    combine: bool = Field(
        default=False,
        description="Also solve for one set of gains from all time slots. The verdict is then "
        "theirs.",
    )
    max_iterations: int = Field(
        default=200, ge=1, le=10_000, description="Most outer iterations of one fit."
    )


class Options(SolveOptions, ReadOptions):
    """All settings of a calibration."""
