"""`good` must mean right, and weak but sound data must be `good`."""

from dataclasses import replace

import numpy as np
import pytest
from solver.toy_station import complex_normal, make_toy

import paracal


def reasons(solution):
    assert solution.verdict == "poor"
    return " ".join(solution.reasons)


@pytest.mark.parametrize("model", ["auto", "polynomial", "delay", "per-subband"])
@pytest.mark.parametrize(("antennas", "subbands"), [(8, 1), (20, 6), (40, 13), (16, 60)])
def test_pure_noise_is_poor_and_holds_no_sources(model, antennas, subbands):
    toy = make_toy(subbands, antennas=antennas, subbands=subbands).times(0)
    solution = paracal.calibrate(toy.observation(), gain_model=model)
    assert "noise" in reasons(solution)
    assert solution.sources.listed.all()


def test_no_data_at_all_is_poor():
    toy = make_toy(1)
    solution = paracal.calibrate(toy.observation(0 * toy.covariances()))
    assert "No subband holds usable data" in reasons(solution)
    assert solution.flag.all()


@pytest.mark.parametrize("seed", range(3))
def test_weak_but_sound_data_are_good(seed):
    toy = make_toy(seed, antennas=60, subbands=13, listed=2, sky=0.01, n_samples=2**11)
    solution = paracal.calibrate(toy.observation())
    assert solution.verdict == "good"
    assert not solution.flag.any()
    assert toy.pull(solution) < 1.3


@pytest.mark.parametrize("listed", [2, 4])
def test_the_wrong_phase_sign_is_named(listed):
    toy = make_toy(2, listed=listed)
    observation = toy.observation(toy.covariances().conj())
    assert "with --conjugate" in reasons(paracal.calibrate(observation))
    assert toy.pull(paracal.calibrate(observation, conjugate=True)) < 1.3


@pytest.mark.parametrize("seed", range(3))
def test_the_wrong_antenna_positions_are_poor(seed):
    toy = make_toy(seed)
    observation = replace(toy.observation(), antenna_enu_m=make_toy(seed + 10).enu)
    assert reasons(paracal.calibrate(observation))


def test_a_calibrator_outside_its_sector_is_poor_until_the_sector_is_widened():
    toy = make_toy(3, radius_m=90)
    toy.shift[1] = 0.09, -0.07
    observation = toy.observation()
    assert "--sector" in reasons(paracal.calibrate(observation, sector=0.025))
    assert paracal.calibrate(observation, sector=0.1).verdict == "good"


def test_a_gain_model_that_does_not_fit_is_poor():
    toy = make_toy(4, subbands=24).with_delays(np.linspace(-60e-9, 60e-9, 32))
    solution = paracal.calibrate(toy.observation(), gain_model="polynomial", terms=2)
    assert "--gain-model auto" in reasons(solution)


def test_a_fit_that_is_cut_short_is_poor():
    solution = paracal.calibrate(
        make_toy(5).observation(), max_iterations=1, tolerance=1e-9, rho_scale=100
    )
    assert "did not converge" in reasons(solution)
    assert not solution.summary()["converged"]


@pytest.mark.parametrize("subbands", [5, 24])
@pytest.mark.parametrize("sky", [0.05, 0.5])
def test_rough_gains_fall_back_to_per_subband(subbands, sky):
    toy = make_toy(6, subbands=subbands, sky=sky, n_samples=2**18)
    toy = toy.times(np.exp(0.3 * complex_normal(toy.rng, subbands, 32)))
    solution = paracal.calibrate(toy.observation())
    assert solution.slots.gain_model[0, 0] == "per-subband"
    assert "per-subband" in " ".join(solution.slots.notes[0, 0])
    assert solution.verdict == "good"
    assert toy.pull(solution) < 1.3


def test_one_erratic_antenna_is_flagged_rather_than_smoothed():
    toy = make_toy(7, subbands=24)
    toy.gain[:, 6] *= np.exp(2j * np.pi * toy.rng.random(24))
    solution = paracal.calibrate(toy.observation())
    assert list(np.flatnonzero(solution.flag[0, 0].any(axis=0))) == [6]
    assert solution.verdict == "good"
