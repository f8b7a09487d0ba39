"""`paracal compare` names what was changed by hand, and nothing else."""

import json
import warnings
from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from outputs.made_solutions import (
    SUBBAND_HZ,
    assemble,
    lofar_station,
    random_gains,
    slot_result,
    solution_of,
    with_combined,
)
from outputs.test_report_page import Page

import paracal
from paracal._outputs import is_kind
from paracal.cli import main

BAND_HZ = SUBBAND_HZ * np.arange(160, 400, 4)
TRUTH = random_gains((2, 1, 48)) * np.exp(
    -2j * np.pi * BAND_HZ[:, None] * np.random.default_rng(2).normal(0, 9e-9, (2, 1, 48))
)
FORMATS = ("caltable", "h5parm")
HEADER = b"HeaderStart\nCalTableHeader.Observation.Band = 010_090\nHeaderStop\n"


def measured(gain=TRUTH, seed=0, error=0.01, frequency_hz=BAND_HZ, **settings):
    """A solution with errors as it states them, and a common phase and scale of its own."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(0, error / np.sqrt(2), (2, 2, 1, gain.shape[-1]))
    gain = gain * (1 + noise[0] + 1j * noise[1]) * 30 * random_gains((*gain.shape[:2], 1), seed)
    row = [slot_result(pol, gain_sigma=error * abs(pol)) for pol in gain]
    return assemble([row], frequency_hz=frequency_hz, **settings)


def delayed(delay_s, frequency_hz=BAND_HZ):
    return np.exp(-2j * np.pi * frequency_hz[:, None] * delay_s)


def named(found):
    return {
        key: [each["rcu"] for each in found[key]]
        for key in ("slipped", "moved", "new_faults", "recovered")
        if found[key]
    }


def export(format, solution, path):
    with warnings.catch_warnings(action="ignore", category=paracal.ExportWarning):
        getattr(paracal, f"export_{format}")(solution, path)
    return path


def run(capsys, *arguments):
    with pytest.raises(SystemExit) as ended:
        main(["compare", *map(str, arguments)])
    return ended.value.code, *capsys.readouterr()


def test_two_measurements_of_one_station_differ_by_their_errors():
    found = paracal.compare(measured(error=0.05), measured(seed=1, error=0.05))
    assert (found["verdict"], named(found)) == ("unchanged", {})
    assert found["spread_from_errors_deg"] == pytest.approx(np.degrees(0.05))
    assert found["spread_deg"] == pytest.approx(np.degrees(0.05), rel=0.25)


def test_each_kind_of_change_is_named_even_on_the_reference_antenna():
    gain, old = TRUTH.copy(), TRUTH.copy()
    gain[:, :, :4] *= delayed(-10e-9)
    gain[0, :, 10] *= -1
    gain[1, :, [11]] *= delayed(22.4e-9).T
    gain[0, 45:, 12] *= 1j
    gain[1, :, 13] *= 0.5
    gain[0, :, 14] = gain[1, 30:, 15] = old[0, :, 16] = np.nan
    gain[0, :, 17] = old[0, :, 17] = np.nan
    found = paracal.compare(measured(old), measured(gain, seed=1))
    assert named(found) == {
        "slipped": list(range(8)),
        "moved": [20, 23, 24, 27],
        "new_faults": [28, 31],
        "recovered": [32],
    }
    assert {each["samples"] for each in found["slipped"]} == {-2}
    turned, longer, stepped, weaker = found["moved"]
    assert [x["kind"] for x in found["moved"]] == ["half turn", "delay", "phase", "amplitude"]
    assert abs(turned["phase_deg"]) == pytest.approx(180, abs=2)
    assert longer["delay_ns"] == pytest.approx(22.4, abs=0.05)
    assert stepped["phase_deg"] == pytest.approx(90, abs=2) and stepped["band_hz"][0] > 60e6
    assert weaker["amplitude_db"] == pytest.approx(-6, abs=0.3)
    assert [x["band_hz"] for x in found["new_faults"]] == [None, BAND_HZ[[30, -1]].tolist()]
    assert [each["rcu"] for each in found["unsolved"]] == [34]
    assert "RCUs 0-7: slipped, 2 samples earlier." in found["reasons"]


def test_the_efficiency_is_that_of_a_beam_formed_with_the_old_table():
    gain = TRUTH * np.exp(np.random.default_rng(5).normal(0, 0.25, (2, 1, 48)) * (0.3 + 1j))
    weights = 1 / TRUTH
    signal = abs((weights * gain).sum(axis=-1)) ** 2
    noise = (abs(weights * gain) ** 2).sum(axis=-1)
    found = paracal.compare(measured(error=1e-6), measured(gain, error=1e-6))
    assert found["efficiency_loss"] == pytest.approx(1 - (signal / noise).mean() / 48, rel=1e-3)
    assert "beamforming efficiency" in found["reasons"][-1]
    lenient = paracal.compare(measured(), measured(gain), max_loss_percent=20, tolerance_deg=90)
    assert lenient["verdict"] == "unchanged"


def test_a_gradient_is_a_pointing_offset_that_hides_no_antenna():
    east_m = lofar_station().antenna_enu_m[:, 0]
    gain = TRUTH * delayed(east_m * np.sin(np.radians(0.3)) / 299_792_458)
    assert paracal.compare(measured(), measured(gain, seed=1))["verdict"] == "unchanged"
    gain[1, :, 20] *= np.exp(0.15j)
    found = paracal.compare(measured(), measured(gain, seed=1))
    assert named(found) == {"moved": [41]}
    assert found["pointing_offset_deg"] == pytest.approx(0.3, abs=0.02)
    assert found["spread_deg"] > 5 > 1 > found["spread_without_gradient_deg"]


def test_a_solution_equals_its_exports_and_shows_a_slip_against_each(tmp_path):
    """Every other antenna has X and Y exchanged, as in a sparse set."""
    rcu = lofar_station().rcu
    station = lofar_station(rcu=np.where(np.arange(48) % 2, rcu[::-1], rcu))
    gain = TRUTH.copy()
    gain[0, :, 9] = np.nan
    slipped = gain * delayed(5e-9 * (np.arange(48) // 4 == 5))

    def forms(solution, name):
        return [solution, *(export(f, solution, tmp_path / f"{name}-{f}") for f in FORMATS)]

    first = forms(measured(gain, station=station), "a")
    second = forms(measured(slipped, seed=1, station=station), "b")
    for old in first:
        for same, other in zip(first, second, strict=True):
            found = paracal.compare(old, same)
            assert found["verdict"] == "unchanged" and found["spread_deg"] < 1e-6
            assert named(paracal.compare(old, other)) == {"slipped": list(range(40, 48))}


def test_polarisations_of_other_names_match_an_h5parms(tmp_path):
    solution = measured(station=lofar_station(polarisations=("NW", "NE"), rcu=None))
    found = paracal.compare(export("h5parm", solution, tmp_path / "g.h5"), solution)
    assert found["n_inputs"] == 96 and found["spread_deg"] < 1e-6


def test_one_subband_is_held_against_a_whole_band(tmp_path):
    gain = TRUTH[:, [31]] * delayed(5e-9 * np.isin(np.arange(48), [4, 5, 6, 7, 30]), BAND_HZ[[31]])
    found = paracal.compare(measured(), measured(gain, seed=1, frequency_hz=BAND_HZ[[31]]))
    # Alone, antenna 30's phase could be a slip's by chance.
    assert named(found) == {"slipped": list(range(8, 16)), "moved": [60, 61]}
    assert found["n_subbands"] == 1 and found["slipped"][0]["delay_ns"] is None

    middle = TRUTH[:, [31]] * np.sqrt(TRUTH[:, [32]] / TRUTH[:, [31]])
    between = measured(middle, frequency_hz=BAND_HZ[[31]] + 2 * SUBBAND_HZ)
    assert paracal.compare(measured(), between)["spread_deg"] < 1e-6
    with pytest.raises(paracal.InputError, match="no subband in which both"):
        paracal.compare(measured(middle, frequency_hz=np.array([20e6])), between)


def test_combined_gains_are_compared_and_poor_ones_are_not_trusted(tmp_path):
    combined = with_combined(measured(random_gains(TRUTH.shape, 3)), TRUTH)
    assert paracal.compare(measured(), combined)["verdict"] == "unchanged"
    poor = with_combined(combined, TRUTH, reasons=("Too few slots.",))
    for new in (poor, *(export(format, poor, tmp_path / format) for format in FORMATS)):
        (reason,) = paracal.compare(measured(), new)["reasons"]
        assert "is poor" in reason
    assert "conjugated" in paracal.compare(measured(), measured(TRUTH.conj()))["warnings"][0]


def test_another_programs_h5parm_is_read_in_its_own_layout(tmp_path):
    """Phases alone, with a direction, in another order, and each time on its own reference."""
    gain = np.stack([TRUTH * np.exp(1j * turn) for turn in range(5)])
    gain[2, :, :, 7] *= -1
    gain[:, 1, :, 30] *= 1j
    with h5py.File(tmp_path / "g.h5", "w") as file:
        soltab = file.create_group("calibrator/phase000")
        soltab.attrs["TITLE"] = "phase"
        soltab["val"] = np.angle(gain).transpose(1, 3, 2, 0)[None, :, ::-1]
        soltab["val"].attrs["AXES"] = "dir,pol,ant,freq,time"
        soltab["weight"] = np.ones(soltab["val"].shape)
        soltab.update(time=np.arange(5.0), freq=BAND_HZ.astype("f4"), pol=[b"XX", b"YY"])
        soltab["ant"] = [f"A{index}".encode() for index in reversed(range(48))]
    found = paracal.compare(measured(), tmp_path / "g.h5")
    assert named(found) == {"moved": [61]} and "only phases" in found["warnings"][0]


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    """A folder, and the body of a whole CalTable that is saved there as `clean`."""
    folder = tmp_path_factory.mktemp("tables")
    frequency_hz = SUBBAND_HZ * np.arange(512)
    delay_s = np.random.default_rng(0).normal(0, 5e-9, 96)
    body = (random_gains(96) * delayed(delay_s, frequency_hz)).astype("<c16").tobytes()
    (folder / "clean").write_bytes(HEADER + body)
    return folder, body


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (HEADER, b"\n"),
        (b"", b""),
        (b"", b"\n"),
        (b"\xef\xbb\xbf" + HEADER.replace(b"\n", b"\r\n"), b"\r\n"),
        (HEADER.replace(b"Band = 010_090", b"Mode = 1, 3\nCalTableHeader.Comment = \xe9"), b""),
    ],
    ids=["line feed", "no header", "both", "Windows", "mode and Latin-1"],
)
def test_caltables_are_read_as_they_come(table, before, after):
    folder, body = table
    (folder / "other").write_bytes(before + body + after)
    found = paracal.compare(folder / "clean", folder / "other")
    assert found["verdict"] == "unchanged" and found["spread_deg"] < 1e-9
    assert found["n_subbands"] == 409 and bool(found["warnings"]) == (not before)


@settings(max_examples=20)
@given(cut=st.integers(1, 512 * 96 * 16 + len(HEADER)))
def test_no_cut_off_caltable_is_compared(table, cut):
    folder, body = table
    (folder / "cut").write_bytes((HEADER + body)[:-cut])
    with pytest.raises(paracal.InputError, match=r"cut: .*(cut off|whole LOFAR CalTable)"):
        paracal.compare(folder / "clean", folder / "cut")


def test_the_command_prints_json_writes_a_page_and_sets_the_status(tmp_path, capsys):
    markup = "<script>é\x1b"
    station = lofar_station(antenna_names=(markup, *map(str, range(47))))
    gain = TRUTH * np.where(np.arange(48) == 0, -1, 1)
    old, new, page = tmp_path / "a.h5", tmp_path / "b.h5", tmp_path / "page"
    paracal.write_solution(old, measured(station=station))
    paracal.write_solution(new, measured(gain, seed=1, station=station))
    status, out, _ = run(capsys, old, old)
    assert (status, out.split()[:2]) == (0, ["verdict", "unchanged"])
    status, out, _ = run(capsys, old, new, "--json", "-o", page)
    assert status == 3 and json.loads(out) == paracal.compare(old, new)
    assert json.loads(out)["format_version"] == 1
    assert is_kind(page, "comparison") and not is_kind(page, "report")
    assert "script" not in {tag for tag, _ in Page(page).tags}
    assert r"RCU 0 (<script>é\x1b X)|half turn|" in Page(page).text
    assert "\x1b" not in run(capsys, old, new)[1]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("a.h5 absent", "absent: cannot be read"),
        ("a.h5 .", "is not a file"),
        ("a.h5 notes", "is not a paracal solution, an H5parm"),
        ("a.h5 cut.h5", "cut.h5: the HDF5 file is damaged or cut off"),
        ("a.h5 elsewhere.h5", "RS509 and elsewhere.h5 of CS002"),
        ("a.h5 outer.h5", "other antennas"),
        ("a.h5 a.h5 -o notes", "not a paracal comparison"),
        ("a.h5 outer.h5 -o outer.h5 --force", "is also an input"),
        ("a.h5 a.h5 --tolerance-deg nan", "above zero"),
    ],
)
def test_mistakes_get_one_message(tmp_path, monkeypatch, capsys, arguments, cause):
    monkeypatch.chdir(tmp_path)
    solution = solution_of(random_gains((1, 2, 1, 48)))
    others = {"a": {}, "elsewhere": {"name": "CS002"}, "outer": {"antenna_set": "LBA_OUTER"}}
    for name in others.keys() & {word.removesuffix(".h5") for word in arguments.split()}:
        paracal.write_solution(
            f"{name}.h5", replace(solution, station=lofar_station(**others[name]))
        )
    (tmp_path / "notes").write_text("Notes")
    (tmp_path / "cut.h5").write_bytes((tmp_path / "a.h5").read_bytes()[:9000])
    status, out, said = run(capsys, *arguments.split())
    assert (status, out) == (2, "") and cause in said and said.count("\n") == 1


def test_lv614_differs_from_its_table_in_its_two_broken_antennas(shared_data):
    folder = shared_data / "lofar-lv614"
    solution = paracal.calibrate(folder / "20230111_072042_xst.dat", station="LV614")
    found = paracal.compare(next(folder.glob("CalTable*")), solution)
    assert {73, 171} <= set(named(found)["new_faults"])
    assert sorted(rcu for rcus in named(found).values() for rcu in rcus) == [72, 73, 170, 171]
    assert 3 < found["spread_deg"] < 6 and found["efficiency_loss"] < 0.03

    # The other dipole of each is weak in the raw correlations too.
    raw = abs(np.fromfile(folder / "20230111_072042_xst.dat", "<c16").reshape(192, 192))[::2, ::2]
    strength = np.median(raw, axis=1)
    assert sorted(2 * np.argsort(strength)[:2]) == [72, 170]


@pytest.mark.parametrize("station", ["lofar-lv614", "lofar-rs509", "lofar-ie613-hba"])
def test_an_observatorys_table_with_one_board_slipped(shared_data, tmp_path, station):
    path = next((shared_data / station).glob("CalTable*"))
    head, stop, body = path.read_bytes().partition(b"HeaderStop\n")
    table = np.frombuffer(body, "<c16", len(body) // 16).reshape(512, -1).copy()
    frequency_hz = SUBBAND_HZ * np.arange(512) + 100e6 * ("hba" in station)
    table[:, 16:24] /= delayed(5e-9, frequency_hz)
    (tmp_path / "slipped").write_bytes(head + stop + table.tobytes())
    found = paracal.compare(path, tmp_path / "slipped")
    assert named(found) == {"slipped": list(range(16, 24))} and not found["warnings"]
    assert found["reasons"][0] == "RCUs 16-23: slipped, 1 sample later."
    assert found["pointing_offset_deg"] < 1e-6
