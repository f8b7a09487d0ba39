"""`paracal calibrate` and `paracal.calibrate`, as users call them."""

import json
import os
import pty
import shutil
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from rig import PARACAL, PATIENCE, assert_same_answer, free_port, run, small, until, write_part

import paracal
from paracal.cli import COMMANDS, main
from paracal.simulation import simulate
from paracal_common.options import Options


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path, sample):
    """Runs a command in this process, in a folder that holds `obs.h5`."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(sample.folder / "obs.h5", tmp_path)

    def call(line):
        with pytest.raises(SystemExit) as exit:
            main(line.split())
        return (exit.value.code, *capsys.readouterr())

    return call


def imported_by(*arguments):
    done = run(*arguments, env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert done.returncode == 0
    return {line.rsplit("|")[-1].strip() for line in done.stderr.splitlines()}


def test_help_loads_nothing_heavy():
    loaded = imported_by("--help")
    assert "typer" in loaded
    assert not loaded & {"numpy", "pydantic", "rich", "grpc"}


def test_a_calibration_in_process_loads_nothing_that_it_does_not_use(sample, tmp_path):
    loaded = imported_by("calibrate", sample.folder / "obs.h5", "-o", tmp_path / "s.h5")
    assert "h5py" in loaded
    assert not loaded & {"grpc", "google.protobuf", "scipy", "astropy", "rich", "matplotlib"}


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(cli, command):
    status, out, _ = cli(f"{command} --help")
    assert status == 0
    assert f"Usage: paracal {command}" in out


def test_every_public_name_loads():
    assert all(getattr(paracal, name) for name in paracal.__all__)


@pytest.mark.parametrize("mode", ["", "--agents 2", "--threads 2 --memory-limit 20kB"])
def test_json_is_all_that_is_printed(cli, sample, mode):
    status, out, _ = cli(f"calibrate obs.h5 -o s.h5 --json {mode}")
    summary = json.loads(out)
    assert (status, summary["verdict"], summary["reasons"]) == (0, "good", [])
    assert summary["converged"]
    assert summary["rounds"] > 0
    assert summary["solve_seconds"] > 0
    assert summary["data_bytes"] == sample.observation.covariance.nbytes
    assert (summary["wire_bytes"] > 0) == ("--agents" in mode)
    assert_same_answer(paracal.read_solution("s.h5"), sample.answer)


def test_flags_reach_the_solver_and_the_solution(cli):
    flags = "--gain-model polynomial --terms 3 --no-weak-sources --site=-26.7,116.6,359"
    status, out, _ = cli(f"calibrate *.h5 -o s.out {flags} --flag-antennas 3")
    options = paracal.read_solution("s.out").options
    assert (status, options["weak_sources"], options["site"]) == (0, False, [-26.7, 116.6, 359])
    assert "polynomial (3 terms)" in out
    assert "flagged Y   3" in out


def test_noise_exits_3_and_still_writes_a_solution(cli):
    write_part(Path("noise.h5"), small(sky_power=1e-8).observation)
    status, out, _ = cli("calibrate noise.h5 -o s.h5")
    assert status == 3
    assert paracal.read_solution("s.h5").reasons[0] in out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.h5 -o s.h5", "absent.h5: does not exist"),
        ("obs.h5 absent.h5 -o s.h5 --agents 1", "absent.h5: does not exist"),
        ("obs.h5 *.dat -o s.h5", "*.dat: no file matches"),
        (". -o s.h5", "is a folder"),
        ("obs.h5 -o obs.h5", "is also an input"),
        ("o*.h5 -o ./obs.h5", "is also an input"),
        ("obs.h5 -o .", "not a regular file"),
        ("obs.h5 -o absent/s.h5", "its folder does not exist"),
        ("obs.h5 -o s.h5 --terms 99", "--terms: input should be less than or equal to 8"),
        ("obs.h5 -o s.h5 --sector nan", "--sector: input should be a finite number"),
        ("obs.h5 -o s.h5 --gain-model spline", "'per-subband', not 'spline'"),
        ("obs.h5 -o s.h5 --site 1,2", "--site: give 3 values"),
        ("obs.h5 -o s.h5 --sky absent.txt", "absent.txt: does not exist"),
        ("obs.h5 -o s.h5 --memory-limit 200", "Give a unit"),
        ("obs.h5 -o s.h5 --agents 0", "--agents: give 1 to"),
        ("obs.h5 -o s.h5 --agents 2 --center 127.0.0.1:0", "Give one"),
        ("obs.h5 -o s.h5 --center nowhere", "is not HOST:PORT"),
        ("obs.h5 -o s.h5 --min-baseline-m 1000", "baseline"),
        ("\x1b[2J.h5 -o s.h5", "\\x1b[2J.h5: no file"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(cli, sample, arguments, message):
    status, out, err = cli(f"calibrate {arguments}")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert [path.name for path in Path().iterdir()] == ["obs.h5"]
    assert Path("obs.h5").read_bytes() == (sample.folder / "obs.h5").read_bytes()


def test_a_center_that_is_not_there_exits_1(cli):
    address = f"127.0.0.1:{free_port()}"
    status, _, err = cli(f"calibrate obs.h5 -o s.h5 --center {address} --patience 0.5")
    assert status == 1
    assert f"{address} does not answer (connection refused)" in err


def test_a_terminal_gets_a_progress_bar(sample, tmp_path):
    ours, theirs = pty.openpty()
    command = [*PARACAL, "calibrate", sample.folder / "obs.h5", "-o", tmp_path / "s.h5", "--json"]
    env, shown = os.environ | {"TERM": "xterm"}, b""
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs, env=env) as process:
        os.close(theirs)
        with suppress(OSError):
            while data := os.read(ours, 4096):
                shown += data
        os.close(ours)
        assert json.load(process.stdout)["verdict"] == "good"
    assert b"4/4" in shown


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("end", ["terminate", "kill"])
def test_agent_processes_do_not_outlive_the_command(tmp_path, end):
    write_part(tmp_path / "obs.h5", small(n_slots=200).observation)
    command = [*PARACAL, "calibrate", "obs.h5", "-o", "s.h5", "--agents", "2"]

    def stat(path):
        with suppress(OSError):
            return path.read_text().rsplit(")", 1)[1].split()
        return ["Z", "0"]

    def children():
        found = [p for p in Path("/proc").glob("[0-9]*/stat") if stat(p)[1] == str(process.pid)]
        return found if len(found) == 2 else None

    with subprocess.Popen(command, cwd=tmp_path) as process:
        agents = until(children)
        getattr(process, end)()
    until(lambda: all(stat(agent)[0] == "Z" for agent in agents))
    assert [path.name for path in tmp_path.iterdir()] == ["obs.h5"]


def test_a_signal_ends_a_run_on_agent_processes_quietly(tmp_path):
    write_part(tmp_path / "obs.h5", small(n_slots=200).observation)
    with subprocess.Popen(
        [*PARACAL, "calibrate", "obs.h5", "obs.h5", "-o", "s.h5", "--agents", "1"],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
    ) as process:
        assert b"given twice" in process.stderr.readline()
        process.terminate()
        assert (process.communicate(timeout=PATIENCE)[1], process.returncode) == (b"", 143)
    assert [path.name for path in tmp_path.iterdir()] == ["obs.h5"]


def test_arrays_go_to_agent_processes_and_are_left_unchanged(sample, tmp_path):
    before = sample.observation.covariance.copy()
    solution = paracal.calibrate(sample.observation, tmp_path / "s.h5", agents=2)
    assert_same_answer(solution, sample.answer)
    assert_same_answer(paracal.read_solution(tmp_path / "s.h5"), sample.answer)
    np.testing.assert_array_equal(sample.observation.covariance, before)


def test_the_api_names_its_callers_mistakes(sample):
    observation = sample.observation
    with pytest.raises(paracal.InputError, match=r"gain_modle: there is no such .*try gain_model"):
        paracal.calibrate(observation, gain_modle="delay")
    with pytest.raises(paracal.InputError, match=r"wrap arrays in paracal\.Observation"):
        paracal.calibrate(observation.covariance)
    with pytest.raises(paracal.InputError, match="observation: 'frequency_hz' has shape"):
        paracal.calibrate(replace(observation, frequency_hz=np.ones(2)), agents=1)
    with pytest.raises(paracal.InputError, match="not arrays"):
        paracal.calibrate(observation, center="127.0.0.1:0")


def test_a_pattern_that_matches_a_name_that_is_not_utf8_is_refused(sample, tmp_path):
    (tmp_path / "caf\udce9.h5").write_bytes((sample.folder / "obs.h5").read_bytes())
    with pytest.raises(paracal.InputError, match=r"caf.*must be UTF-8.*Rename"):
        paracal.calibrate(tmp_path / "caf*.h5", agents=1)


@pytest.mark.parametrize("given", [3, "3", b"3", [3], np.array(3), np.array([3])], ids=repr)
def test_an_antenna_may_be_given_in_any_form(given):
    assert Options(flag_antennas=given).flag_antennas == "3"


def test_polarisations_on_agents_of_their_own_give_the_same_answer():
    observation = simulate("ska-low", n_antennas=128, n_subbands=64).observation
    alone = paracal.calibrate(observation, sector=0.01)
    assert alone.verdict == "good"
    assert_same_answer(paracal.calibrate(observation, sector=0.01, agents=2), alone)


def test_text_that_is_not_utf8_exits_2():
    done = run("jobs", "get", "\udcff", "--center", f"127.0.0.1:{free_port()}")
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "not UTF-8" in done.stderr


def test_an_earlier_solution_is_no_input_of_a_job_on_a_center(rig, sample, tmp_path, monkeypatch):
    center = rig.center([rig.agent(sample.folder)])
    monkeypatch.chdir(tmp_path)
    paracal.write_solution("solution.h5", sample.answer)
    assert paracal.calibrate("*.h5", "solution.h5", center=center.address).verdict == "good"
