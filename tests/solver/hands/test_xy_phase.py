"""The X-Y phase, against an observatory's table and phases that are multiplied in."""

from dataclasses import replace

import numpy as np
import pytest
from real_data import ie613, read_table, rs509, xy_phase_from_table

import paracal
from paracal.simulation.station.ska_low import simulate_ska_low
from paracal.simulation.station.troubles import Troubles
from paracal_center.hands.xy_phase import fit_xy_phase
from paracal_center.job.phase_reference import PhaseReference
from paracal_common.solution.slot_result import failed_slot


def test_a_phase_and_a_long_delay_are_found_from_a_few_uneven_rows():
    rng = np.random.default_rng(0)
    frequency_hz = np.linspace(30e6, 80e6, 257)
    true = 0.7 + 2 * np.pi * 310e-9 * frequency_hz
    rows = np.sort(rng.choice(257, 24, replace=False))
    noise = 0.1 * (rng.normal(size=(24, 8)) + 1j * rng.normal(size=(24, 8)))
    overlap = np.exp(-1j * true[rows, None]) + noise
    phase, sigma = fit_xy_phase(frequency_hz[rows], overlap, frequency_hz)
    assert np.all(np.abs(np.angle(np.exp(1j * (phase - true)))) < 3 * sigma)
    assert sigma[128] == pytest.approx(0.1 / np.sqrt(24 * 8), rel=0.7)


def test_one_frequency_says_nothing_of_another():
    phase, _ = fit_xy_phase(np.array([5e7]), np.full((1, 8), -1j), np.array([5e7, 6e7]))
    assert phase[0] == pytest.approx(np.pi / 2) and np.isnan(phase[1])


def test_it_follows_a_change_of_reference_antenna():
    rng = np.random.default_rng(1)
    blank = replace(failed_slot(3, 4, ""), flag=np.zeros((3, 4), bool), verdict="good")

    def result(antenna, **more):
        gain = np.exp(1j * rng.uniform(-3, 3, (3, 4)))
        gain /= gain[:, [antenna]]
        return replace(
            blank, gain=gain, gain_sigma=np.full((3, 4), 0.1), reference_antenna=antenna, **more
        )

    def cross_hand(x, y):
        return x.gain[:, :, None] * (y.gain * np.exp(1j * y.xy_phase_rad[:, None])).conj()[:, None]

    reference = PhaseReference()
    reference.applied_to(result(0), 0), reference.applied_to(result(1), 1)
    x, y = result(2), result(3, xy_phase_rad=np.array([0.1, 1, 2]))
    moved = reference.applied_to(x, 0), reference.applied_to(y, 1)
    assert [slot.reference_antenna for slot in moved] == [0, 1]
    np.testing.assert_allclose(cross_hand(*moved), cross_hand(x, y))


def test_a_rotated_station_at_night(tmp_path):
    sweep = simulate_ska_low(
        tmp_path, n_antennas=64, channels=range(80, 200, 10), rotation_deg=251.3, seed=2
    )
    solution = paracal.calibrate(sweep.paths, **sweep.options)
    assert solution.verdict == "good"
    assert np.sqrt(np.mean(sweep.truth.phase_errors_deg(solution) ** 2)) < 2.5
    error_deg = np.abs(sweep.truth.xy_phase_errors_deg(solution, solution.extras["xy_phase_rad"]))
    sigma_deg = np.degrees(solution.extras["xy_phase_sigma_rad"])
    assert np.all(error_deg < 3 * sigma_deg) and sigma_deg.max() < 5


@pytest.mark.xdist_group("ie613")
def test_ie613_over_a_day(shared_data, ie613_day):
    solution = ie613_day
    apart = xy_phase_from_table(solution, read_table(shared_data / "lofar-ie613-hba", 192)[101])
    assert abs(apart.mean() + 22) < 8
    assert apart.std() < 5
    stated = np.degrees(solution.extras["xy_phase_sigma_rad"][:, 0])
    assert 0.4 < np.sqrt(np.mean(((apart - apart.mean()) / stated) ** 2)) < 1.5


def test_a_phase_multiplied_into_every_y_input_comes_back(shared_data, tmp_path):
    source = min((shared_data / "lofar-ie613-hba").glob("*xst.dat"))
    turn = np.exp(1j * np.radians(100) * (np.arange(192) % 2))
    turned = np.fromfile(source, "<c16").reshape(-1, 192, 192) * np.outer(turn, turn.conj())
    turned.tofile(tmp_path / source.name)
    before, after = (
        ie613(shared_data, [path]).extras["xy_phase_rad"]
        for path in (source, tmp_path / source.name)
    )
    np.testing.assert_allclose(np.angle(np.exp(1j * (after - before)), deg=True), 100, atol=1)


def test_rs509s_table_shows_the_same_reversed_dipoles(shared_data):
    solution = rs509(shared_data)
    table = read_table(shared_data / "lofar-rs509", 96)[350]
    assert abs(xy_phase_from_table(solution, table)[0] + 3) < 5
    x, y = table[solution.station.rcu]
    in_table = {solution.station.antenna_names[i] for i in np.flatnonzero((x * y.conj()).real < 0)}
    named = {note.split(":")[0].split()[-1] for note in solution.notes if "polarity" in note}
    assert named == in_table and len(named) == 4


def test_faulty_dipoles_are_named(tmp_path):
    troubles = Troubles(swapped_inputs=((20, 21),), turned_deg={60: 30, 61: 30})
    sweep = simulate_ska_low(
        tmp_path, n_antennas=64, channels=range(80, 200, 10), troubles=troubles
    )
    solution = paracal.calibrate(sweep.paths, **sweep.options)
    assert solution.verdict == "good"
    assert set(solution.antenna_faults[0, :, 10]) == {"X and Y are exchanged"}
    turned = [note for note in solution.notes if "turned" in note]
    assert turned and all("Ant031" in note and "30°" in note for note in turned)
