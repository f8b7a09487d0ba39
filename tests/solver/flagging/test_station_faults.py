"""Faults that real stations have, and the right result for each."""

from dataclasses import replace

import numpy as np
import pytest
from solver.toy_station import complex_normal, gain_error, make_toy, rms

import paracal

MODELS = ["auto", "delay", "per-subband"]


def flagged_antennas(solution):
    return set(np.flatnonzero(solution.flag[0, 0].all(axis=0)))


def scale_antenna(covariance, antenna, factor, subbands=slice(None)):
    covariance[subbands, antenna, :] *= factor
    covariance[subbands, :, antenna] *= factor


def assert_right(toy, solution, slot=0):
    assert solution.slots.verdict[slot, 0] == "good", solution.reasons
    assert 0.7 < toy.pull(solution, slot) < 1.3
    assert rms(np.abs(toy.error(solution, slot)) / np.abs(toy.gain)) < 0.1


def assert_no_phase_step(toy, solution):
    reference = solution.slots.reference_antenna[0, 0]
    assert np.all(np.angle(solution.gain[0, 0, :, reference]) == 0)
    expected = toy.gain * np.exp(-1j * np.angle(toy.gain[:, [reference]]))
    common = np.angle(np.nansum(solution.gain[0, 0] * expected.conj(), axis=1))
    assert np.abs(common).max() < 0.2


@pytest.mark.parametrize("model", MODELS)
def test_a_dead_first_antenna_is_not_the_reference(model):
    toy = make_toy(1)
    covariance = toy.covariances()
    scale_antenna(covariance, 0, 0)
    solution = paracal.calibrate(toy.observation(covariance), gain_model=model)
    assert flagged_antennas(solution) == {0}
    assert solution.slots.reference_antenna[0, 0] != 0
    assert_right(toy, solution)
    assert_no_phase_step(toy, solution)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("fault", ["zero", "loud", "nan", "noise"])
def test_the_reference_antenna_bad_in_one_subband(model, fault):
    toy = make_toy(2, n_samples=2**18)
    covariance = toy.covariances()
    reference = paracal.calibrate(toy.observation(covariance)).slots.reference_antenna[0, 0]
    if fault == "noise":
        deaf = replace(toy, gain=toy.gain * (np.arange(32) != reference))
        covariance[5] = deaf.covariances()[5]
    elif fault == "loud":
        covariance[5, reference, reference] *= 1000
    else:
        scale_antenna(covariance, reference, {"zero": 0, "nan": np.nan}[fault], 5)
    solution = paracal.calibrate(toy.observation(covariance), gain_model=model)
    assert solution.flag.sum() == (model == "per-subband")
    assert_right(toy, solution)
    assert_no_phase_step(toy, solution)


@pytest.mark.parametrize("model", MODELS)
def test_faulty_antennas_are_flagged_and_weak_or_noisy_ones_are_not(model):
    toy = make_toy(3)
    zero, loud, deaf, weak, noisy, attenuated, oscillating = 2, 5, 9, 11, 17, 20, 25
    toy.gain[:, deaf] = 0
    toy.gain[:, weak] *= 0.2
    toy.noise[:, noisy] *= 10
    toy.noise[:, oscillating] *= 1e4
    toy.gain[:, attenuated] *= 0.1
    toy.noise[:, attenuated] *= 0.01
    covariance = toy.covariances()
    scale_antenna(covariance, zero, 0)
    scale_antenna(covariance, loud, 30)
    solution = paracal.calibrate(toy.observation(covariance), gain_model=model)
    assert flagged_antennas(solution) == {zero, loud, deaf, oscillating}
    assert solution.flag.sum() == 4 * len(toy.gain)
    assert np.isnan(solution.gain[solution.flag]).all()
    assert solution.antenna_faults[0, 0, deaf] == "no sky signal"
    assert solution.verdict == "good"
    assert 0.8 < toy.pull(solution) < 1.2


def test_a_deaf_antenna_is_found_in_data_as_weak_as_the_papers():
    toy = make_toy(4, antennas=60, subbands=13, listed=2, sky=0.01, n_samples=2**14)
    toy.gain[:, 7] = 0
    toy.gain[:, 8] *= 0.4
    assert flagged_antennas(paracal.calibrate(toy.observation())) == {7}


def test_invalid_entries_are_left_out_and_counted():
    toy = make_toy(5)
    covariance = toy.covariances()
    clean = paracal.calibrate(toy.observation(covariance))
    for subband, first, second, value in [(0, 1, 2, np.nan), (3, 4, 9, np.inf), (7, 0, 8, 1e30)]:
        covariance[subband, first, second] = covariance[subband, second, first] = value
    covariance[8, 3, 6] = -np.inf
    solution = paracal.calibrate(toy.observation(covariance))
    assert solution.summary()["invalid_entries"] == 7
    assert not solution.flag.any()
    assert rms(gain_error(solution.gain, clean.gain) / clean.gain_sigma) < 0.1


@pytest.mark.parametrize("fault", ["empty", "nan", "interferer", "noise"])
@pytest.mark.parametrize("subbands", [[0], [6], [3, 4, 11], [0, 1, 2], [4, 5, 6, 7]])
def test_a_spoilt_subband_is_interpolated(fault, subbands):
    toy = make_toy(6)
    covariance = toy.covariances()
    for subband in subbands:
        horizon = toy.steering(subband, np.array([0.6, -0.8]))
        interferer = 1000 * toy.power.sum() * np.outer(horizon, horizon.conj())
        covariance[subband] = {
            "empty": 0,
            "nan": np.nan,
            "interferer": toy.sample(toy.true_covariance(subband) + interferer),
            "noise": toy.sample(np.diag(toy.noise[subband] + 0j)),
        }[fault]
    solution = paracal.calibrate(toy.observation(covariance))
    assert list(np.flatnonzero(solution.interpolated[0, 0])) == subbands
    assert not solution.flag.any()
    assert_right(toy, solution)


def test_free_gains_give_no_solution_in_a_subband_with_interference():
    toy = make_toy(7)
    covariance = toy.covariances()
    horizon = toy.steering(4, np.array([0.0, 1.0]))
    covariance[4] += 3 * toy.power.sum() * np.outer(horizon, horizon.conj())
    solution = paracal.calibrate(toy.observation(covariance), gain_model="per-subband")
    assert list(np.flatnonzero(solution.flag[0, 0].any(axis=1))) == [4]
    assert_right(toy, solution)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("factor", [1e8, 1e-8, 1e16, 1e-16])
def test_the_scale_of_the_data_does_not_matter(factor, dtype):
    toy = make_toy(8, unlisted=2)
    covariance = toy.covariances().astype(dtype)
    scale_antenna(covariance, 4, 0)
    plain = paracal.calibrate(toy.observation(covariance))
    scaled = paracal.calibrate(toy.observation(covariance * dtype(factor)))
    assert np.array_equal(scaled.flag, plain.flag)
    np.testing.assert_allclose(scaled.gain / np.sqrt(factor), plain.gain, atol=1e-4)
    np.testing.assert_allclose(scaled.noise_power / factor, plain.noise_power, rtol=1e-4)


@pytest.mark.parametrize("model", MODELS)
def test_a_30_db_bandpass_gives_the_same_gains_up_to_scale(model):
    toy = make_toy(9)
    covariance = toy.covariances()
    scale_antenna(covariance, 4, 0)
    amplitude = 10 ** (1.5 * np.sin(np.linspace(0, 3, 12)) ** 8)[:, None]
    plain = paracal.calibrate(toy.observation(covariance), gain_model=model)
    shaped = paracal.calibrate(
        toy.observation(covariance * amplitude[..., None] ** 2), gain_model=model
    )
    assert np.array_equal(shaped.flag, plain.flag)
    assert not shaped.interpolated.any()
    assert shaped.verdict == "good"
    difference = np.abs(gain_error(shaped.gain / amplitude, plain.gain)) / plain.gain_sigma
    assert rms(difference) < (0.6 if model == "auto" else 0.02)


def test_shuffled_subbands_with_gaps_give_the_same_answer():
    toy = make_toy(10, subbands=20).with_delays(np.linspace(-40e-9, 40e-9, 32))
    whole = toy.observation()

    def solve(rows):
        sky = replace(whole.sky, power=whole.sky.power[rows])
        part = whole.covariance[:, :, rows]
        return paracal.calibrate(
            replace(whole, covariance=part, frequency_hz=whole.frequency_hz[rows], sky=sky)
        )

    kept = np.array([0, 1, 2, 3, 7, 8, 9, 15, 16, 17, 19])
    ordered, shuffled = solve(kept), solve(toy.rng.permutation(kept))
    np.testing.assert_allclose(shuffled.gain, ordered.gain, atol=1e-9)
    assert_right(replace(toy, gain=toy.gain[kept]), shuffled)


@pytest.mark.parametrize("model", ["auto", "delay"])
def test_a_200_ns_cable(model):
    cable = 200e-9 * (np.arange(32) == 13)
    toy = make_toy(11, subbands=41, terms=1).with_delays(cable)
    solution = paracal.calibrate(toy.observation(), gain_model=model)
    assert solution.slots.gain_model[0, 0] == "delay"
    np.testing.assert_allclose(solution.delay_s[0, 0], cable, atol=1e-9)
    np.testing.assert_allclose(np.abs(solution.gain[0, 0, :, 13] / toy.gain[:, 13]), 1, atol=0.05)
    assert_right(toy, solution)


def test_a_slot_of_pure_noise_is_poor_and_its_neighbours_are_unharmed():
    toy = make_toy(12)
    first, last, noise = toy.covariances(), toy.covariances(), toy.times(0).covariances()
    solution = paracal.calibrate(toy.observation(np.array([first, noise, last])))
    assert list(solution.slots.verdict[:, 0]) == ["good", "poor", "good"]
    assert solution.verdict == "poor"
    alone = paracal.calibrate(toy.observation(last))
    np.testing.assert_array_equal(solution.gain[2], alone.gain[0])
    assert_right(toy, solution, slot=0)


@pytest.mark.parametrize("cut", [{"min_baseline_m": 60}, {"min_baseline_wavelengths": 100}])
def test_a_cut_that_leaves_too_little_is_refused(cut):
    with pytest.raises(paracal.InputError, match=r"baseline cut of .* leaves only .* Lower"):
        paracal.calibrate(make_toy(13).observation(), **cut)


def test_a_cut_keeps_out_what_is_on_short_baselines():
    toy = make_toy(14)
    lengths = np.linalg.norm(toy.enu[:, None] - toy.enu, axis=-1)
    coupling = 0.05 * complex_normal(toy.rng, 32, 32) * (lengths < 15) * (lengths > 0)
    covariance = toy.covariances() + coupling + coupling.conj().T
    assert_right(toy, paracal.calibrate(toy.observation(covariance), min_baseline_m=15))


def test_the_reference_antenna_stays_the_same_while_it_is_sound():
    toy = make_toy(15).with_delays(np.linspace(-50e-9, 50e-9, 32))
    noisier, dead = toy.covariances(), toy.covariances()
    noisier[:, 0, 0] *= 3
    scale_antenna(dead, 0, 0)
    solution = paracal.calibrate(toy.observation(np.array([toy.covariances(), noisier, dead])))
    assert paracal.calibrate(toy.observation(noisier)).slots.reference_antenna[0, 0] != 0
    assert list(solution.slots.reference_antenna[:, 0] == 0) == [True, True, False]
    assert rms(solution.gain[1] - solution.gain[0]) < 0.1
    np.testing.assert_allclose(solution.delay_s[1], solution.delay_s[0], atol=2e-9)


@pytest.mark.parametrize("strength", [2, 10, 1000])
@pytest.mark.parametrize("subbands", [2, 6])
def test_interference_in_half_the_subbands(subbands, strength):
    toy = make_toy(16, subbands=subbands, band_mhz=(50, 60))
    covariance = toy.covariances()
    hit = np.arange(subbands) < subbands // 2
    for subband in np.flatnonzero(hit):
        horizon = toy.steering(subband, np.array([0.6, 0.8]))
        covariance[subband] += strength * toy.power.sum() * np.outer(horizon, horizon.conj())
    solution = paracal.calibrate(toy.observation(covariance))
    assert np.array_equal(solution.subband_faults[0, 0] != "", hit)
    assert solution.verdict == "good"
    assert toy.pull(solution) < 1.5


@pytest.mark.parametrize("subbands", [1, 12])
def test_swapped_cables_are_flagged(subbands):
    toy = make_toy(17, subbands=subbands)
    order = np.arange(32)
    order[[3, 20]] = 20, 3
    solution = paracal.calibrate(toy.observation(toy.covariances()[:, order][:, :, order]))
    assert flagged_antennas(solution) == {3, 20}
    assert_right(toy, solution)


def test_a_bright_unlisted_source_costs_no_antenna():
    toy = make_toy(18, antennas=64, subbands=1, listed=3, unlisted=1, n_samples=2**20)
    toy.power[1:] = toy.power[0] * np.array([0.1, 0.1, 0.85])
    toy.directional_gain[3] = 1
    solution = paracal.calibrate(toy.observation())
    assert not solution.flag.any()
    assert_right(toy, solution)
