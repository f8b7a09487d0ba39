"""No command replaces a file of another kind than it writes."""

import fcntl
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import paracal
from paracal._outputs import check_output, is_kind
from paracal.cli import main
from paracal.simulation import simulate
from paracal_common.errors import InputError
from paracal_common.inputs.readers.observation_file import write_observation

pytestmark = pytest.mark.xdist_group("output-guard")

SOLUTION = Path(__file__).with_name("solution-v1.h5")
DOCS = Path(__file__).resolve().parents[2] / "docs"
TABLE_BYTES = 512 * 96 * 16
WRITERS = {
    "caltable": ["export", SOLUTION, "--format", "caltable"],
    "h5parm": ["export", SOLUTION, "--format", "h5parm"],
    "report": ["report", SOLUTION],
    "simulation": ["simulate"],
}


def run(*arguments):
    with pytest.raises(SystemExit) as ended:
        main([str(argument) for argument in arguments])
    return ended.value.code


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """One file of each kind, and data of other kinds. No name has a suffix to go by."""
    folder = tmp_path_factory.mktemp("kinds")
    for kind, command in WRITERS.items():
        assert run(*command, "-o", folder / kind) == 0
    shutil.copy(SOLUTION, folder / "solution")
    shutil.copy(DOCS / "study.md", folder / "study")
    shutil.copy(DOCS / "study-samples.png", folder / "figure")
    write_observation(folder / "observation", simulate().observation)
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(6, 96, 96)) + 1j * rng.normal(size=(6, 96, 96))
    xst = (noise + noise.conj().swapaxes(1, 2)).tobytes()
    (folder / "xst").write_bytes(xst)
    (folder / "xst-of-a-table's-size").write_bytes(xst[:TABLE_BYTES])
    (folder / "sst-of-a-table's-size").write_bytes(rng.uniform(1e6, 1e8, (192, 512)).tobytes())
    (folder / "cut-hdf5").write_bytes(SOLUTION.read_bytes()[:3000])
    (folder / "page").write_text("<!DOCTYPE html>\n<title>Notes on calibration</title>")
    with h5py.File(folder / "recording", "w") as file:
        file["correlation_matrix/data"] = np.ones(4)
    return folder


@pytest.mark.parametrize("kind", [*WRITERS, "solution", "study", "figure"])
def test_a_kind_is_told_from_every_other(files, kind):
    assert [path.name for path in files.iterdir() if is_kind(path, kind)] == [kind]


@pytest.mark.parametrize("kind", WRITERS)
def test_a_command_spares_other_kinds(files, kind, tmp_path, capsys):
    for other in files.iterdir():
        if other.name != kind:
            victim = Path(shutil.copy(other, tmp_path))
            assert run(*WRITERS[kind], "-o", victim) == 2
            assert victim.read_bytes() == other.read_bytes()
            message = capsys.readouterr().err
            assert str(victim) in message and "--force" in message


@pytest.mark.parametrize("kind", WRITERS)
def test_force_replaces_another_kind(kind, tmp_path):
    (tmp_path / "notes").write_text("mine")
    assert run(*WRITERS[kind], "-o", tmp_path / "notes", "--force") == 0
    assert is_kind(tmp_path / "notes", kind)


def test_an_empty_file_and_the_same_kind_are_replaced(tmp_path):
    output = tmp_path / "night.h5"
    output.touch()
    assert run("simulate", "-o", output) == 0
    first = output.read_bytes()
    assert run("simulate", "--seed", 1, "-o", output) == 0
    assert output.read_bytes() != first


def test_force_never_replaces_the_input(tmp_path, capsys):
    solution = Path(shutil.copy(SOLUTION, tmp_path))
    assert run("report", solution, "-o", solution, "--force") == 2
    assert "also an input" in capsys.readouterr().err
    assert solution.read_bytes() == SOLUTION.read_bytes()


@pytest.mark.parametrize("name", ["study.md", "study-wavelength.png"])
def test_a_study_spares_the_folders_other_files(tmp_path, name):
    (tmp_path / name).write_text("mine")
    assert run("study", "-o", tmp_path) == 2
    assert (tmp_path / name).read_text() == "mine"


def test_a_forgotten_name_in_a_shell(files, tmp_path):
    shutil.copy(files / "xst", tmp_path / "1_xst.dat")
    line = '"$0" -m paracal export "$1" --format caltable -o *_xst.dat'
    ended = subprocess.run(
        ["sh", "-c", line, sys.executable, SOLUTION], cwd=tmp_path, capture_output=True, text=True
    )
    assert ended.returncode == 2
    assert "1_xst.dat: exists and is not a CalTable" in ended.stderr
    assert (tmp_path / "1_xst.dat").read_bytes() == (files / "xst").read_bytes()


def test_looking_needs_no_lock(files):
    with (files / "observation").open("rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        with pytest.raises(InputError, match="is an observation, not a simulated observation"):
            check_output(files / "observation", "simulation", False)


def test_the_library_replaces_what_it_is_told_to(tmp_path):
    (tmp_path / "notes.h5").write_text("mine")
    with pytest.warns(paracal.ExportWarning):
        paracal.export_h5parm(SOLUTION, tmp_path / "notes.h5")
    assert is_kind(tmp_path / "notes.h5", "h5parm")


def test_observatories_tables_with_and_without_a_header(shared_data, tmp_path):
    tables = list(shared_data.glob("*/CalTable*.dat"))
    assert tables
    for table in tables:
        assert is_kind(table, "caltable")
        (tmp_path / "bare").write_bytes(table.read_bytes().partition(b"HeaderStop\n")[2])
        assert is_kind(tmp_path / "bare", "caltable")
    for recording in shared_data.glob("*/*_xst.dat"):
        with recording.open("rb") as whole:
            (tmp_path / "cut").write_bytes(whole.read(TABLE_BYTES))
        assert not is_kind(tmp_path / "cut", "caltable")
