"""`--combine` from files to verdict."""

import json
from dataclasses import replace
from datetime import UTC, datetime

import h5py
import numpy as np
import pytest
from services.rig import command
from solver.toy_station import gain_error, make_toy, rms

import paracal
from paracal.simulation.station.lofar import simulate_lofar
from paracal.simulation.station.troubles import Span, Troubles, change
from paracal.simulation.station.truth import phase_errors_deg
from paracal_common.solution.precision import typical_phase_error_deg


def toy_slots(strengths, conjugate=(), **settings):
    """A slot for each strength of the sky."""
    toy = make_toy(subbands=2, terms=1, max_shift=0, n_samples=4096, sky=1, **settings)
    slots = [replace(toy, power=toy.power * strength).covariances() for strength in strengths]
    slots = [slot.conj() if index in conjugate else slot for index, slot in enumerate(slots)]
    return toy, replace(toy, power=toy.power * max(strengths)).observation(np.array(slots))


def relative_error(toy, gain):
    return (
        gain_error(gain / np.nanmean(abs(gain / toy.gain), 1, keepdims=True), toy.gain) / toy.gain
    )


def test_slots_too_weak_to_solve_alone_still_contribute():
    toy, observation = toy_slots([0.025] + [0.007] * 12 + [0])
    solution = paracal.calibrate(observation, combine=True, max_iterations=15)
    combined, alone = solution.combined, rms(relative_error(toy, solution.gain[0, 0]))
    assert (solution.slots.verdict == "good").sum() < 4 and solution.verdict == "good"
    error = relative_error(toy, combined.gain[0])
    # Twelve slots with a 13th of the first one's information each.
    assert rms(error) < 1.15 * alone / np.sqrt(1 + 12 / 13)
    assert rms(error * abs(combined.gain[0]) / combined.gain_sigma[0]) == pytest.approx(1, abs=0.3)
    assert combined.used[:13].all() and not combined.changes


@pytest.mark.parametrize("fault", [None, "sign", "no sky"])
def test_slots_that_are_all_too_weak_are_solved_together_and_checked(fault):
    strengths = [1e-9] * 3 if fault == "no sky" else [0.009] * 8
    toy, observation = toy_slots(strengths, range(8) if fault == "sign" else ())
    solution = paracal.calibrate(observation, combine=True, max_iterations=15)
    assert (solution.slots.verdict == "poor").all()
    assert solution.verdict == ("poor" if fault else "good"), solution.reasons
    if not fault:
        gain, sigma = solution.combined.gain[0], solution.combined.gain_sigma[0]
        error = relative_error(toy, gain)
        assert rms(error) < 0.3 and rms(error * abs(gain) / sigma) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(("wrong", "verdict"), [((1,), "good"), ((0, 1, 3), "poor")])
def test_a_slot_of_the_wrong_sign_does_no_harm_unless_most_are(wrong, verdict):
    toy, observation = toy_slots([0.3] * 4, wrong)
    solution = paracal.calibrate(observation, combine=True)
    assert solution.verdict == verdict and ("sign" in " ".join(solution.reasons)) == (wrong != (1,))
    assert np.flatnonzero(~solution.combined.used).tolist() == list(wrong)
    assert rms(relative_error(toy, solution.combined.gain[0])) < 0.05


def test_the_limit_on_the_phase_error_is_for_the_combined_gains():
    _, observation = toy_slots([0.1] * 4)
    alone = paracal.calibrate(observation).summary()["phase_error_deg"]
    for share, verdict in ((0.7, "good"), (0.3, "poor")):
        solution = paracal.calibrate(observation, combine=True, max_phase_error=share * alone)
        assert (solution.slots.verdict == "poor").all() and solution.verdict == verdict
        assert solution.summary()["phase_error_deg"] == pytest.approx(alone / 2, rel=0.15)


def test_a_simulated_day_names_a_slipped_board_and_a_misplaced_antenna(tmp_path, capsys):
    start = datetime(2023, 7, 11, tzinfo=UTC)
    slip = change(range(16, 24), Span(start.timestamp() + 43_200), delay_s=5e-9)
    troubles = Troubles(
        pattern_scatter=0.05,
        ionosphere_deg=0.05,
        gain_factors=(slip,),
        misplaced_m={20: (0.3, 0.4, 0)},
    )
    settings = {"n_antennas": 48, "n_slots": 10, "interval_s": 8500, "troubles": troubles}
    day = simulate_lofar(tmp_path, "xst", start=start, **settings)
    # One file's stamp is ten minutes late.
    day.paths[2] = day.paths[2].rename(str(day.paths[2]).replace("_0443", "_0453"))
    path, table = tmp_path / "s.h5", ("--antennas", day.options["antennas"])
    status, out, _ = command(
        capsys, "calibrate", *day.paths, *table, "--combine", "--json", "-o", path
    )
    summary, solution = json.loads(out), paracal.read_solution(path)
    assert (status, summary["verdict"]) == (0, "good")
    assert "clock" in solution.slots.reasons[2, 0][0] and not solution.combined.used[2].any()
    changes = summary["combined"]["changes"]
    assert sorted(x["rcu"] for x in changes) == list(range(16, 24))
    assert {(x["kind"], x["slot_before"], x["slot_after"]) for x in changes} == {("slip", 5, 6)}
    assert "RCUs 16-23 slipped by 1 sample (+5 ns) between 2023-07-11 11:48" in summary["notes"][0]
    (offset,) = summary["combined"]["offsets"]
    assert offset["antenna"] == solution.station.antenna_names[20]
    np.testing.assert_allclose(offset["offset_enu_m"], (0.3, 0.4, 0), atol=0.15)
    with h5py.File(path) as file:
        gain, sigma = file["combined/gain"][()], file["combined/gain_sigma"][()]
    error = phase_errors_deg(gain, day.truth.gain[-1])
    assert rms(error) < 2 and rms(error) / summary["phase_error_deg"] == pytest.approx(1, abs=0.4)
    assert summary["phase_error_deg"] == typical_phase_error_deg(gain, sigma)
    truth = day.truth.gain[-1, :, 0]
    x, y = np.nansum(gain[:, 0] / truth, axis=1)
    turn = y / x * np.exp(1j * (solution.combined.xy_phase_rad[0] - day.truth.xy_phase_rad[0]))
    assert abs(np.angle(turn, deg=True)) < 3


def test_a_slip_between_real_slots_gives_the_later_state(shared_data, tmp_path, capsys):
    name = "20230111_072042_xst.dat"
    matrix = np.fromfile(shared_data / "lofar-lv614" / name, "<c16").reshape(192, 192)
    slip = np.ones(192, complex)
    slip[16:18] = np.exp(-2j * np.pi * 284 * 195_312.5 * 5e-9)
    slipped = matrix * np.outer(slip, slip.conj())
    np.array([matrix, matrix * 1.001, slipped * 1.002, slipped * 1.003]).tofile(tmp_path / name)
    flags = ("--station=LV614", "--rcu-mode=3", "--subband=284", "--combine")
    status, out, _ = command(capsys, "calibrate", tmp_path / name, *flags, "-o", tmp_path / "s.h5")
    assert status == 0 and "RCUs 16-17 slipped by 1 sample" in out
    assert "typical phase error" in out and "RCUs 73, 171: no sky signal" in out
    solution = paracal.read_solution(tmp_path / "s.h5")
    assert np.nanmax(abs(phase_errors_deg(solution.combined.gain, solution.gain[3]))) < 0.3
    with pytest.warns(paracal.ExportWarning) as said:
        paracal.export_caltable(replace(solution, extras={}), tmp_path / "table.dat")
    assert any("RCU 16 slipped" in str(x.message) and "07:20:43" in str(x.message) for x in said)
    table = np.frombuffer((tmp_path / "table.dat").read_bytes()[-512 * 192 * 16 :], "<c16")
    product = table.reshape(512, 96, 2)[284].T * solution.gain[3, :, 0]
    np.testing.assert_allclose(product[:, 8], product[:, 9], rtol=1e-3)


def test_alternate_files_of_a_real_day_agree_as_their_errors_say(shared_data):
    folder = shared_data / "lofar-ie613-hba"
    files = sorted(folder.glob("*_xst.dat"))
    options = {"station": "IE613", "rcu_mode": 5, "combine": True}
    options["hba_elements"] = (folder / "elements.txt").read_text()
    halves = [paracal.calibrate(part, **options) for part in (files[::2], files[1::2])]
    assert [half.verdict for half in halves] == ["good", "good"]
    first, second = (half.combined for half in halves)
    assert not first.changes and not second.changes
    spread = 1.48 * np.nanmedian(abs(phase_errors_deg(first.gain, second.gain)))
    predicted = np.hypot(*(half.summary()["phase_error_deg"] for half in halves))
    assert spread < 2.8 and 0.6 < spread / predicted < 1.4
