"""A quick, seeded part of benchmarks/accuracy.py: errors against the bound and the error bars."""

import numpy as np
import pytest

from paracal._study.trials import MULTI_BOUND, Trial, over_bound, over_sigma, run_trial
from paracal.simulation.errors import rms

SOLVE = {"paracal": {"gain_model": "polynomial", "terms": 3}}
SKIES = 10
LONG = (14, 17, 20)


@pytest.fixture(scope="module")
def skies():
    return {
        exponent: [
            run_trial(Trial({"seed": 100 * exponent + i, "n_samples": 2**exponent}, SOLVE))
            for i in range(SKIES)
        ]
        for exponent in (10, *LONG)
    }


@pytest.mark.parametrize(("exponent", "most"), [(10, 1.15), (14, 1.05), (17, 1.05), (20, 1.05)])
def test_gains_reach_the_bound(skies, exponent, most):
    assert all(sky["paracal"].good and not sky["paracal"].flagged for sky in skies[exponent])
    assert 0.9 < over_bound(skies[exponent], "paracal") <= most


@pytest.mark.parametrize("exponent", LONG)
def test_noise_powers_reach_the_bound(skies, exponent):
    assert 0.9 < over_bound(skies[exponent], "paracal", "noise_power") <= 1.25


@pytest.mark.parametrize("exponent", [10, *LONG])
def test_error_bars_of_gains_and_noise_are_true(skies, exponent):
    assert 0.9 <= over_sigma(skies[exponent], "paracal", "gain") <= 1.1
    assert 0.8 <= over_sigma(skies[exponent], "paracal", "noise_power") <= 1.25


@pytest.mark.parametrize("kind", ["shift", "directional_gain"])
def test_the_calibrator_reaches_the_bound_with_true_error_bars(skies, kind):
    """A sky has one fitted calibrator, so every N is needed to make a sample."""
    pooled = [sky for exponent in LONG for sky in skies[exponent]]
    ratios = [sky["paracal"].rmse[kind] / sky[MULTI_BOUND].rmse[kind] for sky in pooled]
    assert rms(np.array(ratios)) <= 1.25
    assert 0.8 <= over_sigma(pooled, "paracal", kind) <= 1.25
