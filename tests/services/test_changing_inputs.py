"""Inputs that are written or replaced while real agents hold them."""

import os
from dataclasses import replace

import h5py
import numpy as np
import pytest
from relays import CallRelay, Gate
from rig import assert_same_answer, run, small, write_part

import paracal
from paracal_agent.resources import Resources
from paracal_agent.solve import LocalSolve


@pytest.fixture(scope="module")
def four_slots():
    return small(n_slots=4).observation


def with_other_middle(observation):
    covariance = observation.covariance.copy()
    covariance[1:3] = small(seed=5, n_slots=2).observation.covariance
    return replace(observation, covariance=covariance)


def test_a_file_that_is_being_written_is_skipped_here_and_on_agents(rig, sample):
    folder = write_part(rig.folder / "data" / "a.h5", sample.observation)
    write_part(folder / "b.h5", small(seed=5).observation)
    center = rig.center([rig.agent(folder), rig.agent(folder)])
    with h5py.File(folder / "b.h5", "r+"):
        here = run("calibrate", *sorted(folder.iterdir()), "-o", rig.folder / "s.h5")
        assert here.returncode == 0 and "b.h5: is still being written" in here.stderr
        for inputs in ("*.h5", ["b.h5", "a.h5"]):
            solution = paracal.calibrate(inputs, center=center.address)
            assert_same_answer(solution, sample.answer)
            assert "is still being written" in solution.warnings[0]
        with pytest.raises(paracal.InputError, match="still being written"):
            paracal.calibrate("b.h5", center=center.address)


@pytest.mark.parametrize("restart", [False, True], ids=["running", "restarted"])
def test_an_input_with_other_middle_slots_is_never_mixed_in(rig, four_slots, restart):
    folder = write_part(rig.folder / "data" / "obs.h5", four_slots)
    gate = rig.keep(Gate(2))
    relay = rig.keep(CallRelay(rig.agent(folder).ready().address, gate))
    center = rig.center([relay], "--agent-wait", 1)
    client = rig.client(center)
    job = client.submit("obs.h5")
    gate.wait()
    if restart:
        center.kill()
    write_part(folder / "obs.h5", with_other_middle(four_slots))
    gate.open()
    if restart:
        center.start().ready()
    assert client.wait(job.job_id).state == "failed"
    assert client.wait(client.retry(job.job_id).job_id).state == "failed"
    write_part(folder / "obs.h5", four_slots)
    assert client.wait(client.retry(job.job_id).job_id).state == "succeeded"
    assert_same_answer(client.solution(job.job_id), paracal.calibrate(four_slots))


def during_the_first_solve(monkeypatch, act):
    handle, pending = LocalSolve.handle, [act]

    def hooked(solve, request):
        while pending:
            pending.pop()()
        return handle(solve, request)

    monkeypatch.setattr(LocalSolve, "handle", hooked)


def test_a_solve_that_reads_again_notices_a_change_in_place(tmp_path, four_slots, monkeypatch):
    path = write_part(tmp_path / "obs.h5", four_slots) / "obs.h5"
    other = write_part(tmp_path / "other.h5", with_other_middle(four_slots)) / "other.h5"

    def overwrite():
        before = path.stat()
        path.write_bytes(other.read_bytes())
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))

    monkeypatch.setattr(Resources, "reserve", lambda *_: False)
    during_the_first_solve(monkeypatch, overwrite)
    with pytest.raises(paracal.InputError, match="changed while the job ran"):
        paracal.calibrate(path, select_times=1)


def test_an_input_that_only_grows_is_solved_as_listed(tmp_path, four_slots, monkeypatch):
    first = replace(four_slots, covariance=four_slots.covariance[:2])
    path = write_part(tmp_path / "obs.h5", first) / "obs.h5"
    expected = paracal.calibrate(path)
    during_the_first_solve(monkeypatch, lambda: write_part(path, four_slots))
    np.testing.assert_array_equal(paracal.calibrate(path).gain, expected.gain)
