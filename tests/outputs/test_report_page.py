import base64
import os
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from outputs.made_solutions import (
    START_UNIX_S,
    assemble,
    fitted_sources,
    lofar_station,
    random_gains,
    slot_result,
    solution_of,
    with_combined,
)

import paracal
from paracal._report.page import _choose_slots
from paracal._report.timeline import Timeline, _against
from paracal._report.view import SlotView, measured
from paracal.cli import main
from paracal.simulation import simulate
from paracal_common.inputs.readers.observation_file import write_observation
from paracal_common.options import Options
from paracal_common.solution.combined import Change


class Page(HTMLParser):
    """The tags, attributes and text of a report, and the text of each figure by its caption."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.figures = [], "", {}
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.append((tag, attributes))
        if tag == "img":
            svg = base64.b64decode(attributes["src"].removeprefix("data:image/svg+xml;base64,"))
            texts = ElementTree.fromstring(svg).iter("{http://www.w3.org/2000/svg}text")
            self.figures[attributes["alt"]] = ["".join(text.itertext()) for text in texts]

    def handle_data(self, data):
        self.text += data.strip() and f"{data.strip()}|"

    def values(self, name):
        return [attributes[name] for _, attributes in self.tags if name in attributes]


@pytest.fixture
def report(tmp_path):
    def make(solution, **choices):
        paracal.write_report(solution, tmp_path / "report.html", **choices)
        return Page(tmp_path / "report.html")

    return make


def strip(page):
    return [(a["class"], int(a["x"]), int(a["width"])) for tag, a in page.tags if tag == "rect"]


def one_polarisation(rows, n_antennas=5, job=None, **station):
    station = lofar_station(n_antennas, polarisations=("X",), rcu=None, **station)
    return assemble([[row] for row in rows], station, **job or {})


def test_the_page_is_whole_and_shows_errors_flags_and_weak_sources(report):
    gain = random_gains((6, 5))
    gain[:, 3] = np.nan
    sources = replace(
        fitted_sources(),
        directional_gain=np.array([1, 0.8, 0.0512]),
        directional_gain_sigma=np.array([0, 0.012, 0.0034]),
        shift_lm=np.array([[0, 0], [0.0125, -0.002], [0, 0]]),
        shift_sigma=np.array([[0, 0], [0.0011, 0.0015], [0, 0]]),
    )
    delays = {"delay_s": np.arange(5) * 50e-9, "delay_sigma_s": np.full(5, 0.25e-9)}
    result = slot_result(gain, side=8, sources=sources, **delays)
    page = report(one_polarisation([result]))
    for words in (
        "Verdict: good",
        "1 of 5|antennas flagged",
        "dead|A3 X|",
        "interference (1)|39.45 MHz",
        "A4: 200.00 ± 0.25 ns",
        "0.800 ± 0.012|12.5 ± 1.1|-2.0 ± 1.5|",
        "|weak 1|",
        "0.0512 ± 0.0034",
        "Reference antenna|A0|",
        "0.41°|typical phase error|> 99.9%|beamforming efficiency|✓ Verdict",
        "1%, 1.5 × thermal",
    ):
        assert words in page.text
    sky, gains, shifts, convergence = page.figures.values()
    assert (
        sky.count("Cas A") == 2 and f"Calibrated data: peak {result.images.after.max():.2g}" in sky
    )
    assert {"Frequency (MHz)", "interpolated"} <= set(gains)
    assert "Cyg A" in shifts and "Cas A" not in shifts
    assert {"primal", "gain"} <= set(convergence)
    assert all(link.startswith(("data:", "#")) for link in page.values("src") + page.values("href"))


def test_names_with_markup_or_any_alphabet_stay_text(report):
    markup = '"><script>alert(1)</script>'
    names = ("ref", "<i>Å天$\\x$", "_a&b\x1b", markup)
    gain = random_gains((5, 4))
    gain[:, 3] = np.nan
    result = slot_result(
        gain,
        side=4,
        sources=fitted_sources(["$x^$ <b>天", "_é\0"]),
        verdict="poor",
        reasons=(markup,),
        notes=("{{ 7 * 7 }}",),
        antenna_faults=("", "", "", markup),
    )
    job = {"inputs": [markup + "\udce9"], "warnings": [markup], "options": Options(station=markup)}
    page = report(one_polarisation([result], 4, job, name=markup, antenna_names=names))
    assert not {"script", "i"} & {tag for tag, _ in page.tags}
    for words in (f"{markup} calibration", names[1], r"_a&b\x1b", "$x^$ <b>天", "{{ 7 * 7 }}"):
        assert words in page.text
    sky, gains, shifts, _ = map(" ".join, page.figures.values())
    assert "$x^$ <b>天" in sky and r"_é\x00" in shifts
    assert names[1] in gains and r"_a&b\x1b" in gains


def test_hundreds_of_slots_get_an_overview_and_a_few_details(report):
    good = slot_result(random_gains((1, 5)), residuals={})
    rows = [good] * 300
    rows[100:103] = ["The agent was lost."] * 3
    page = report(one_polarisation(rows))
    assert "Verdict: poor" in page.text
    assert "Time slots 100-102: The agent was lost." in page.text
    assert "297 of 300|time slots good" in page.text
    assert strip(page) == [("good", 0, 100), ("good", 103, 197), ("poor", 100, 3)]
    assert [name for name in page.values("id") if "slot" in name] == [
        "slot-0",
        "slot-100",
        "slot-102",
    ]
    assert "Antenna index" in page.figures["Amplitude, phase and error of the gains"]


def test_sources_are_seen_by_their_errors_and_antennas_flagged_in_either_hand(report):
    sources = replace(
        fitted_sources(("Cas A", "Tau A", "Galaxy"), weak=0),
        direction_lm=np.array([[0.2, 0.1], [-0.4, 0.5], [0, 0]]),
        shift_lm=np.array([[0, 0], [0.01, 0], [0, 0]]),
        directional_gain=np.array([1, 0.018, 0.9]),
        directional_gain_sigma=np.array([0, 0.037, 0.03]),
        significance=np.array([90, 7, 50]),
    )
    x, y = random_gains((2, 6, 5))
    x[:, 0] = y[:, 0] = 1
    x[:, 1] = y[:, 3] = y[2:4, 4] = np.nan
    first = slot_result(x, side=8, sources=sources, residuals={})
    images = replace(first.images, model=first.images.before, residual=-np.ones((8, 8)))
    images = replace(images, centre_lm=(0.1, 0.1), half_width=0.15)
    faults = ("", "", "polarity reversed", "X and Y exchanged", "")
    second = slot_result(y, sources=sources, residuals={}, antenna_faults=faults)
    solution = assemble([[replace(first, images=images), second]])
    xy = {"xy_phase_rad": np.full((1, 6), -0.384), "xy_phase_sigma_rad": np.full((1, 6), 0.05)}
    page = report(replace(solution, extras=xy))
    top = page.text.partition("Time slot 0")[0]
    for words in (
        "2 of 5|antennas flagged",
        "polarity reversed|A2 Y (RCU 5)|X and Y exchanged|A3 Y (RCU 7)|",
        "no solution in subbands at 39.45–39.65 MHz|A4 Y (RCU 9)|",
        "-22.0 ± 2.9° at 39.65 MHz",
    ):
        assert words in top
    assert "|not seen|Galaxy|whole sky|0.900 ± 0.030|–|–|30 σ|" in page.text
    assert "|7 σ" not in page.text
    sky = page.figures["Images of the sky"]
    assert [text.partition(":")[0] for text in sky if "peak" in text][2:] == ["Model", "Residual"]
    assert "Residual: peak 1" in sky and "Cas A" in sky and not {"Tau A", "Galaxy"} & set(sky)
    assert "Only a patch of the sky is shown: 17° across" in page.text
    assert "X-Y phase (°)" in page.figures["The X-Y phase"]


def test_a_day_of_a_thousand_slots_leads_with_the_combined_gains(report, tmp_path):
    gain = random_gains((1, 96))
    late = gain * np.where(np.arange(96) // 4 == 2, np.exp(-1.7j), 1)
    rows = [slot_result(each, residuals={}) for each in (gain, late)]
    poor = replace(rows[1], verdict="poor", reasons=("Faint.",))
    times = START_UNIX_S + 60.0 * np.r_[:500, 600:1100][:, None]
    solution = with_combined(
        one_polarisation([rows[0]] * 500 + [rows[1]] * 499 + [poor], 96, {"time_unix_s": times}),
        late[None],
        changes=(Change(0, 8, "slip", 499, 500, 5e-9, -1.7, 1.0),),
        offset_enu_m=np.where(np.arange(96)[:, None] == 7, [0.5, 0, 0], np.nan),
        offset_sigma_m=np.full((96, 3), 0.02),
    )
    page = report(replace(solution, inputs=("a-name-of-some-length_xst.dat",) * 400_000))
    in_order = (
        "0.2°|typical phase error",
        "Verdict: good",
        "A8 X|slip|11 Jan 15:39:42 (slot 499)|11 Jan 17:20:42 (slot 500)|+5.0|-97.4|+0.0|",
        "A7|0.500 ± 0.020|",
        "Combined gains|",
        "Time against antenna",
        "Time slot 0",
    )
    places = [page.text.index(words) for words in in_order]
    assert places == sorted(places)
    assert strip(page) == [("good", 0, 500), ("good", 600, 499), ("poor", 1099, 1)]
    assert (tmp_path / "report.html").stat().st_size < 2e6
    expected = np.where(np.arange(96) // 4 == 2, np.degrees(1.7), 0)
    np.testing.assert_allclose(_against(solution, 0, late[None])[0], expected, atol=1e-6)


def test_snapshots_hours_apart_keep_room_in_the_timeline():
    times = START_UNIX_S + np.array([[0.0], [1], [7200], [7201], [30_000], [30_001]])
    solution = one_polarisation([slot_result(random_gains((1, 5)))] * 6, job={"time_unix_s": times})
    assert [run.start for run in Timeline(solution).strips()["runs"][0]] == [0, 1, 3, 4, 6, 7]


def test_accented_names_are_printed_in_an_ascii_locale(tmp_path):
    observation = simulate().observation
    write_observation(tmp_path / "in.h5", observation)
    (tmp_path / "antennas.txt").write_text(
        "name E N U\n"
        + "".join(f"Réc{i} {e} {n} {u}\n" for i, (e, n, u) in enumerate(observation.antenna_enu_m)),
        encoding="utf-8",
    )
    command = ["calibrate", "in.h5", "--antennas", "antennas.txt", "-o", "s.h5"]
    done = subprocess.run(
        [sys.executable, "-m", "paracal", *command],
        cwd=tmp_path,
        env=os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"},
        capture_output=True,
        timeout=300,
    )
    assert done.returncode == 0 and rb"antenna R\xe9c" in done.stdout


def test_details_favour_slots_with_images_and_include_both_verdicts():
    gain = random_gains((1, 5))
    plain, imaged = slot_result(gain), slot_result(gain, side=2)
    poor_imaged = replace(imaged, verdict="poor")
    assert _choose_slots(one_polarisation([imaged] * 9)) == [0, 4, 8]
    assert _choose_slots(one_polarisation([plain, imaged, "Lost.", plain])) == [1, 2]
    assert _choose_slots(one_polarisation([poor_imaged, poor_imaged, "Lost.", plain])) == [0, 1, 3]


@pytest.mark.parametrize("blank", [0.0, np.nan, np.inf])
def test_a_slot_without_errors_or_residuals_is_still_drawn(report, blank):
    gain = np.ones((4, 5), complex)
    sources = replace(fitted_sources(), shift_sigma=np.full((3, 2), blank))
    result = slot_result(
        gain,
        side=2,
        sources=sources,
        gain_sigma=np.full(gain.shape, blank),
        delay_s=np.full(5, np.nan),
        explained_power=blank,
        residuals={"gain": np.array([[1, 0, 0, blank]])},
    )
    result.images.after[:] = blank
    page = report(one_polarisation([result] * 2), slots=[1])
    assert "Phase (°) at" in page.text
    assert "nan" not in page.text.lower().replace("antenna", "")


def test_a_run_in_which_everything_failed_is_reported(report):
    job = {"frequency_hz": np.array([5e7]), "time_unix_s": np.full((2, 1), np.nan)}
    page = report(one_polarisation(["Empty."] * 2, job=job))
    assert "Do not trust this solution.|Empty." in page.text


def test_plotted_gains_have_the_bandpass_and_the_delay_taken_out():
    frequency_hz, delay_s = np.array([30e6, 41e6]), np.array([0, 200e-9, -7e-9])
    gain = np.array([1, 2j, -0.5j]) * np.exp(-2j * np.pi * frequency_hz[:, None] * delay_s)
    result = slot_result(gain * [[10], [1000]], delay_s=delay_s)
    view = SlotView(one_polarisation([result], 3, {"frequency_hz": frequency_hz}), (0, 0))
    np.testing.assert_allclose(view.amplitude, [[1, 2, 0.5]] * 2)
    np.testing.assert_allclose(view.phase_deg, [[0, 90, -90]] * 2, atol=1e-9)


@pytest.mark.parametrize(
    ("value", "sigma", "text"),
    [
        (1.23456, 0.0123, "1.235 ± 0.012"),
        (-1e-9, 0.5, "0.00 ± 0.50"),
        (1.5234e7, 3.1e4, "(1.5234 ± 0.0031)e7"),
        (2e-8, 1.5e-9, "(2.00 ± 0.15)e-8"),
        (1.0, 0.0, "1"),
        (np.nan, 1.0, "–"),
    ],
)
def test_values_are_written_to_two_figures_of_their_error(value, sigma, text):
    assert measured(value, sigma) == text


def run(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    printed = capsys.readouterr()
    assert printed.out == ""
    return stop.value.code, printed.err


def test_the_commands_write_their_files_and_print_warnings(tmp_path, capsys):
    poor = slot_result(random_gains((1, 48)), verdict="poor", reasons=("Bad \x1b[2J name.",))
    paracal.write_solution(path := tmp_path / "s.h5", assemble([[poor, poor], ["Lost."] * 2]))
    assert run(capsys, "report", path, "--slot", 1)[0] == 0
    assert Page(tmp_path / "s.html").values("href") == ["#slot-1"]
    for format, name, start in (("caltable", "t.dat", b"Head"), ("h5parm", "g.h5", b"\x89HDF")):
        status, said = run(capsys, "export", path, "--format", format, "-o", tmp_path / name)
        assert status == 0
        assert "warning: DO NOT TRUST" in said and r"Bad \x1b[2J name." in said
        assert (tmp_path / name).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("report s.h5 -o ./s.h5", "is also an input"),
        ("export s.h5 --format h5parm -o s.h5", "is also an input"),
        ("export s.h5 --format caltable -o s.h5", "is also an input"),
        ("export s.h5 --format h5parm --interpolate -o g.h5", "is for --format caltable"),
        ("export absent.h5 --format h5parm -o g.h5", "absent.h5: cannot be read"),
        ("export s.h5 --format h5parm -o absent/g.h5", "folder does not exist"),
        ("export s.h5 --format caltable -o .", "not a regular file"),
        ("report s.h5 --slot 2", "no time slot 2. Choose from 0-1"),
    ],
)
def test_mistakes_get_one_message_and_lose_nothing(tmp_path, monkeypatch, capsys, arguments, cause):
    monkeypatch.chdir(tmp_path)
    paracal.write_solution("s.h5", solution_of(random_gains((2, 2, 1, 48))))
    stopped, said = run(capsys, *arguments.split())
    assert stopped == 2
    assert cause in said and said.count("\n") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["s.h5"]
    assert paracal.read_solution("s.h5").verdict == "good"
