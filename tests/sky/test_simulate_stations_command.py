"""`paracal simulate` with the presets that write a station's own files."""

import glob
import shlex
from datetime import UTC, datetime

import numpy as np
import pytest

import paracal
from paracal.cli import main
from paracal.simulation import read_station_truth
from paracal.simulation.station.observer import Observer

SMALL = ["--n-antennas", "12", "--n-subbands", "2"]


def run(*arguments):
    with pytest.raises(SystemExit) as exit_:
        main([str(argument) for argument in arguments])
    return exit_.value.code or 0


def test_the_printed_command_solves_a_sunny_day_to_its_truth(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sizes = ["--n-antennas", "48", "--n-subbands", "3", "--low-mhz", "250", "--rotation", "56.1"]
    start = ["--start", "2024-01-15T12:00+08:00"]
    assert run("simulate", "--preset", "ska-low-night", "-o", "my day", *sizes, *start) == 0
    _, command, pattern, *flags = shlex.split(capsys.readouterr().err.splitlines()[-1])
    assert run(command, *glob.glob(pattern), *flags) == 0  # noqa: PTH207
    truth = read_station_truth("my day/truth.h5")
    assert truth.time_unix_s[0, 0] == pytest.approx(
        datetime(2024, 1, 15, 4, 0, 1, tzinfo=UTC).timestamp(), abs=0.1
    )
    errors = truth.phase_errors_deg(paracal.read_solution("solution.h5"))
    assert errors.shape == (1, 2, 3, 48)
    assert np.sqrt(np.mean(errors**2)) < 2


def test_a_day_of_snapshots_has_a_file_for_each_hour(tmp_path):
    assert (
        run("simulate", "--preset=lofar-xst", "--station=rs509", "--n-slots=2", "-o", tmp_path) == 0
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "20230711_221211_RS509_LBA_INNER_mode3_sb284_xst.dat",
        "20230711_231211_RS509_LBA_INNER_mode3_sb284_xst.dat",
        "truth.h5",
    ]


def test_a_sweep_has_interference_where_its_truth_says(tmp_path):
    band = ["--n-subbands", "20", "--low-mhz", "50", "--high-mhz", "62"]
    assert run("simulate", "--preset", "lofar-acc", "--n-antennas", "8", *band, "-o", tmp_path) == 0
    truth = read_station_truth(tmp_path / "truth.h5")
    matrices = np.fromfile(next(tmp_path.glob("*_acc_512x16x16.dat")), "<c16").reshape(512, 16, 16)
    recorded = matrices[matrices[:, 0, 0] != 0]
    polarised = abs(recorded[:, 0, 1] / recorded[:, 0, 0]) > 0.05
    assert polarised.tolist() == truth.interfered.tolist()
    assert polarised.sum() == 4


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--preset", "lofar"], "Choose from paper, ska-low, ska-low-night"),
        (["--start", "2024-01-01"], "--start: not used by the preset paper"),
        (["--preset", "lofar-acc", "--sky-power", "1"], "--sky-power: not used"),
        (["--preset", "lofar-acc", "--start", "noon"], "'noon' is not a time"),
        (["--preset", "lofar-acc", "--start", "1900-01-01"], "the year must be"),
        (["--preset", "lofar-xst", "--station", "XX999"], "No LBA is known"),
        (["--preset", "lofar-xst", "--n-antennas", "200"], "which records 96"),
        (["--preset", "lofar-xst", "--low-mhz", "150"], "holds only 0"),
        (["--preset", "ska-low-night", "--rotation", "nan"], "within ±360"),
        (["--preset", "ska-low-night", *SMALL, "--diameter-m", "500"], "the sky map ends"),
    ],
)
def test_bad_flags_get_one_message_and_write_nothing(tmp_path, capsys, flags, cause):
    assert run("simulate", "-o", tmp_path / "out", *flags) == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_folder_with_files_needs_force_and_a_failure_leaves_it_alone(tmp_path, monkeypatch):
    measured = tmp_path / "measured_xst.dat"
    measured.write_text("data")
    command = ["simulate", "--preset", "lofar-xst", *SMALL, "-o"]
    assert run(*command, tmp_path) == run(*command, measured, "--force") == 2

    def fill_the_disk(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Observer, "true_gain", fill_the_disk)
        assert run(*command, tmp_path, "--force") == 1
    assert list(tmp_path.iterdir()) == [measured]
    assert run(*command, tmp_path, "--force") == 0
    assert len(list(tmp_path.glob("*_xst.dat"))) == 3
    assert measured.read_text() == "data"
