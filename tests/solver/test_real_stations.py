"""Real telescope data against the observatories' tables and other known answers."""

import json
import subprocess
import sys

import numpy as np
import pytest
from real_data import (
    AAVS3_SITE,
    EDA2_SITE,
    LV614,
    degrees_apart,
    from_table,
    nenufar_round_trip,
    read_table,
    rms,
    rs509,
    ska_low,
    sun_coherence,
)

import paracal
from paracal.simulation.station.lofar import simulate_lofar
from paracal.simulation.station.troubles import Troubles


def flagged_rcus(solution):
    return set(solution.station.rcu[solution.flag[0].all(axis=1)])


@pytest.mark.parametrize("mode", [[], ["--agents", "2"]], ids=["in process", "two agents"])
def test_lv614_agrees_with_its_table(shared_data, tmp_path, mode):
    settings = ["--station", "LV614", "--rcu-mode", "3", "--subband", "284", "--json"]
    command = ["calibrate", shared_data / LV614, *settings, *mode, "-o", tmp_path / "s.h5"]
    run = subprocess.run(
        [sys.executable, "-m", "paracal", *command], capture_output=True, text=True, check=False
    )
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout)["verdict"] == "good"
    solution = paracal.read_solution(tmp_path / "s.h5")
    assert flagged_rcus(solution) == {73, 171}
    assert rms(from_table(solution, shared_data / "lofar-lv614", 284), axis=1).max() < 6.5


def test_rs509_agrees_with_its_table(shared_data):
    solution = rs509(shared_data)
    assert solution.verdict == "good"
    assert flagged_rcus(solution) == {92, 93}
    apart = np.abs(from_table(solution, shared_data / "lofar-rs509", 350))
    assert np.nanmedian(apart, axis=1).max() < 6


def test_the_galaxy_brings_the_gains_nearer_to_the_tables(shared_data):
    def figures(sky_map):
        lv614 = paracal.calibrate(shared_data / LV614, station="LV614", sky_map=sky_map)
        apart = from_table(rs509(shared_data, sky_map=sky_map), shared_data / "lofar-rs509", 350)
        assert lv614.verdict == "good"
        return np.array(
            [rms(from_table(lv614, shared_data / "lofar-lv614", 284)), np.nanmedian(np.abs(apart))]
        )

    assert np.all(figures("builtin") < 0.95 * figures("none"))


def test_rs509_without_the_exchange_is_poor(shared_data):
    solution = rs509(shared_data, xy_exchange="no")
    assert solution.verdict == "poor"
    assert "--xy-exchange" in " ".join(solution.reasons)


@pytest.mark.parametrize(
    ("name", "options", "reason"),
    [
        (LV614, {"station": "DE603"}, "does not confirm"),
        (LV614, {"station": "LV614", "subband": 270}, "frequency"),
        (LV614, {"station": "SE607"}, "does not confirm"),
        (LV614, {"station": "LV614", "conjugate": True}, "without --conjugate"),
        ("lofar-lv614/20230111_071514_xst.dat", {"station": "LV614"}, "interference"),
    ],
)
def test_wrong_readings_and_swamped_data_are_poor(shared_data, name, options, reason):
    solution = paracal.calibrate(shared_data / name, **options)
    assert set(solution.slots.verdict.ravel()) == {"poor"}
    assert reason in " ".join(solution.reasons)


@pytest.mark.parametrize("empty", [False, True])
def test_a_subband_that_is_left_out_does_not_harm_the_other(shared_data, tmp_path, empty):
    swamped = np.fromfile(shared_data / "lofar-lv614/20230111_071514_xst.dat", "<c16")
    other = tmp_path / "20230111_071514_sb120_xst.dat"
    (swamped * (not empty)).tofile(other)
    solution = paracal.calibrate([other, shared_data / LV614], station="LV614", rcu_mode=3)
    assert solution.verdict == "good"
    assert solution.flag[0, :, 0].all()
    table = read_table(shared_data / "lofar-lv614", 192)[284][solution.station.rcu]
    assert rms(degrees_apart(solution.gain[0, :, 1] * table), axis=1).max() < 6.5


def test_lv614_with_scrambled_phases_gives_the_same_gains(shared_data, tmp_path):
    """A station that has never been calibrated looks like this."""
    turn = np.exp(2j * np.pi * np.random.default_rng(0).random(192))
    covariance = np.fromfile(shared_data / LV614, "<c16").reshape(192, 192)
    path = tmp_path / "20230111_072042_xst.dat"
    (covariance * np.outer(turn, turn.conj())).tofile(path)
    scrambled = paracal.calibrate(path, station="LV614", rcu_mode=3, subband=284)
    plain = paracal.calibrate(shared_data / LV614, station="LV614")
    assert scrambled.verdict == "good"
    applied = plain.gain[0, :, 0] * turn[plain.station.rcu]
    assert rms(degrees_apart(scrambled.gain[0, :, 0] * applied.conj())) < 0.1


@pytest.mark.parametrize("pattern", ["*.hdf5", "*_204_*.hdf5"])
def test_aavs3(shared_data, pattern):
    folder = shared_data / "ska-low-aavs3"
    solution = ska_low(folder, AAVS3_SITE, pattern)
    assert solution.verdict == "good"
    bad = [0, 72, 73, 85, 98, 115, 117, 121, 155, 188, 242, 244]
    swapped = [10, 11, 225, 228]
    assert set(bad) <= set(np.flatnonzero(solution.flag[0, 0].all(axis=0))) <= {*bad, *swapped}
    assert sun_coherence(solution, folder).min() >= 0.96


def test_eda2_is_stored_with_the_other_sign(shared_data):
    folder = shared_data / "ska-low-eda2"
    assert "with --conjugate" in " ".join(ska_low(folder, EDA2_SITE).reasons)
    solution = ska_low(folder, EDA2_SITE, conjugate=True)
    assert solution.verdict == "good"
    assert solution.flag[0][:, :, [129, 130]].all()
    assert solution.flag[0].all(axis=1).sum() < 20
    assert solution.slots.explained_power.min() > 0.89


def test_nenufar_gives_back_gains_and_delays_that_are_multiplied_in(shared_data, tmp_path):
    plain, corrupted, error_deg = nenufar_round_trip(shared_data, tmp_path)
    assert plain.verdict == corrupted.verdict == "good"
    assert plain.slots.explained_power.min() > 0.8
    assert error_deg < 1


def test_a_whole_acc_sweep(shared_data, tmp_path):
    table = read_table(shared_data / "lofar-lv614", 192)
    troubles = Troubles(interfered_share=0.2, dead_inputs=(73, 171))
    sweep = simulate_lofar(tmp_path, table_gain=1 / table, seed=1, troubles=troubles)
    solution = paracal.calibrate(sweep.paths, **sweep.options)
    sweep.paths[0].unlink()
    assert solution.verdict == "good"
    assert flagged_rcus(solution) == {73, 171}
    errors, megahertz = sweep.truth.phase_errors_deg(solution)[0], sweep.truth.frequency_hz / 1e6
    low, high = (
        errors[:, (megahertz > 15) & (megahertz < 31)],
        errors[:, (megahertz > 31) & (megahertz < 78)],
    )
    assert np.isnan(low).sum() == 2 * low.shape[1] and np.isnan(high).sum() == 2 * high.shape[1]
    assert rms(low, axis=(1, 2)).max() < 2.5
    assert rms(high, axis=(1, 2)).max() < 1.5
    left_out = solution.interpolated[0][:, np.isin(solution.frequency_hz, sweep.truth.frequency_hz)]
    assert left_out[:, sweep.truth.interfered].mean() > 0.8
    assert left_out[:, (megahertz > 15) & ~sweep.truth.interfered & (megahertz < 78)].mean() < 0.02
