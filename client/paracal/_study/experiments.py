"""The Monte-Carlo experiments of the paper's Section V."""

from dataclasses import dataclass
from itertools import islice

from paracal._study.trials import MONO, Scores, Settings, Trial, pool_skies, run_trials
from paracal_common.arrays import Array

TRUE_TERMS = 3
SAMPLE_EXPONENTS = (10, 12, 14, 17, 20)
PAPER = "the paper's algorithm"
PAPER_CORRECTED = "the same, with its noise correction"
WEAK_SOURCES = "paracal, fitting weak sources"

VARIANTS = {
    f"K = {terms}, ρ × {rho_scale:g}": {
        "gain_model": "polynomial",
        "terms": terms,
        "rho_scale": rho_scale,
        "relaxation": 1,
        "weak_sources": False,
    }
    for terms, rho_scale in [(2, 1), (3, 0.1), (3, 1), (3, 10), (4, 1)]
}
"""The paper's five settings. ρ is in units of the data's curvature."""
TOO_FEW_TERMS, LOW_RHO, CENTRAL, HIGH_RHO, TOO_MANY_TERMS = VARIANTS

_EACH_ALONE: Settings = {"gain_model": "per-subband", "weak_sources": False}
_BY_SAMPLES: dict[str, Settings] = {
    MONO: _EACH_ALONE,
    PAPER: VARIANTS[CENTRAL],
    PAPER_CORRECTED: VARIANTS[CENTRAL] | {"noise_correction": True},
    WEAK_SOURCES: {"gain_model": "polynomial", "terms": TRUE_TERMS},
}


@dataclass(frozen=True)
class Experiments:
    by_wavelength: list[Scores]
    """For each sky, at N = 2¹⁴."""
    by_samples: dict[int, list[Scores]]
    """For each log₂ N, and each sky."""


def run_experiments(
    seed: int, wavelength_trials: int, sample_trials: int, workers: int | None
) -> Experiments:
    """Trial `i` of each experiment has the sky of seed `seed + i`."""
    methods = {MONO: _EACH_ALONE, **VARIANTS}
    trials = [Trial({"seed": seed + i}, methods) for i in range(wavelength_trials)]
    trials += [
        Trial({"seed": seed + i, "n_samples": 2**exponent}, _BY_SAMPLES)
        for exponent in SAMPLE_EXPONENTS
        for i in range(sample_trials)
    ]
    scores = iter(run_trials(trials, workers))
    return Experiments(
        by_wavelength=list(islice(scores, wavelength_trials)),
        by_samples={exponent: list(islice(scores, sample_trials)) for exponent in SAMPLE_EXPONENTS},
    )


def gain_by_wavelength(skies: list[Scores], method: str) -> Array:
    """(subband,): the gain RMSE, in rising frequency."""
    return pool_skies(method, (sky[method].gain_by_subband for sky in skies))
