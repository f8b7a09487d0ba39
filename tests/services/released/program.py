"""A user's program, written for paracal 0.1.0. It must pass unchanged on every later release.

python program.py local          in a folder that holds obs.h5
python program.py HOST:PORT      against a center whose agents hold obs.h5
"""

import contextlib
import io
import json
import sys
from pathlib import Path

import numpy as np

import paracal
from paracal.cli import main

SUMMARY = {"verdict", "reasons", "converged", "rounds", "solve_seconds", "data_bytes", "wire_bytes"}


def shell(line, status=0):
    """Run a command, check its exit status, and return its standard output."""
    with contextlib.redirect_stdout(io.StringIO()) as out:
        try:
            main(line.split())
        except SystemExit as stop:
            assert stop.code == status, (line, stop.code)
            return out.getvalue()
    raise AssertionError(f"{line}: did not exit")


def raises(kind, call, *arguments, **keywords):
    try:
        call(*arguments, **keywords)
    except kind as error:
        assert isinstance(error, paracal.ParacalError)
    else:
        raise AssertionError(f"{call} did not raise {kind}")


def local():
    from paracal.bounds import bound
    from paracal.simulation import measure_errors, simulate

    observation, truth = simulate(
        seed=1, n_antennas=20, n_subbands=6, diameter_m=80, n_weak_sources=0, sky_power=0.5,
        max_shift=0.01,
    )  # fmt: skip
    solution = paracal.calibrate(observation, "a.h5", weak_sources=False, flag_antennas=[3])
    assert (solution.verdict, solution.reasons) == ("good", ())
    assert solution.gain.shape == solution.gain_sigma.shape == (1, 1, 6, 20)
    assert solution.flag[0, 0].all(axis=0).nonzero()[0].tolist() == [3]
    assert solution.slots.verdict.tolist() == [["good"]]
    assert solution.slots.residuals[0, 0]["gain"].shape[1] == 4
    assert solution.sources.shift_lm.shape == (1, 1, 2, 2)
    assert measure_errors(solution, truth).rms() and bound(truth).multi_wavelength.rms()
    paracal.write_solution("b.h5", paracal.read_solution("a.h5"))
    np.testing.assert_array_equal(paracal.read_solution("b.h5").gain, solution.gain)
    raises(paracal.InputError, paracal.calibrate, "absent.h5")
    raises(paracal.InputError, paracal.calibrate, "obs.h5", no_such_option=1)
    raises(paracal.InputError, paracal.read_solution, "obs.h5")

    calibrate = "calibrate obs.h5 --select-times 0 -o b.h5"
    summary = json.loads(shell(f"{calibrate} --json --gain-model polynomial --terms 3"))
    assert summary.keys() >= SUMMARY and summary["verdict"] == "good"
    assert summary["slots"][0]["terms"] == 3
    shell("export b.h5 --format h5parm -o b.h5parm")
    assert Path("b.h5parm").stat().st_size
    assert json.loads(shell("inspect obs.h5 --json"))
    shell(f"{calibrate} --max-iterations 1", status=3)
    shell(f"{calibrate} --terms 0", status=2)
    shell("calibrate absent.h5 -o b.h5", status=2)
    shell(f"{calibrate} --center 127.0.0.1:0 --patience 0", status=1)


def remote(address):
    with paracal.Client(address) as center:
        job = center.submit("obs.h5", request_id="program", select_times="0", terms=3)
        assert [job.state for job in center.watch(job.job_id)][-1] == "succeeded"
        job = center.get(job.job_id)
        assert (job.inputs, job.options) == (("obs.h5",), {"select_times": "0", "terms": 3})
        assert (job.solves_done, job.solves_total, job.result.verdict) == (2, 2, "good")
        assert center.solution(job.job_id).gain.shape == (1, 2, 6, 20)
        assert next(center.jobs("succeeded", page_size=1)) == job
        assert center.agents("obs.h5")[0].status.files[0].antennas == 20
        raises(paracal.InputError, center.cancel, job.job_id)
        center.delete(job.job_id)
        raises(paracal.InputError, center.get, job.job_id)
        failed = center.wait(center.submit("absent.h5").job_id)
        assert (failed.state, failed.bad_input, failed.result) == ("failed", True, None)

    at = f"--center {address}"
    summary = json.loads(shell(f"calibrate obs.h5 --select-times 1 -o c.h5 --json {at}"))
    assert summary.keys() >= SUMMARY and summary["wire_bytes"] > 0
    job_id = shell(f"jobs submit obs.h5 --select-times 1 {at}").strip()
    assert json.loads(shell(f"jobs watch {job_id} --json {at}"))["state"] == "succeeded"
    shell(f"jobs download {job_id} -o c.h5 {at}")
    assert paracal.read_solution("c.h5").verdict == "good"
    assert job_id in shell(f"jobs list {at}")
    assert "obs.h5" in shell(f"agents {at}")
    assert shell(f"health {address}") == "serving\n"
    shell(f"jobs watch {failed.job_id} {at}", status=2)
    shell(f"jobs download {failed.job_id} -o c.h5 {at}", status=2)
    shell(f"jobs delete {job_id} {failed.job_id} {at}")


if __name__ == "__main__":
    local() if sys.argv[1] == "local" else remote(sys.argv[1])
    print(paracal.__file__)
