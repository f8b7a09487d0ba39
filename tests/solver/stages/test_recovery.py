"""What comes back from covariances whose truth is known."""

import numpy as np
import pytest
from solver.toy_station import make_toy, rms

import paracal
from paracal.simulation import simulate


def assert_exact(toy, solution):
    assert solution.verdict == "good"
    listed = slice(toy.listed)
    assert np.abs(toy.error(solution)).max() < 1e-5
    np.testing.assert_allclose(solution.sources.shift_lm[0, 0], toy.shift[listed], atol=1e-5)
    np.testing.assert_allclose(
        solution.sources.directional_gain[0, 0], toy.directional_gain[listed], atol=1e-5
    )
    np.testing.assert_allclose(solution.noise_power[0, 0], toy.noise, atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"gain_model": "polynomial", "terms": 3, "tolerance": 1e-10},
        {"gain_model": "polynomial", "terms": 3, "noise_correction": True},
        {"gain_model": "per-subband"},
        {"gain_model": "delay"},
        {"min_baseline_m": 30},
        {"terms": 3, "relaxation": 1, "rho_scale": 0.5, "local_iterations": 3},
    ],
    ids=str,
)
def test_exact_covariances_give_back_the_truth(options):
    toy = make_toy(1, terms=3, spread=0.25, max_shift=0.1, radius_m=90, height_m=0.2)
    assert_exact(toy, paracal.calibrate(toy.observation(toy.covariances(exact=True)), **options))


@pytest.mark.parametrize("seed", [0, 4])
def test_calibrators_are_found_in_sectors_that_are_hundreds_of_beams_wide(seed):
    wide = {"n_antennas": 30, "layout": "disc", "diameter_m": 4000, "n_subbands": 7}
    made = simulate(seed=seed, n_samples=2**17, n_weak_sources=0, **wide)
    solution = paracal.calibrate(made.observation, weak_sources=False)
    assert solution.verdict == "good"
    np.testing.assert_allclose(solution.sources.shift_lm[0, 0], made.truth.shift_lm, atol=1e-4)


@pytest.mark.parametrize("unit", [1e-25, 1, 1e25])
def test_a_silent_sample_costs_only_itself_in_any_unit(unit):
    toy = make_toy(antennas=20, subbands=10)
    voltage = np.ones((10, 20))
    voltage[4, 4] = 1e-12 if unit >= 1 else 0
    covariance = toy.covariances() * (unit * voltage[:, :, None] * voltage[:, None, :])
    solution = paracal.calibrate(toy.observation(covariance.astype("c8")), gain_model="per-subband")
    assert solution.verdict == "good"
    assert np.argwhere(solution.flag[0, 0]).tolist() == [[4, 4]]
    assert np.isfinite(solution.noise_power_sigma[~solution.flag]).all()


def test_exact_covariances_with_delays_and_a_bandpass():
    toy = make_toy(2, subbands=48, terms=1)
    toy = toy.with_delays(toy.rng.uniform(-500e-9, 500e-9, 32)).with_bandpass(10)
    assert_exact(toy, paracal.calibrate(toy.observation(toy.covariances(exact=True))))


def test_the_directional_gains_law_is_an_option():
    toy = make_toy(3)
    observation = toy.observation(toy.covariances(exact=True))
    relative = toy.frequency_hz / toy.reference_hz
    observation.sky.power[:] *= relative[:, None] ** 3
    assert_exact(
        toy, paracal.calibrate(observation, directional_exponent=-1, gain_model="polynomial")
    )


@pytest.mark.parametrize("seed", range(6))
def test_random_phases_and_large_shifts_with_the_second_calibrator_brighter(seed):
    toy = make_toy(seed, listed=2, max_shift=0.1, radius_m=90, subbands=8)
    toy.power[1], toy.directional_gain[1] = toy.power[0], 1.3
    toy = toy.with_delays(toy.rng.uniform(-60e-9, 60e-9, 32))
    solution = paracal.calibrate(toy.observation())
    assert solution.verdict == "good"
    assert toy.pull(solution) < 1.3


def test_delays_to_500_ns_and_their_error_bars():
    pulls = []
    for seed in range(6):
        toy = make_toy(seed, subbands=64, terms=1, n_samples=2**14)
        delay_s = toy.rng.uniform(-500e-9, 500e-9, 32)
        solution = paracal.calibrate(toy.with_delays(delay_s).observation())
        reference = solution.slots.reference_antenna[0, 0]
        error = solution.delay_s[0, 0] - (delay_s - delay_s[reference])
        assert np.abs(error).max() < 1e-9
        assert not any("ambiguous" in note for note in solution.slots.notes[0, 0])
        # The reference antenna's own error is common to all, and is half of each variance.
        pulls.append(np.std(error) / np.median(solution.delay_sigma_s) * np.sqrt(2))
    assert 0.8 < rms(np.array(pulls)) < 1.25


def test_delays_that_the_sampling_cannot_tell_apart_are_called_ambiguous():
    toy = make_toy(4, subbands=11, terms=1)
    toy = toy.with_delays(toy.rng.uniform(-300e-9, 300e-9, 32))
    solution = paracal.calibrate(toy.observation())
    assert any("differ by 250 ns" in note for note in solution.slots.notes[0, 0])
    assert toy.pull(solution) < 1.3


@pytest.mark.parametrize("subbands", [1, 2])
@pytest.mark.parametrize("model", ["polynomial", "delay"])
def test_fewer_subbands_than_terms(model, subbands):
    toy = make_toy(5, subbands=subbands)
    solution = paracal.calibrate(toy.observation(), gain_model=model, terms=4)
    assert solution.slots.terms[0, 0] == subbands
    assert solution.verdict == "good"
    assert toy.pull(solution) < 1.4


@pytest.mark.parametrize("subbands", [12, 64])
def test_unlisted_sources_are_found_and_improve_the_gains(subbands):
    toy = make_toy(6, subbands=subbands, unlisted=3, max_shift=0.05, radius_m=60, n_samples=2**20)
    observation = toy.observation()
    fitted, ignored = (paracal.calibrate(observation, weak_sources=on) for on in (True, False))
    assert ignored.sources.listed.all()
    found = fitted.sources.direction_lm[0, 0, ~fitted.sources.listed]
    assert len(found) == 3
    assert np.linalg.norm(found[:, None] - toy.direction[3:], axis=-1).min(axis=0).max() < 0.01
    assert rms(toy.error(fitted)) < 0.7 * rms(toy.error(ignored))
    assert 0.85 < toy.pull(fitted) < 1.15
    # The sources that were left in the residual widen the error bars.
    assert ignored.slots.error_inflation[0, 0] > 1.5
    assert toy.pull(ignored) < 1.5


def test_the_cap_on_weak_sources_is_kept_and_named():
    toy = make_toy(7, unlisted=4, n_samples=2**20)
    solution = paracal.calibrate(toy.observation(), max_weak_sources=2)
    assert np.sum(~solution.sources.listed) == 2
    assert any("cap of 2" in note for note in solution.slots.notes[0, 0])


def test_the_noise_correction_lowers_the_bias_of_an_unlisted_source():
    toy = make_toy(8, antennas=48, unlisted=1, sky=0.3, radius_m=90)
    observation = toy.observation(toy.covariances(exact=True))

    def bias(correct):
        solution = paracal.calibrate(observation, weak_sources=False, noise_correction=correct)
        return np.mean(solution.noise_power[0, 0] - toy.noise)

    # The source's sidelobes are exponentially distributed, so their median is ln 2 of their mean.
    assert bias(False) == pytest.approx(toy.power[3] * toy.directional_gain[3], rel=0.2)
    assert bias(True) / bias(False) == pytest.approx(np.log(2), abs=0.1)


def test_every_residual_of_the_paper_is_recorded_and_falls():
    solution = paracal.calibrate(make_toy(9).observation(), tolerance=1e-5, local_iterations=3)
    residuals = solution.slots.residuals[0, 0]
    names = {"local_gain", "primal", "dual", "thresholding"}
    assert set(residuals) == names | {"gain", "sources", "noise", "parameters"}
    assert residuals["local_gain"][:, 2].max() == 3
    for name in ("primal", "parameters"):
        assert residuals[name][-1, 3] < 0.05 * residuals[name][:, 3].max()


def test_streaming_under_a_memory_limit_gives_the_same_answer():
    toy = make_toy(10, antennas=64, subbands=96, sky=0.3)
    covariance = toy.covariances().astype(np.complex64)
    covariance[:, 3, :] = covariance[:, :, 3] = 0
    covariance[50, 7, 9] = np.nan
    observation = toy.observation(covariance)
    held = paracal.calibrate(observation, threads=1)
    for limit in ("1MB", "10MB"):
        streamed = paracal.calibrate(observation, memory_limit=limit, threads=2)
        np.testing.assert_allclose(streamed.gain, held.gain, atol=1e-4)
