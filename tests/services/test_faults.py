"""No job is lost: each fault is done to real processes, in the middle of a solve."""

import json
import signal
import subprocess
import time

import numpy as np
import pytest
from relays import Cable, CallRelay, Gate, attempt_of
from rig import PARACAL, PATIENCE, assert_same_answer, free_port, run, small, until, write_part

import paracal
from paracal_api.v1 import agent_pb2

METRICS = ("--metrics-listen", "127.0.0.1:0")


def gated(rig, agent, solve=2):
    gate = rig.keep(Gate(solve))
    return gate, rig.keep(CallRelay(agent.ready().address, gate))


def private_disks(rig, sample):
    """Two agents, each with half the band under the same file name."""
    halves = {"low": slice(0, 3), "high": slice(3, 6)}
    return [
        rig.agent(write_part(rig.folder / name / "obs.h5", sample.observation, half))
        for name, half in halves.items()
    ]


@pytest.mark.parametrize("fault", ["killed", "frozen", "cut off"])
def test_others_take_over_from_an_agent_within_15_s(rig, sample, fault):
    survivor, victim = rig.agent(sample.folder), rig.agent(sample.folder)
    gate, relay = gated(rig, survivor)
    cable = rig.keep(Cable(victim.address)) if fault == "cut off" else victim
    client = rig.client(rig.center([relay, cable]))
    job = client.submit("obs.h5")
    gate.wait()
    {"killed": victim.kill, "frozen": victim.freeze, "cut off": lambda: cable.cut()}[fault]()
    gate.open()

    def taken_over():
        opens = (request for method, request, _ in relay.calls if method == "OpenSolve")
        return any(len(agent_pb2.OpenSolveRequest.FromString(r).records) == 6 for r in opens)

    until(taken_over, seconds=15)
    assert client.wait(job.job_id).state == "succeeded"
    solution = client.solution(job.job_id)
    assert_same_answer(solution, sample.answer)
    assert cable.address in " ".join(solution.warnings)


def test_a_step_longer_than_the_pings_and_the_lease_is_no_fault(rig, sample):
    slow, idle = rig.agent(sample.folder, "--lease", 3), rig.agent(sample.folder, "--lease", 3)
    gate, relay = gated(rig, slow)
    client = rig.client(rig.center([relay, idle]))
    job = client.submit("obs.h5")
    gate.wait()
    time.sleep(9)
    gate.open()
    assert client.wait(job.job_id).warnings == ()
    assert_same_answer(client.solution(job.job_id), sample.answer)


def test_a_step_that_never_ends_meets_its_deadline(rig, sample):
    stuck, other = rig.agent(sample.folder), rig.agent(sample.folder)
    _, relay = gated(rig, stuck)
    solution = paracal.calibrate(
        "obs.h5", center=rig.center([relay, other], "--step-timeout", 3).address
    )
    assert_same_answer(solution, sample.answer)
    assert f"{relay.address} did not finish a step within 3 s" in solution.warnings[0]


@pytest.mark.parametrize("allow_partial", [False, True])
def test_subbands_that_nobody_else_holds_are_never_lost_silently(rig, sample, allow_partial):
    low, high = private_disks(rig, sample)
    gate, relay = gated(rig, low, solve=3)
    client = rig.client(rig.center([relay, high], "--agent-wait", 1))
    job = client.submit("obs.h5", allow_partial=allow_partial)
    gate.wait()
    high.kill()
    gate.open()
    job = client.wait(job.job_id)

    message = job.warnings[-1] if allow_partial else job.error
    assert high.address in message
    assert "subbands 3-5 (32.4-42 MHz)" in message
    if not allow_partial:
        assert (job.state, job.bad_input) == ("failed", False)
        assert "after 1 s" in message
        return
    solution = client.solution(job.job_id)
    assert message in solution.warnings
    np.testing.assert_allclose(solution.gain[0], sample.answer.gain[0], atol=1e-7)
    measured = ~solution.flag.all(axis=-1) & ~solution.interpolated
    assert measured[1].tolist() == [[True] * 3 + [False] * 3] * 2


def test_an_agent_that_restarts_with_empty_memory_gives_the_same_answer(rig, sample):
    low, high = private_disks(rig, sample)
    first, relay = gated(rig, low)
    client = rig.client(rig.center([relay, high]))
    job = client.submit("obs.h5")

    # First it is back before the center calls again; then the center has to wait for it.
    second = rig.keep(Gate(2))
    first.wait()
    high.kill()
    high.start().ready()
    relay.after = second
    first.open()
    second.wait()
    high.kill()
    second.open()
    until(lambda: client.get(job.job_id).stage == f"waiting for {high.address}")
    high.start()

    assert client.wait(job.job_id).state == "succeeded"
    assert_same_answer(client.solution(job.job_id), sample.answer)


def test_a_step_whose_reply_is_lost_is_repeated_and_done_once(rig, sample):
    def lose_every_first_reply(method, _request):
        steps = [call for call in relay.calls if call[0] == method]
        repeated = len(steps) > 1 and steps[-1][1] == steps[-2][1]
        return method not in ("ListSubbands", "RenewLeases") and not repeated

    relay = rig.keep(CallRelay(rig.agent(sample.folder).ready().address, lose_every_first_reply))
    solution = paracal.calibrate("obs.h5", center=rig.center([relay]).address)
    assert_same_answer(solution, sample.answer)
    assert solution.warnings == ()
    steps = [call for call in relay.calls if call[0] == "GainStep"]
    assert steps[0::2] == steps[1::2] != []


def test_an_agent_that_is_down_at_the_start_is_named(rig, sample):
    low, high = private_disks(rig, sample)
    absent = f"127.0.0.1:{free_port()}"
    center = rig.center([low, high, absent], "--agent-wait", 0.5)
    command = ["calibrate", "-o", rig.folder / "s.h5", "--json", "--center", center.address]

    done = run(*command, "obs.h5")
    summary = json.loads(done.stdout)
    assert (done.returncode, summary["verdict"]) == (3, "poor")
    assert absent in summary["reasons"][0]
    assert absent in summary["warnings"][0]
    assert absent in done.stderr

    client = rig.client(center)
    allowed = paracal.calibrate("obs.h5", center=client, allow_partial=True)
    assert allowed.verdict == "good"
    assert absent in allowed.warnings[0]

    # The file may be on the absent agent, so this is not the user's mistake.
    with pytest.raises(paracal.RunError, match=f"{absent}.*other.h5"):
        paracal.calibrate(["obs.h5", "other.h5"], center=client)


def test_on_a_shared_volume_an_absent_agent_is_named_and_harmless(rig, sample):
    absent = f"127.0.0.1:{free_port()}"
    center = rig.center([rig.agent(sample.folder), absent, rig.agent(sample.folder)])
    solution = paracal.calibrate("obs.h5", center=center.address)
    assert_same_answer(solution, sample.answer)
    assert absent in solution.warnings[0]


def test_replicas_do_not_vouch_for_an_absent_agent(rig, sample):
    copies = [
        rig.agent(write_part(rig.folder / name / "low.h5", sample.observation, slice(0, 3)))
        for name in "ab"
    ]
    center = rig.center([*copies, f"127.0.0.1:{free_port()}"], "--agent-wait", 0.5)
    solution = paracal.calibrate("*.h5", center=center.address)
    assert solution.verdict == "poor"
    assert "may not be whole" in solution.reasons[0]


@pytest.mark.parametrize("fault", ["removed", "replaced"])
def test_others_take_over_from_an_agent_whose_file_changes(rig, sample, fault):
    folder = write_part(rig.folder / "copy" / "obs.h5", sample.observation)
    gate, relay = gated(rig, rig.agent(sample.folder))
    client = rig.client(rig.center([relay, rig.agent(folder)]))
    job = client.submit("obs.h5")
    gate.wait()
    (folder / "obs.h5").unlink()
    if fault == "replaced":
        write_part(folder / "obs.h5", small(seed=5, n_slots=2, n_polarisations=2).observation)
    gate.open()
    assert client.wait(job.job_id).state == "succeeded"
    solution = client.solution(job.job_id)
    assert_same_answer(solution, sample.answer)
    assert "has lost an input" in " ".join(solution.warnings)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM], ids=["killed", "terminated"])
def test_a_restarted_center_resumes_its_jobs_and_the_client_reconnects(rig, sample, how):
    low, high = private_disks(rig, sample)
    gate, relay = gated(rig, low, solve=3)
    center = rig.center([relay, high], "--max-running", 1, "--grace", 1)
    output = rig.folder / "s.h5"
    command = [*PARACAL, "calibrate", "obs.h5", "-o", output, "--center", center.address]
    with subprocess.Popen(command) as waiting:
        try:
            gate.wait()
            client = rig.client(center)
            queued = client.submit("obs.h5", request_id="second")
            center.process.send_signal(how)
            assert center.process.wait(10) == (0 if how == signal.SIGTERM else -how)
            gate.open()
            center.start()
            assert waiting.wait(PATIENCE) == 0
        finally:
            waiting.kill()

    solution = paracal.read_solution(output)
    assert_same_answer(solution, sample.answer)
    assert solution.data_bytes == sample.answer.data_bytes
    assert client.submit("obs.h5", request_id="second").job_id == queued.job_id
    assert client.wait(queued.job_id).state == "succeeded"
    # Four solves a job, and only the interrupted one twice.
    attempts = {attempt_of(request) for method, request, _ in relay.calls if method == "OpenSolve"}
    assert len(attempts) == 9


def test_a_cancelled_job_frees_the_agents_and_stays_cancelled(rig, sample):
    agent = rig.agent(sample.folder, *METRICS, "--lease", 3600)
    gate, relay = gated(rig, agent)
    center = rig.center([relay], "--max-running", 1)
    client = rig.client(center)
    running, queued = client.submit("obs.h5"), client.submit("obs.h5")
    gate.wait()
    assert agent.metrics()["paracal_held_bytes"] > 0
    assert [client.cancel(job.job_id).state for job in (queued, running)] == ["cancelled"] * 2
    gate.open()
    until(lambda: agent.metrics()["paracal_held_bytes"] == 0)
    assert agent.metrics()["paracal_open_solves"] == 0

    center.kill()
    center.start().ready()
    assert [job.state for job in client.jobs()] == ["cancelled"] * 2
    assert queued.job_id not in agent.log
    assert list((rig.state / "solutions").iterdir()) == []


def test_cancelling_does_not_wait_for_a_long_step(rig, sample):
    gate, relay = gated(rig, rig.agent(sample.folder))
    client = rig.client(rig.center([relay], "--max-running", 1))
    stuck, following = client.submit("obs.h5"), client.submit("obs.h5")
    gate.wait()
    client.cancel(stuck.job_id)
    until(lambda: client.get(following.job_id).state == "succeeded", seconds=PATIENCE / 2)


def test_agents_free_the_solves_of_a_center_that_vanishes(rig, sample):
    agent = rig.agent(sample.folder, *METRICS, "--lease", 3)
    gate, relay = gated(rig, agent)
    center = rig.center([relay])
    rig.client(center).submit("obs.h5")
    gate.wait()
    assert agent.metrics()["paracal_held_bytes"] > 0
    center.kill()
    until(lambda: agent.metrics()["paracal_held_bytes"] == 0)
    assert agent.metrics()["paracal_open_solves"] == 0


def test_an_agent_stops_cleanly_on_sigterm_and_another_carries_on(rig, sample):
    survivor, stopped = rig.agent(sample.folder), rig.agent(sample.folder, "--grace", 2)
    gate, relay = gated(rig, survivor)
    client = rig.client(rig.center([relay, stopped]))
    job = client.submit("obs.h5")
    gate.wait()
    stopped.process.terminate()
    assert stopped.process.wait(10) == 0
    assert "Traceback" not in stopped.log
    gate.open()
    client.wait(job.job_id)
    assert_same_answer(client.solution(job.job_id), sample.answer)


@pytest.mark.parametrize("mode", ["in process", "center"])
def test_a_full_disk_leaves_the_output_as_it_was(rig, sample, mode):
    output = rig.folder / "out" / "s.h5"
    output.parent.mkdir()
    output.write_text("last night's")
    flags = ["--center", rig.center([rig.agent(sample.folder)]).address] if mode == "center" else []
    limited = ["sh", "-c", 'ulimit -f 20; exec "$@"', "-", *PARACAL]
    done = subprocess.run(
        [*limited, "calibrate", "obs.h5", "-o", output, "--force", *flags],
        cwd=sample.folder,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1].startswith(f"error: {output}: could not be written")
    assert "Traceback" not in done.stderr
    assert [path.read_text() for path in output.parent.iterdir()] == ["last night's"]
