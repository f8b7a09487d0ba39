"""`paracal follow`, as a process beside a recorder, in process and on a center."""

import json
import subprocess
from dataclasses import replace

import h5py
import numpy as np
import pytest
from rig import PARACAL, assert_same_answer, run, small, until, write_part

import paracal
from paracal_agent.status import MOST_FILES

pytestmark = pytest.mark.xdist_group("follow")

SETTLE = ("--settle", "0.5")
NOON = 1_700_000_000.0


def night(seed, hour=None):
    observation = small(seed=seed).observation
    time = None if hour is None else np.full((1, 6), NOON + 3600 * hour)
    return replace(observation, time_unix_s=time)


def entries(output):
    """What the record says has been solved."""
    path = output / "paracal-follow.jsonl"
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return [entry for entry in map(json.loads, lines) if entry["solution"]]


def names(entry):
    return [name.rpartition("/")[2] for name in entry["files"]]


def solution_of(output, entry):
    return paracal.read_solution(output / "solutions" / entry["solution"])


class Following:
    """A follower of `data`, which writes to `output` beside it."""

    def __init__(self, rig, remote):
        self.data, self.output = rig.folder / "data", rig.folder / "output"
        self.data.mkdir()
        self._log, self._process, self.where = rig.folder / "follow.log", None, []
        if remote:
            self.agent = rig.agent(self.data)
            self.center = rig.center([self.agent])
            self.where = ["--center", self.center.address]
        # On a center it runs in a folder that holds no data.
        self._cwd = rig.folder if remote else self.data
        rig.keep(self)

    def start(self, *arguments):
        command = [*PARACAL, "follow", *arguments, "-o", self.output, *self.where]
        with self._log.open("a") as log:
            self._process = subprocess.Popen(command, cwd=self._cwd, stdout=log, stderr=log)

    def once(self, *arguments):
        return run("follow", *arguments, "--once", "-o", self.output, *self.where, cwd=self._cwd)

    def wait_for(self, condition):
        def holds():
            assert self._process.poll() is None, self.log
            return condition()

        until(holds)

    def solved(self, count):
        self.wait_for(lambda: len(entries(self.output)) >= count)
        return entries(self.output)

    @property
    def log(self):
        return self._log.read_text()

    @property
    def latest(self):
        return paracal.read_solution(self.output / "latest.h5")

    def close(self):
        if self._process:
            self._process.kill()
            self._process.wait()


@pytest.fixture(params=[False, True], ids=["here", "center"])
def following(request, rig):
    return Following(rig, request.param)


def test_each_file_is_solved_once_across_a_kill_and_the_latest_is_good(following):
    data, output = following.data, following.output
    following.start("*.h5", *SETTLE)
    write_part(data / "a.h5", night(1, hour=1))
    following.solved(1)
    assert_same_answer(following.latest, paracal.calibrate(data / "a.h5"))
    following.close()
    (first,) = (output / "solutions").iterdir()
    made = first.stat().st_mtime_ns

    # While it is down: a good night, one that arrives late, one of noise, and a file that is none.
    write_part(data / "b.h5", night(2, hour=2))
    write_part(data / "c.h5", night(3, hour=0))
    blank = night(4, hour=3)
    write_part(data / "d.h5", replace(blank, covariance=0 * blank.covariance + np.eye(20)))
    (data / "notes.h5").write_text("no data")
    following.start("*.h5", *SETTLE)
    solved = following.solved(4)
    assert [(*names(entry), entry["verdict"]) for entry in solved] == [
        ("a.h5", "good"),
        ("b.h5", "good"),
        ("c.h5", "good"),
        ("d.h5", "poor"),
    ]
    assert first.stat().st_mtime_ns == made
    assert_same_answer(following.latest, paracal.calibrate(data / "b.h5"))
    page = (output / "latest.html").read_text()
    assert "b.h5" in page and "calibration: good" in page
    following.wait_for(lambda: "notes.h5: is not a file of covariances" in following.log)


def test_a_sweep_of_one_channel_files_is_one_solution(following):
    nights = [night(1), night(2)]
    for sweep, observation in enumerate(nights):
        for channel in range(6):
            second = 20_000 + 60 * sweep + 10 * channel
            name = f"correlation_burst_{98 + channel}_20240107_{second}_0.hdf5"
            write_part(following.data / name, observation, slice(channel, channel + 1))
    done = following.once("*.hdf5", *SETTLE)
    assert done.returncode == 0, done.stderr
    assert len(done.stdout.splitlines()) == 2
    for entry, observation in zip(entries(following.output), nights, strict=True):
        assert_same_answer(solution_of(following.output, entry), paracal.calibrate(observation))


def test_an_xst_file_that_grows_again_is_solved_from_where_it_stood(following, shared_data):
    folder = shared_data / "lofar-rs509"
    (recorded,) = folder.glob("*_xst.dat")
    matrix, path = np.fromfile(recorded, "<c16"), following.data / recorded.name
    station = ("--station", "RS509", "--rcu-mode", "3", "--antenna-set", "LBA_SPARSE_EVEN")
    path.write_bytes(matrix.tobytes())
    following.start("*_xst.dat", *station, "--no-weak-sources", *SETTLE)
    following.solved(1)
    with path.open("ab") as file:
        file.write((4 * matrix).tobytes())
    first, second = (solution_of(following.output, entry) for entry in following.solved(2))
    assert second.time_unix_s.tolist() == (first.time_unix_s + 1).tolist()
    assert np.nanmedian(second.noise_power / first.noise_power) == pytest.approx(4, rel=0.01)


def test_a_job_left_running_is_taken_up_and_a_lost_agent_is_waited_for(rig):
    following = Following(rig, remote=True)
    client, observation = rig.client(following.center), small(n_slots=12).observation
    write_part(following.data / "a.h5", observation)
    following.start("*.h5", *SETTLE)
    following.wait_for(lambda: list(client.jobs()))
    following.close()
    (job,) = client.jobs()
    assert client.wait(job.job_id).state == "succeeded"
    client.download(job.job_id, rig.folder / "first.h5")

    following.agent.kill()
    following.start("*.h5", *SETTLE)
    following.wait_for(lambda: "Nothing is calibrated until it answers" in following.log)
    following.agent.start()
    following.solved(1)
    assert (following.output / "latest.h5").read_bytes() == (rig.folder / "first.h5").read_bytes()
    following.wait_for(lambda: not list(client.jobs()))


def test_a_job_that_was_stopped_goes_on(rig):
    following = Following(rig, remote=True)
    client = rig.client(following.center)
    write_part(following.data / "a.h5", small(n_slots=20).observation)
    following.start("*.h5", *SETTLE)
    job_id = until(lambda: next(client.jobs(), None)).job_id
    assert client.cancel(job_id).state == "cancelled"
    following.solved(1)
    assert f"job {job_id}: queued again" in following.center.log
    assert (following.latest.verdict, len(following.latest.gain)) == ("good", 20)


def test_a_file_that_its_recorder_holds_open_is_solved_once_closed(rig):
    following = Following(rig, remote=False)
    path = write_part(following.data / "a.h5", night(1)) / "a.h5"
    with h5py.File(path, "r+"):
        following.start("*.h5", *SETTLE)
        following.wait_for(lambda: "a.h5: is still being written" in following.log)
        assert not entries(following.output)
    assert following.solved(1)[0]["verdict"] == "good"


def test_no_file_is_missed_among_more_than_an_agent_lists_at_once(rig):
    following = Following(rig, remote=True)
    for number in range(MOST_FILES + 5):
        (following.data / f"empty-{number}.h5").touch()
    write_part(following.data / "night.h5", night(1))
    done = following.once("*.h5", "--settle", "0")
    assert done.returncode == 2
    assert done.stderr.count("is empty") == MOST_FILES + 5
    assert [names(entry) for entry in entries(following.output)] == [["night.h5"]]


def test_a_kill_before_the_record_redoes_nothing_and_its_own_files_are_no_input(tmp_path):
    write_part(tmp_path / "a.h5", night(1))
    command = ("follow", "**/*.h5", "-o", tmp_path, "--once", "--settle", "0")
    assert run(*command, cwd=tmp_path).returncode == 0
    (solution,) = (tmp_path / "solutions").iterdir()
    made, record = solution.stat().st_mtime_ns, tmp_path / "paracal-follow.jsonl"
    record.write_bytes(record.read_bytes()[:-20])
    (tmp_path / "latest.h5").unlink()
    again = run(*command, cwd=tmp_path)
    assert (again.returncode, "warning" in again.stderr) == (0, False)
    assert [path.stat().st_mtime_ns for path in (tmp_path / "solutions").iterdir()] == [made]
    assert (tmp_path / "latest.h5").read_bytes() == solution.read_bytes()
    assert run(*command, cwd=tmp_path).stdout == ""


def test_a_folder_has_one_follower_and_keeps_a_file_of_another_kind(rig):
    following = Following(rig, remote=False)
    following.start("*.h5")
    following.wait_for(lambda: "Following" in following.log)
    second = following.once("*.h5")
    assert (second.returncode, "another `paracal follow`" in second.stderr) == (2, True)
    following.close()
    write_part(following.output / "latest.h5", night(1))
    refused = following.once("*.h5")
    assert (refused.returncode, "not a paracal solution" in refused.stderr) == (2, True)
