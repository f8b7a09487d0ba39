import json
from dataclasses import fields
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from paracal.bounds import bound
from paracal.cli import main
from paracal.simulation import Truth, measure_errors, read_truth, simulate
from paracal.simulation.wishart import sample_covariance
from paracal_common.errors import InputError


def run(*arguments):
    with pytest.raises(SystemExit) as stopped:
        main([str(argument) for argument in arguments])
    return stopped.value.code


def test_exact_covariance_follows_the_documented_model():
    observation, truth = simulate(exact=True, n_polarisations=2, max_delay_ns=30, bandpass_db=10)
    x, subband, i, j = 1, 2, 7, 31
    f = observation.frequency_hz[subband]
    expected = 0
    for q in range(10):
        east, north = truth.direction_lm[q] + truth.shift_lm[q] * (30e6 / f) ** 2
        toward = [east, north, (1 - east**2 - north**2) ** 0.5]
        path = (observation.antenna_enu_m[i] - observation.antenna_enu_m[j]) @ toward
        power = truth.power[subband, q] * truth.directional_gain[q] * (f / 30e6) ** 2
        expected += power * np.exp(2j * np.pi * f * path / 299_792_458)
    expected *= truth.gain[x, subband, i] * truth.gain[x, subband, j].conj()
    assert observation.covariance[0, x, subband, i, j] == pytest.approx(expected, rel=1e-10)


def test_the_default_is_the_papers_scenario():
    observation, truth = simulate()
    assert observation.covariance.shape == (1, 1, 13, 60, 60)
    np.testing.assert_allclose(observation.frequency_hz, np.arange(18e6, 43e6, 2e6))
    arm = observation.antenna_enu_m[::5] @ [1, 1j, 0]
    np.testing.assert_allclose(abs(arm), np.geomspace(23.4, 97.8, 12))
    np.testing.assert_allclose(np.angle(arm[1:] / arm[:-1], deg=True), 8.735)
    assert truth.power[6].sum() == pytest.approx(0.01)
    assert truth.power[6, 0] / truth.power[6, -1] == pytest.approx(11000 / 171)
    assert len(observation.sky.name) == 2
    assert truth.directional_gain[0] == 1
    assert not truth.shift_lm[0].any()


@pytest.mark.parametrize("terms", [1, 2, 4])
def test_gains_have_the_asked_order(terms):
    truth = simulate(terms=terms, exact=True).truth
    basis = np.vander(30e6 / truth.frequency_hz, terms)
    assert np.linalg.matrix_rank(truth.gain[0], tol=1e-9) == terms
    assert np.linalg.matrix_rank(np.hstack([basis, truth.gain[0]]), tol=1e-9) == terms


@pytest.mark.parametrize("n_samples", [1, 2, 3, 2**30])
def test_samples_have_the_wishart_moments_and_rank(n_samples):
    rng = np.random.default_rng(n_samples)
    root = rng.normal(size=(3, 3)) + 1j * rng.normal(size=(3, 3))
    true = root @ root.conj().T + np.eye(3)
    samples = np.array([sample_covariance(true, n_samples, rng) for _ in range(4000)])
    power = np.diag(true).real
    scatter = (samples - true) * np.sqrt(n_samples / np.outer(power, power))
    np.testing.assert_allclose(scatter.mean(axis=0), 0, atol=0.06)
    np.testing.assert_allclose((abs(scatter) ** 2).mean(axis=0), 1, atol=0.15)
    np.testing.assert_allclose(
        (scatter**2).mean(axis=0), true**2 / np.outer(power, power), atol=0.15
    )
    assert np.linalg.matrix_rank(samples[0], tol=1e-9) == min(n_samples, 3)


def test_a_seed_fixes_everything_and_slots_differ_only_by_their_samples():
    first, again = (simulate(seed=5, n_slots=2) for _ in range(2))
    np.testing.assert_array_equal(first.observation.covariance, again.observation.covariance)
    assert not np.allclose(*first.observation.covariance)
    np.testing.assert_array_equal(first.truth.gain, simulate(seed=5, n_samples=9).truth.gain)
    assert not np.allclose(first.truth.direction_lm, simulate(seed=6).truth.direction_lm)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    preset=st.sampled_from(["paper", "ska-low"]),
    seed=st.integers(0, 2**64),
    n_antennas=st.integers(4, 20),
    n_subbands=st.integers(1, 4),
    n_calibrators=st.integers(1, 16),
    n_weak_sources=st.integers(0, 64),
    max_shift=st.floats(0, 0.2),
    n_samples=st.integers(1, 2**40),
)
def test_any_size_gives_covariances(preset, **chosen):
    covariance = simulate(preset, **chosen).observation.covariance
    np.testing.assert_array_equal(covariance, covariance.conj().swapaxes(-1, -2))
    assert np.linalg.eigvalsh(covariance).min() > -1e-4


def test_errors_ignore_each_subbands_common_phase_and_nothing_else():
    truth = simulate(exact=True).truth
    turns = np.exp(1j * np.arange(13))[:, None]
    estimate = SimpleNamespace(
        gain=1.01 * truth.gain * turns,
        noise_power=0.98 * truth.noise_power,
        sources=SimpleNamespace(
            shift_lm=truth.shift_lm + 0.003, directional_gain=truth.directional_gain - 0.04
        ),
    )
    gain = 0.01 * np.sqrt(np.mean(abs(truth.gain) ** 2))
    expected = {"gain": gain, "shift": 0.003, "directional_gain": 0.04, "noise_power": 0.02}
    assert measure_errors(estimate, truth).rms() == pytest.approx(expected)
    with pytest.raises(InputError, match="other antennas"):
        measure_errors(estimate, simulate(n_antennas=20).truth)


def test_simulate_writes_a_file_whose_bound_can_be_asked(tmp_path, capsys):
    path = tmp_path / "small.h5"
    flags = ["--preset", "ska-low", "--n-antennas", 12, "--n-subbands", 5, "--low-mhz", 100]
    assert run("simulate", "-o", path, *flags) == 0
    observation, truth = simulate("ska-low", n_antennas=12, n_subbands=5, low_mhz=100)
    with h5py.File(path) as file:
        np.testing.assert_array_equal(file["covariance"], observation.covariance)
    for field in fields(Truth):
        stored = getattr(read_truth(path), field.name)
        np.testing.assert_array_equal(stored, getattr(truth, field.name))

    for scenario in ([path], flags):
        assert run("bound", "--json", *scenario) == 0
        printed = json.loads(capsys.readouterr().out)
        assert printed["multi_wavelength"] == pytest.approx(bound(truth).multi_wavelength.rms())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["simulate", "-o", "x.h5", "--n-antennas", "2"], "--n-antennas"),
        (["simulate", "-o", "x.h5", "--low-mhz", "50"], "highest frequency"),
        (["simulate", "-o", "x.h5", "--preset", "mwa"], "paper, ska-low"),
        (["simulate", "-o", "x.h5", "--low-mhz", "0.1"], "below the horizon"),
        (["bound", "absent.h5"], "absent.h5: there is no such file"),
        (["bound", "text.h5"], "text.h5: not a whole HDF5 file"),
        (["bound", "text.h5", "--seed", "1"], "its own scenario"),
    ],
)
def test_bad_requests_exit_2(arguments, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "text.h5").write_text("not HDF5")
    assert run(*arguments) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "x.h5").exists()
