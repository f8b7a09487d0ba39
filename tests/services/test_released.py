"""What was stored with, or written for, release 0.1.0 keeps working. `released/` holds both."""

import json
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing, suppress
from dataclasses import asdict
from pathlib import Path

import h5py
import numpy as np
import pytest
from released.surface import facts
from rig import PATIENCE, assert_same_answer

import paracal

pytestmark = pytest.mark.xdist_group("released")

RELEASED = Path(__file__).with_name("released")
TOP = RELEASED.parents[2]
COMMIT = "c11516f"
SOURCES = ("protos", "common", "agent", "fusion_center", "client")


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """Its `data`, the `state` of a center that was killed mid-job, and what that center said."""
    folder = tmp_path_factory.mktemp("released")
    subprocess.run(["tar", "-xf", RELEASED / "stored.tar.xz", "-C", folder], check=True)
    return folder


@pytest.fixture(scope="module")
def center(module_rig, stored):
    shutil.copytree(stored / "state", module_rig.state)
    return module_rig.center([module_rig.agent(stored / "data")])


def run_program(argument, folder, **env):
    """Return where the program's paracal came from."""
    done = subprocess.run(
        [sys.executable, RELEASED / "program.py", argument],
        cwd=folder,
        env=os.environ | env,
        capture_output=True,
        text=True,
        timeout=3 * PATIENCE,
    )
    assert done.returncode == 0, done.stderr
    return Path(done.stdout.strip())


def holds(now, then):
    """Whether `now` has all that `then` had. It may have more keys."""
    if isinstance(then, dict):
        return all(key in now and holds(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds, now, then))
    return now == then


def test_its_jobs_and_solutions_open_whole(module_rig, center, stored, tmp_path):
    client, said = module_rig.client(center), json.loads((stored / "said.json").read_text())
    for state in ("succeeded", "failed", "cancelled"):
        then = said["jobs"][state]
        assert holds(json.loads(json.dumps(asdict(client.get(then["job_id"])), default=str)), then)
    job_id = client.submit("obs.h5", request_id="succeeded").job_id
    assert job_id == said["jobs"]["succeeded"]["job_id"]
    client.download(job_id, tmp_path / "s.h5")
    assert (tmp_path / "s.h5").read_bytes() == (
        stored / f"state/solutions/{job_id}.h5"
    ).read_bytes()

    solution = paracal.read_solution(tmp_path / "s.h5")
    assert holds(solution.summary(), said["summary"])
    paracal.write_solution(tmp_path / "copy.h5", solution)
    with h5py.File(tmp_path / "s.h5") as old, h5py.File(tmp_path / "copy.h5") as new:
        names = ["/"]
        old.visit(names.append)
        for name in names:
            np.testing.assert_equal(
                {k: new[name].attrs[k] for k in old[name].attrs}, {**old[name].attrs}
            )
            if isinstance(old[name], h5py.Dataset):
                np.testing.assert_array_equal(new[name][()], old[name][()], name)


def test_its_unfinished_jobs_finish_as_this_release_solves_them(module_rig, center, stored):
    client, jobs = module_rig.client(center), json.loads((stored / "said.json").read_text())["jobs"]
    assert (jobs["running"]["solves_done"], jobs["running"]["solves_total"]) == (2, 4)
    client.retry(jobs["cancelled"]["job_id"])
    whole = paracal.calibrate(stored / "data/obs.h5")
    for state, expected in (
        ("running", whole),
        ("queued", paracal.calibrate(stored / "data/obs.h5", select_times="1", terms=3)),
        ("cancelled", whole),
    ):
        assert client.wait(jobs[state]["job_id"]).state == "succeeded"
        assert_same_answer(client.solution(jobs[state]["job_id"]), expected)


def assert_upgraded(rig, state):
    center = rig.center(["127.0.0.1:0"], state=state)
    rig.client(center).submit("obs.h5")
    center.kill()
    with closing(sqlite3.connect(state / "jobs.sqlite")) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (2,)
        assert database.execute("PRAGMA integrity_check").fetchone() == ("ok",)
        assert database.execute("SELECT count(*) FROM jobs NATURAL JOIN requests").fetchone() == (
            6,
        )
    assert (state / "jobs.sqlite").stat().st_size < 100_000
    return center


def test_its_store_is_upgraded_and_gives_back_its_slots_room(rig, stored):
    shutil.copytree(stored / "state", rig.state)
    assert_upgraded(rig, rig.state)


def test_its_store_is_upgraded_even_on_a_disk_that_its_slots_filled(small_disk, rig, stored):
    shutil.copytree(stored / "state", small_disk, dirs_exist_ok=True)
    with closing(sqlite3.connect(small_disk / "jobs.sqlite", isolation_level=None)) as database:
        database.execute("PRAGMA locking_mode = EXCLUSIVE")
        for first, size in ((100, 500_000), (1000, 1)):
            with suppress(sqlite3.OperationalError):
                for slot in range(first, first + 900):
                    add = "INSERT INTO slots SELECT job_id, ?, 0, randomblob(?) FROM runs"
                    database.execute(add, (slot, size))
    assert shutil.disk_usage(small_disk).free == 0
    assert "rebuilding" in assert_upgraded(rig, small_disk).log


def test_its_client_works_against_this_center(center, tmp_path):
    archive = ["git", "-C", TOP, "archive", "-o", tmp_path / "old.tar", COMMIT, *SOURCES]
    if not shutil.which("git") or subprocess.run(archive, capture_output=True).returncode:
        pytest.skip(f"this checkout has no history with commit {COMMIT}")
    subprocess.run(["tar", "-xf", "old.tar"], cwd=tmp_path, check=True)
    path = os.pathsep.join(str(tmp_path / source) for source in SOURCES)
    assert run_program(center.address, tmp_path, PYTHONPATH=path).is_relative_to(tmp_path)


def test_a_program_written_for_it_still_runs(center, stored, tmp_path):
    shutil.copy(stored / "data/obs.h5", tmp_path)
    for argument in ("local", center.address):
        assert run_program(argument, tmp_path) == Path(paracal.__file__)


def test_no_name_argument_or_flag_is_gone_or_newly_needed():
    then, now = set((RELEASED / "surface.txt").read_text().splitlines()), facts()
    assert len(then) > 500
    assert sorted(fact for fact in then - now if " NEEDS " not in fact) == []
    demands = (fact for fact in now - then if " NEEDS " in fact)
    assert sorted(fact for fact in demands if fact.split(" NEEDS ")[0] in then) == []


def test_its_protos_are_not_broken():
    buf = shutil.which("buf", path=Path(sys.executable).parent)
    if buf is None:
        pytest.skip("buf is absent (`make setup` installs it)")
    rules = json.dumps({"version": "v2", "breaking": {"use": ["FILE"]}})
    against = ["--against", RELEASED / "protos", "--against-config", rules, "--config", rules]
    done = subprocess.run([buf, "breaking", ".", *against], cwd=TOP / "protos", capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")
