"""The paper's claims, each judged from the measured figures by a stated rule."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from paracal._study import experiments as names
from paracal._study.convergence import Convergence
from paracal._study.experiments import Experiments, gain_by_wavelength
from paracal._study.trials import FITTED_AFTERWARDS, MONO, over_bound, rmse
from paracal_common.arrays import Array

SETTLED = 0.005
"""A residual this small is about a twentieth of the gains' statistical error at N = 2¹⁴."""
NEAR_BOUND = 1.15
NEAR_BOUND_OTHERS = 1.5
"""Wider, since a sky has but one fitted calibrator and these RMSEs scatter."""
CLEAR_GAIN = 0.95


class Claim(NamedTuple):
    text: str
    measured: str
    held: bool


def _settles_at(*curves: Array) -> float:
    """The first iteration from which all these residuals stay small; infinite if there is none."""
    unsettled = np.flatnonzero(np.max(curves, axis=0) >= SETTLED)
    last = unsettled[-1] + 1 if len(unsettled) else 0
    return float(last + 1) if last < len(curves[0]) else float("inf")


def _counts(counts: list[float]) -> str:
    return ", ".join(
        f"{count:.0f}" if count < np.inf else "not within the plot" for count in counts
    )


def _figures(values: list[float]) -> str:
    return ", ".join(f"{value:.2f}" for value in values)


def convergence_claims(traces: Convergence) -> Iterator[Claim]:
    first, *later = map(_settles_at, traces.local_gain.values())
    yield Claim(
        "A local gain solve takes about 10 iterations at first, then about 5",
        f"{_counts([first])}, then at most {_counts([max(later)])}",
        first <= 10 and max(later) <= 5,
    )
    rounds = {name: _settles_at(traces.primal[name], traces.dual[name]) for name in traces.primal}
    by_rho = [rounds[name] for name in (names.LOW_RHO, names.CENTRAL, names.HIGH_RHO)]
    yield Claim(
        "ADMM takes about 5 rounds with a good ρ (held if at most 10)",
        _counts([min(by_rho)]),
        min(by_rho) <= 10,
    )
    yield Claim(
        "A larger ρ converges faster",
        f"Rounds for ρ × 0.1, 1, 10: {_counts(by_rho)}",
        by_rho == sorted(by_rho, reverse=True) and by_rho[-1] < np.inf,
    )
    by_terms = [rounds[name] for name in (names.TOO_FEW_TERMS, names.CENTRAL, names.TOO_MANY_TERMS)]
    yield Claim(
        "K hardly changes the convergence (held if by at most 2 rounds)",
        f"Rounds for K = 2, 3, 4: {_counts(by_terms)}",
        max(by_terms) - min(by_terms) <= 2,
    )
    steps = max(map(_settles_at, traces.thresholding.values()))
    yield Claim("The source step takes about 5 iterations", _counts([steps]), steps <= 5)
    outer = _settles_at(traces.outer["parameters"])
    yield Claim("The outer loop takes about 10 iterations", _counts([outer]), outer <= 10)


def accuracy_claims(results: Experiments) -> Iterator[Claim]:
    skies = results.by_wavelength
    ratio = over_bound(skies, names.CENTRAL)
    yield Claim(
        "With the true K, gains approach the bound at N = 2^14",
        f"{ratio:.2f} times the bound",
        ratio <= NEAR_BOUND,
    )
    orders = (names.TOO_FEW_TERMS, names.CENTRAL, names.TOO_MANY_TERMS)
    ratios = [rmse(skies, name) / rmse(skies, MONO) for name in orders]
    yield Claim(
        "K = 2, 3 and 4 all beat solving each subband alone",
        f"{_figures(ratios)} of its error",
        max(ratios) <= CLEAR_GAIN,
    )
    yield Claim(
        "The true K gives the least error",
        f"K = 2, 3, 4: {_figures([over_bound(skies, name) for name in orders])} times the bound",
        min(ratios) == ratios[1],
    )
    curves = [gain_by_wavelength(skies, name) for name in orders]
    edges = [float(min(curve[0], curve[-1]) / np.median(curve)) for curve in curves]
    yield Claim(
        "Errors are larger at both edges of the band",
        f"The better edge over the band's median, for K = 2, 3, 4: {_figures(edges)}",
        min(edges) > 1,
    )

    exponents = ", ".join(f"2^{exponent}" for exponent in results.by_samples)
    by_samples = list(results.by_samples.values())
    ratios = [over_bound(each, names.PAPER) for each in by_samples]
    yield Claim(
        "Gains approach the bound at every N, despite unlisted sources",
        f"{_figures(ratios)} times the bound at N = {exponents}",
        max(ratios) <= NEAR_BOUND,
    )
    for kind, label in [
        ("shift", "directions"),
        ("directional_gain", "directional gains"),
        ("noise_power", "noise powers"),
    ]:
        ratios = [over_bound(each, names.PAPER, kind) for each in by_samples]
        yield Claim(f"So do the {label}", _figures(ratios), max(ratios) <= NEAR_BOUND_OTHERS)
    ratios = [
        rmse(each, names.PAPER_CORRECTED, "noise_power") / rmse(each, names.PAPER, "noise_power")
        for each in by_samples
    ]
    yield Claim(
        "The correction removes the unlisted sources' bias from the noise powers",
        f"{_figures(ratios)} of the uncorrected error",
        max(ratios) <= 1 / CLEAR_GAIN and min(ratios) <= CLEAR_GAIN,
    )
    ratios = [rmse(each, names.PAPER) / rmse(each, FITTED_AFTERWARDS) for each in by_samples]
    yield Claim(
        "A joint solve beats fitting the subbands' gains afterwards, at every N",
        f"{_figures(ratios)} of that error",
        max(ratios) <= CLEAR_GAIN,
    )
