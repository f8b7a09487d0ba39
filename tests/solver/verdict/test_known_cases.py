"""Mistakes and faults on real files that once gave a wrong answer with the verdict `good`."""

import shutil
import subprocess
import sys
from dataclasses import replace

import h5py
import numpy as np
import pytest
from real_data import AAVS2_SITE, AAVS3_SITE, EDA2_SITE, LV614, from_table, read_table, rms, spread

import paracal
from paracal_center import slot

SETTINGS = {"station": "LV614", "rcu_mode": 3, "subband": 284}
DEAD = {73, 171}


@pytest.fixture(scope="module")
def cases(shared_data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cases")
    subprocess.run([sys.executable, shared_data.parent / "cases/make.py", folder], check=True)
    return folder


@pytest.fixture(scope="module")
def plain(shared_data):
    return paracal.calibrate(shared_data / LV614, **SETTINGS)


def solve(cases, name):
    return paracal.calibrate(list((cases / name).glob("*.dat")), **SETTINGS)


def flagged(solution):
    return set(solution.station.rcu[solution.flag[0].all(axis=1)].tolist())


def assert_poor(solution, words):
    assert set(solution.slots.verdict.ravel()) == {"poor"}
    assert words in " ".join(solution.reasons)


def assert_right(solution, shared_data):
    assert solution.verdict == "good"
    assert rms(from_table(solution, shared_data / "lofar-lv614", 284), axis=1).max() < 5.5


def test_a_late_clock_is_named(cases):
    assert_poor(solve(cases, "late-clock"), "The clock seems 3 minutes late")


def test_a_clock_that_is_37_seconds_off_does_no_harm(shared_data, tmp_path):
    for stamp in ("072005", "072119"):
        path = tmp_path / f"20230111_{stamp}_xst.dat"
        path.write_bytes((shared_data / LV614).read_bytes())
        assert_right(paracal.calibrate(path, **SETTINGS), shared_data)


def test_the_subband_that_fits_is_named(shared_data):
    solution = paracal.calibrate(shared_data / LV614, **SETTINGS | {"subband": 278})
    assert_poor(solution, "fits subband 284 better than 278")


def test_an_antenna_table_that_is_turned_is_named(shared_data, tmp_path):
    folder = shared_data / "ska-low-aavs2"
    options = {"antennas": folder / "antenna_locations.txt", "site": AAVS2_SITE}
    paths = list(folder.glob("*0927*.hdf5"))
    east, north, up = paracal.calibrate(paths, select_times="0", **options).station.antenna_enu_m.T
    ground = (east + 1j * north) * np.exp(1j * np.radians(1.5))
    rows = [f"A{i} {at.real} {at.imag} {up[i]}" for i, at in enumerate(ground)]
    options["antennas"] = tmp_path / "turned.txt"
    options["antennas"].write_text("\n".join(["name E N U", *rows]))
    solution = paracal.calibrate(paths, select_times="0", **options)
    assert_poor(solution, "° clockwise about their centre")
    assert "antennas turned 1." in solution.reasons[0]


def test_a_sky_model_without_the_bright_sources_is_poor(shared_data, cases):
    solution = paracal.calibrate(shared_data / LV614, sky=cases / "faint-sky/model.sky", **SETTINGS)
    assert_poor(solution, "Brighter sources are up than the sky model holds")


@pytest.mark.parametrize("mistake", ["latitude", "table"])
def test_a_wrong_site_or_table_is_poor_even_under_the_sun(shared_data, cases, mistake):
    folder = shared_data / "ska-low-aavs3"
    options = {"antennas": folder / "antenna_locations.txt", "site": AAVS3_SITE}
    if mistake == "latitude":
        options["site"] = (-AAVS3_SITE[0], *AAVS3_SITE[1:])
    else:
        options["antennas"] = cases / "sorted-table/antennas.txt"
    solution = paracal.calibrate(sorted(folder.glob("*.hdf5")), **options)
    assert_poor(solution, "Check the site, the station or antenna table")


def test_one_channel_of_the_wrong_sign_is_left_out(shared_data, tmp_path):
    folder = shared_data / "ska-low-eda2"
    paths = [shutil.copyfile(path, tmp_path / path.name) for path in sorted(folder.glob("*.hdf5"))]
    with h5py.File(paths[0], "r+") as file:
        file["correlation_matrix/data"][...] = file["correlation_matrix/data"][()].conj()
    options = {"antennas": folder / "antenna_locations.txt", "site": EDA2_SITE}
    solution = paracal.calibrate(paths, conjugate=True, **options)
    assert solution.verdict == "good"
    assert solution.flag[0].all(axis=2).tolist() == [[True, False]] * 2
    assert "In subband 100 (78.1 MHz): The data fit better with" in " ".join(solution.notes)


def test_exchanged_hands_are_both_flagged(shared_data, cases):
    solution = solve(cases, "xy-exchanged")
    assert_right(solution, shared_data)
    assert flagged(solution) == DEAD | {100, 101}
    assert set(solution.antenna_faults[0, :, 50]) == {"X and Y are exchanged"}


def test_swapped_boards_are_flagged_and_paired(shared_data, cases):
    solution = solve(cases, "boards-swapped")
    assert_right(solution, shared_data)
    assert flagged(solution) == DEAD | set(range(16, 32))
    faults = dict(
        zip(solution.station.rcu.ravel(), solution.antenna_faults[0].ravel(), strict=True)
    )
    paired = [rcu for rcu in range(16, 32) if "cable swapped" in faults[rcu]]
    assert len(paired) >= 12
    assert all(faults[rcu].endswith(f"RCU {rcu ^ 8}") for rcu in paired)


def test_zeroed_baselines_are_missing_ones(shared_data, cases, plain):
    solution = solve(cases, "zeroed-baselines")
    assert solution.verdict == "good" and flagged(solution) == DEAD
    assert np.nanmedian(abs(solution.gain) / abs(plain.gain)) == pytest.approx(1, abs=0.04)


def test_a_flagged_antennas_position_affects_nothing(shared_data, cases, tmp_path):
    table = cases / "placeholder-position/antennas.txt"
    solution = paracal.calibrate(shared_data / LV614, antennas=table, **SETTINGS)
    assert_right(solution, shared_data)
    header, *rows = table.read_text().splitlines()
    x, y, z = map(float, rows[0].split()[1:4])
    rows[10] = f"A10 {x} {y + 20e3} {z} True"
    (far := tmp_path / "far.txt").write_text("\n".join([header, *rows]))
    other = paracal.calibrate(shared_data / LV614, antennas=far, **SETTINGS)
    np.testing.assert_allclose(other.gain, solution.gain, rtol=1e-4)
    np.testing.assert_allclose(other.gain_sigma, solution.gain_sigma, rtol=1e-3)


def test_too_large_a_phase_error_can_be_made_poor(shared_data):
    solution = paracal.calibrate(shared_data / LV614, max_phase_error=2, **SETTINGS)
    assert_poor(solution, "past --max-phase-error 2")


def test_stated_errors_are_near_the_true_ones(shared_data, plain):
    stated = np.degrees(np.nanmedian(plain.gain_sigma / abs(plain.gain))) / np.sqrt(2)
    assert 0.6 < stated / spread(from_table(plain, shared_data / "lofar-lv614", 284)).mean() < 1.4


def test_aavs2_at_night(shared_data):
    folder = shared_data / "ska-low-aavs2"
    solution = paracal.calibrate(
        list(folder.glob("*0927*.hdf5")), antennas=folder / "antenna_locations.txt", site=AAVS2_SITE
    )
    assert solution.slots.verdict.tolist() == [["good", "good"]] * 2
    assert solution.slots.explained_power.min() > 0.8


@pytest.mark.xdist_group("ie613")
def test_ie613_through_a_day(shared_data, ie613_day):
    table = read_table(shared_data / "lofar-ie613-hba", 192)[101][ie613_day.station.rcu]
    spreads = spread(np.angle(ie613_day.gain[:, :, 0] * table, deg=True))
    good = ie613_day.slots.verdict == "good"
    assert good.mean() >= 0.95
    assert spreads[good].mean() < 8.5 and spreads[good].max() < 16


def test_single_elements_that_are_taken_for_whole_tiles_are_poor(shared_data):
    path = shared_data / "lofar-ie613-hba/20181118_050117_sb101_xst.dat"
    solution = paracal.calibrate(path, station="IE613", rcu_mode=5, select_times="0")
    assert_poor(solution, "--hba-elements")


def test_a_tracked_source_still_shows_the_wrong_sign(shared_data):
    (path,) = shared_data.glob("nenufar*/*.fits")
    assert_poor(paracal.calibrate(path, conjugate=True), "other phase sign")


def test_the_sky_vouches_only_for_the_gains_that_it_judged(shared_data, monkeypatch):
    final_estimates = slot.final_estimates

    def locked_elsewhere(session, *arguments):
        found = final_estimates(session, *arguments)
        tilt = np.exp(0.2j * session.band.problem.antenna_enu_m[:, 0])
        return replace(found, gains=replace(found.gains, gain=found.gains.gain * tilt))

    monkeypatch.setattr(slot, "final_estimates", locked_elsewhere)
    assert_poor(paracal.calibrate(shared_data / LV614, **SETTINGS), "different sources")
