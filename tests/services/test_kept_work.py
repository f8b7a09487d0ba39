"""Finished work outlasts a failure, a cancellation, a full disk and the loss of the center."""

import json
import os
import shutil
import subprocess
import tarfile
from contextlib import suppress

import grpc
import h5py
import numpy as np
import pytest
from grpc_health.v1.health_pb2 import HealthCheckRequest
from grpc_health.v1.health_pb2_grpc import HealthStub
from large_job import SOLVED, write_wide
from relays import CallRelay, Gate, attempt_of
from rig import PATIENCE, assert_same_answer, command, until, write_part

import paracal

pytestmark = pytest.mark.xdist_group("kept work")


@pytest.fixture(scope="module")
def agent(module_rig, sample):
    folder = write_part(module_rig.folder / "data" / "obs.h5", sample.observation)
    write_wide(folder / "wide.h5", n_slots=10, n_subbands=1600)  # its solution would take 26 MB
    return module_rig.agent(folder).ready()


def held(rig, agent, solve):
    gate = rig.keep(Gate(solve))
    return gate, rig.keep(CallRelay(agent.address, gate))


def solves(relay, job_id):
    """The slots and polarisations that a job opened, once for each time."""
    opened = [attempt_of(request) for method, request, _ in relay.calls if method == "OpenSolve"]
    return [f"{slot}.{pol}" for job, slot, pol, _ in opened if job == job_id]


def assert_first_slot_only(solution, answer):
    assert (solution.partial, solution.verdict) == (True, "poor")
    assert solution.summary()["partial"] is True
    assert solution.reasons[0] == "This solution is partial: it holds 2 of 4 solves."
    assert solution.slots.verdict.tolist() == [["good", "good"], ["poor", "poor"]]
    np.testing.assert_allclose(solution.gain[0], answer.gain[0], atol=1e-7)
    assert solution.flag[1].all() and np.isnan(solution.gain[1]).all()


def test_a_job_that_loses_all_agents_keeps_its_slots_and_goes_on(rig, sample, capsys):
    own = rig.agent(sample.folder).ready()
    gate, relay = held(rig, own, solve=3)
    center = rig.center([relay], "--agent-wait", 0.5)
    client, at, output = rig.client(center), ("--center", center.address), rig.folder / "s.h5"
    job_id = client.submit("obs.h5").job_id
    gate.wait()
    assert_first_slot_only(client.solution(job_id, partial=True), sample.answer)
    own.kill()
    gate.open()

    status, _, said = command(capsys, "jobs", "watch", job_id, *at)
    assert status == 1
    assert f"kept (2 of 4): `paracal jobs retry {job_id}`" in said
    center.kill()
    center.start()
    own.start()
    center.ready()
    status, _, said = command(capsys, "jobs", "download", job_id, "-o", output, *at)
    assert (status, output.exists(), "--partial" in said) == (2, False, True)
    status, _, said = command(capsys, "jobs", "download", job_id, "-o", output, "--partial", *at)
    assert (status, "partial: it holds 2 of 4" in said) == (3, True)
    assert_first_slot_only(paracal.read_solution(output), sample.answer)
    with h5py.File(output) as file:
        assert (file.attrs["partial"], file.attrs["verdict"]) == (True, "poor")

    own.ready()
    until(lambda: client.agents("none")[0].status)
    relay.calls.clear()
    assert command(capsys, "jobs", "retry", job_id, *at)[0] == 0
    job = client.wait(job_id)
    assert (job.state, job.error, job.solves_done) == ("succeeded", None, 4)
    assert solves(relay, job_id) == ["1.0", "1.1"]
    assert command(capsys, "jobs", "download", job_id, "-o", output, "--partial", *at)[0] == 0
    whole = paracal.read_solution(output)
    assert_same_answer(whole, sample.answer)
    assert (whole.partial, whole.data_bytes) == (False, sample.answer.data_bytes)
    until(lambda: not any((rig.state / "slots").iterdir()))
    assert [path.name for path in (rig.state / "solutions").iterdir()] == [f"{job_id}.h5"]
    assert command(capsys, "jobs", "retry", job_id, *at)[0] == 2


def test_retries_of_cancelled_damaged_and_hopeless_jobs(rig, agent, sample):
    gate, relay = held(rig, agent, solve=3)
    client = rig.client(rig.center([relay]))
    job_id = client.submit("obs.h5").job_id
    gate.wait()
    assert client.retry(job_id).state == "running"
    (rig.state / "slots" / job_id / "0-0.slot").write_bytes(b"damaged")
    client.cancel(job_id)
    # The second runner is free, but must wait until the first has let go.
    assert client.retry(job_id).state == client.get(job_id).state == "queued"
    gate.open()
    assert "1 of the job's 4 solves are missing or damaged" in client.wait(job_id).error
    assert client.wait(client.retry(job_id).job_id).state == "succeeded"
    assert solves(relay, job_id) == ["0.0", "0.1", "1.0", "1.0", "1.1", "0.0"]
    assert_same_answer(client.solution(job_id), sample.answer)

    hopeless = client.wait(client.submit("absent.h5").job_id)
    assert client.wait(client.retry(hopeless.job_id).job_id).error == hopeless.error
    with pytest.raises(paracal.InputError, match="No finished solve"):
        client.solution(hopeless.job_id, partial=True)


def test_slots_of_another_release_are_never_mixed_in(rig, agent, sample):
    gate, relay = held(rig, agent, solve=3)
    center = rig.center([relay])
    job_id = rig.client(center).submit("obs.h5").job_id
    gate.wait()
    center.kill()
    gate.open()
    inputs = rig.state / "slots" / job_id / "inputs"
    inputs.write_bytes(inputs.read_bytes().replace(b'"maker": "', b'"maker": "older'))
    relay.calls.clear()
    assert rig.client(center.start().ready()).wait(job_id).state == "succeeded"
    assert solves(relay, job_id) == ["0.0", "0.1", "1.0", "1.1"]


def test_a_live_backup_restores_every_job(rig, agent, sample, capsys):
    gate, relay = held(rig, agent, solve=7)
    center = rig.center([relay], "--max-running", 1)
    client, archive = rig.client(center), rig.folder / "backup.tar"
    names = ("obs.h5", "absent.h5", "obs.h5", "obs.h5")
    done, failed, running, queued = (
        client.submit(name, request_id=str(n)).job_id for n, name in enumerate(names)
    )
    gate.wait()
    backup = ("jobs", "backup", "--center", center.address, "-o", archive)
    archive.write_text("notes")
    assert (command(capsys, *backup)[0], archive.read_text()) == (2, "notes")
    assert command(capsys, *backup, "--force")[0] == command(capsys, *backup)[0] == 0
    before = [client.get(job_id) for job_id in (done, failed)]
    center.kill()
    gate.open()
    shutil.rmtree(rig.state)

    rig.state.mkdir()
    subprocess.run(["tar", "-xf", archive, "-C", rig.state], check=True)
    relay.calls.clear()
    center.start().ready()
    assert [client.get(job_id) for job_id in (done, failed)] == before
    for job_id in (done, running, queued):
        client.wait(job_id)
        assert_same_answer(client.solution(job_id), sample.answer)
    assert solves(relay, running) == ["1.0", "1.1"]
    assert client.submit("obs.h5", request_id="0").job_id == done
    with tarfile.open(archive) as opened:
        assert opened.getnames()[-1] == "jobs.sqlite"


def fill(folder):
    """Take all free space, as another program on the disk would."""
    with suppress(OSError), (folder / "another-program").open("ab", buffering=0) as file:
        for _ in range(8192):
            file.write(bytes(4096))
    assert shutil.disk_usage(folder).free == 0


def test_a_job_too_large_for_the_disk_leaves_the_center_working(
    small_disk, rig, agent, sample, capsys
):
    center = rig.center([agent], state=small_disk)
    client = rig.client(center)
    job = client.wait(client.submit("wide.h5", **SOLVED).job_id)
    assert (job.state, job.bad_input) == ("failed", False)
    assert "free space" in job.error
    partial = client.solution(job.job_id, partial=True)
    assert 0 < job.solves_done == np.count_nonzero(partial.slots.rounds) < job.solves_total

    assert command(capsys, "health", center.address)[0] == 0
    assert_same_answer(paracal.calibrate("obs.h5", center=client), sample.answer)
    client.delete(job.job_id)
    assert shutil.disk_usage(small_disk).free > 11e6


def test_a_center_recovers_from_a_disk_that_stays_full(small_disk, rig, agent, sample, capsys):
    gate, relay = held(rig, agent, solve=3)
    center = rig.center([relay], "--metrics-listen", "127.0.0.1:0", state=small_disk)
    client = rig.client(center)
    # This job's room is in the database, where deleting is itself a write.
    refused = client.wait(client.submit([f"{n:0200}" for n in range(8000)] + ["obs.h5"]).job_id)
    small_jobs = [client.wait(client.submit("absent.h5").job_id) for _ in range(3)]
    job_id = client.submit("obs.h5").job_id
    gate.wait()
    fill(small_disk)
    gate.open()
    assert "free space" in client.wait(job_id).error
    fill(small_disk)
    until(lambda: "not serving: The disk" in center.log)
    client.delete(small_jobs.pop().job_id)
    fill(small_disk)
    center.kill()
    center.start().ready()
    fill(small_disk)

    assert client.get(job_id).state == "failed"
    until(lambda: center.metrics()["paracal_serving"] == 0)
    assert command(capsys, "health", center.address)[0] == 1
    with grpc.insecure_channel(center.address) as channel:
        alive = HealthStub(channel).Check(HealthCheckRequest(service="alive"), PATIENCE)
    assert alive.status == alive.SERVING
    assert center.metrics()["paracal_state_free_bytes"] == 0
    with pytest.raises(paracal.RunError, match="free space"):
        client.submit("obs.h5")
    assert_first_slot_only(client.solution(job_id, partial=True), sample.answer)
    client.backup(rig.folder / "backup.tar")
    for job in small_jobs:
        client.delete(job.job_id)
        fill(small_disk)

    client.delete(refused.job_id)
    until(lambda: center.metrics()["paracal_serving"] == 1)
    assert command(capsys, "health", center.address)[0] == 0
    assert client.wait(client.retry(job_id).job_id).state == "succeeded"
    assert_same_answer(client.solution(job_id), sample.answer)


def test_a_forgotten_output_name_costs_no_data(tmp_path, capsys):
    for minute in range(3):
        (tmp_path / f"20240101_00{minute:02}00_xst.dat").write_bytes(os.urandom(192 * 192 * 16))
    before = {path: path.read_bytes() for path in sorted(tmp_path.iterdir())}
    first = next(iter(before))
    for arguments in (
        ("calibrate", "--station", "LV614", "-o", *before),
        ("jobs", "download", "any", "-o", first),
    ):
        status, _, said = command(capsys, *arguments)
        assert (status, f"{first}: exists and is not a paracal solution" in said) == (2, True)
        assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_only_force_replaces_another_kind_of_file(sample, tmp_path, capsys):
    output = tmp_path / "notes.txt"
    output.write_text("notes")
    calibrate = ("calibrate", sample.folder / "obs.h5", "--select-times", 0, "--json", "-o", output)
    assert command(capsys, *calibrate)[0] == 2
    assert command(capsys, *calibrate, "--force")[0] == 0
    status, out, _ = command(capsys, *calibrate)
    assert (status, json.loads(out)) == (0, paracal.read_solution(output).summary())
