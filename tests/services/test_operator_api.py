"""The operators' calls, on a real center with three agents that each hold a third of the band."""

import json
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from types import SimpleNamespace

import grpc
import numpy as np
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from relays import CallRelay, Gate
from rig import assert_same_answer, run, until, write_part

import paracal
from paracal_api.v1 import agent_pb2
from paracal_api.v1 import center_pb2 as api
from paracal_api.v1.center_pb2_grpc import CenterServiceStub
from paracal_center.service.runner import MOST_FRUITLESS_STARTS
from paracal_common import limits
from paracal_common.wire import chunks, convert

pytestmark = pytest.mark.xdist_group("operator api")
Code = grpc.StatusCode


@pytest.fixture(scope="module")
def network(module_rig, sample):
    rig = module_rig
    folders = [
        write_part(rig.folder / f"disk{n}" / "obs.h5", sample.observation, slice(n, None, 3))
        for n in range(3)
    ]
    (folders[0] / "notes.txt").write_text("no covariances here")
    agents = [rig.agent(folder) for folder in folders]
    relays = [rig.keep(CallRelay(agent.ready().address)) for agent in agents]
    settings = {"PARACAL_MAX_RUNNING": "1", "PARACAL_MAX_QUEUED": "2"}
    center = rig.center(relays, "--metrics-listen", "127.0.0.1:0", env=settings)
    channel = rig.keep(grpc.insecure_channel(center.address))
    return SimpleNamespace(
        rig=rig,
        agents=agents,
        relays=relays,
        center=center,
        client=rig.client(center),
        channel=channel,
        stub=CenterServiceStub(channel),
    )


def refusal(call, request):
    with pytest.raises(grpc.RpcError) as error:
        reply = call(request, timeout=60)
        next(reply)
    return error.value.code()


def finished(network, *inputs, **options):
    return network.client.wait(network.client.submit(inputs or "obs.h5", **options).job_id)


def inflated_arrays(calls):
    for method, request, replies in calls:
        name = method.rpartition("/")[2]
        for kind, data in [("Request", request), *(("Response", reply) for reply in replies)]:
            for _, array in chunks._arrays(getattr(agent_pb2, name + kind).FromString(data)):
                yield convert._decode_array(array).tobytes()


def test_private_disks_give_the_answer_and_no_covariance_leaves_them(network, sample):
    before = network.center.metrics()
    for relay in network.relays:
        relay.calls.clear()
    job = finished(network)
    solution = network.client.solution(job.job_id)
    assert_same_answer(solution, sample.answer)
    assert (job.solves_done, job.solves_total, job.warnings) == (4, 4, ())
    assert job.created <= job.started <= job.ended

    calls = [call for relay in network.relays for call in relay.calls]
    traffic = b"".join(request + b"".join(replies) for _, request, replies in calls)
    assert solution.wire_bytes == job.result.wire_bytes == pytest.approx(len(traffic), rel=0.005)
    traffic_in_arrays = b"".join(inflated_arrays(calls))
    assert sample.observation.antenna_enu_m[5].tobytes() in traffic_in_arrays  # so a search can hit
    for entry in sample.observation.covariance[:, :, :, 3, 5].flat:
        assert entry.tobytes() not in traffic + traffic_in_arrays
        assert np.complex64(entry).tobytes() not in traffic + traffic_in_arrays

    grown = {key: value - before.get(key, 0) for key, value in network.center.metrics().items()}
    assert grown['paracal_jobs_ended_total{state="succeeded"}'] == 1
    assert grown["paracal_rounds_total"] == solution.rounds
    both_ways = [f'paracal_wire_bytes_total{{direction="{way}"}}' for way in ("sent", "received")]
    assert sum(map(grown.get, both_ways)) == pytest.approx(len(traffic), rel=0.005)
    steps = sum(method == "GainStep" for method, _, _ in calls)
    assert grown['paracal_agent_call_seconds_count{method="GainStep"}'] == steps
    assert grown['paracal_rpc_seconds_count{method="SubmitJob"}'] == 1
    assert f"job {job.job_id}: succeeded" in network.center.log
    assert all(job.job_id in agent.log for agent in network.agents)


def test_a_request_id_makes_one_job_however_often_it_is_sent(network):
    def submit(_):
        return network.client.submit("obs.h5", request_id="once", terms=3, select_times="0").job_id

    with ThreadPoolExecutor(4) as pool:
        (job_id,) = set(pool.map(submit, range(8)))
    assert network.client.wait(job_id).options == {"terms": 3, "select_times": "0"}
    other = api.SubmitJobRequest(inputs=["other.h5"], request_id="once")
    assert refusal(network.stub.SubmitJob, other) == Code.ALREADY_EXISTS


def test_jobs_queue_up_to_the_limit(network):
    client, stub = network.client, network.stub
    gate = network.relays[0].after = network.rig.keep(Gate())
    first = client.submit("obs.h5", select_times="0").job_id
    gate.wait()
    waiting = [client.submit("obs.h5", select_times="0").job_id for _ in range(2)]
    assert [job.job_id for job in client.jobs("running")] == [first]
    assert [job.job_id for job in client.jobs("queued")] == waiting[::-1]
    assert network.center.metrics()['paracal_jobs{state="queued"}'] == 2
    assert refusal(stub.SubmitJob, api.SubmitJobRequest(inputs=["x"])) == Code.RESOURCE_EXHAUSTED
    assert refusal(stub.DeleteJob, api.DeleteJobRequest(job_id=first)) == Code.FAILED_PRECONDITION
    download = api.DownloadSolutionRequest(job_id=first)
    assert refusal(stub.DownloadSolution, download) == Code.FAILED_PRECONDITION

    watched = client.watch(waiting[0])
    states = [next(watched).state]
    client.cancel(waiting[1])
    gate.open()
    states += [job.state for job in watched]
    assert list(dict.fromkeys(states)) == ["queued", "running", "succeeded"]
    assert client.get(first).ended <= client.get(waiting[0]).started
    assert refusal(stub.CancelJob, api.CancelJobRequest(job_id=first)) == Code.FAILED_PRECONDITION
    assert client.cancel(waiting[1]).state == "cancelled"


def test_pages_hold_every_job_once_while_jobs_come_and_go(network):
    for index in range(5):
        finished(network, f"absent-{index}.h5")
    everything = [job.job_id for job in network.client.jobs()]
    pages = network.client.jobs(page_size=2)
    seen = [next(pages).job_id for _ in range(2)]
    network.client.delete(seen[1])
    finished(network, "absent.h5")
    assert seen + [job.job_id for job in pages] == everything


def test_deleting_a_job_removes_its_solution(network):
    job_id = finished(network, select_times="0").job_id
    assert list(network.rig.state.rglob(f"{job_id}*"))
    network.client.delete(job_id)
    assert not list(network.rig.state.rglob(f"{job_id}*"))
    assert refusal(network.stub.GetJob, api.GetJobRequest(job_id=job_id)) == Code.NOT_FOUND


def test_a_damaged_solution_is_not_passed_on(network, tmp_path):
    job_id = finished(network, select_times="0").job_id
    (path,) = network.rig.state.rglob(f"{job_id}.h5")
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(paracal.RunError, match="missing or damaged"):
        network.client.download(job_id, tmp_path / "s.h5")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    "method", ["GetJob", "WatchJob", "CancelJob", "DownloadSolution", "DeleteJob"]
)
def test_an_unknown_job_is_not_found(network, method):
    request = getattr(api, f"{method}Request")(job_id="' OR 1=1 --\n../jobs")
    assert refusal(getattr(network.stub, method), request) == Code.NOT_FOUND


@pytest.mark.parametrize(
    "fields",
    [
        {"inputs": []},
        {"inputs": [""]},
        {"inputs": ["../disk1/obs.h5"]},
        {"inputs": ["/obs.h5"]},
        {"inputs": ["x" * (limits.MAX_NAME_LENGTH + 1)]},
        {"inputs": ["x"] * (limits.MAX_INPUTS + 1)},
        {"request_id": "x" * 257},
        {"options": {"terms": 2.5}},
        {"options": {"sector": float("inf")}},
        {"options": {"é" * 9000: 1}},
        {"options": {"sky": {"name": "../sky.txt"}}},
        {"options": {"sky": {"name": "s", "text": "x" * (limits.MAX_TEXT_BYTES + 1)}}},
    ],
)
def test_a_bad_request_is_refused_at_once(network, fields):
    request = api.SubmitJobRequest(**{"inputs": ["obs.h5"]} | fields)
    assert refusal(network.stub.SubmitJob, request) == Code.INVALID_ARGUMENT


def test_a_bad_page_is_refused(network):
    for request in (api.ListJobsRequest(page_token="1; --"), api.ListJobsRequest(page_size=-1)):
        assert refusal(network.stub.ListJobs, request) == Code.INVALID_ARGUMENT


def test_a_message_past_the_limit_is_refused(network):
    request = api.GetJobRequest(job_id="x" * limits.MAX_MESSAGE_BYTES)
    assert refusal(network.stub.GetJob, request) == Code.RESOURCE_EXHAUSTED


def test_bad_input_at_an_agent_exits_2_and_cannot_forge_a_log_line(network, tmp_path):
    with pytest.raises(paracal.InputError, match="no agent has such a file"):
        paracal.calibrate("absent\nforged line", center=network.client)
    assert "\nforged line" not in network.center.log
    env = {"PARACAL_CENTER": network.center.address}
    done = run("calibrate", "notes.txt", "-o", tmp_path / "s.h5", env=env)
    assert done.returncode == 2
    assert "error: notes.txt: is not a file of covariances" in done.stderr
    assert f"At agent {network.relays[0].address}" in done.stderr


def test_a_local_antenna_table_travels_with_the_job(network, sample, tmp_path):
    rows = [
        f"Ω{n},{e},{north},{u}" for n, (e, north, u) in enumerate(sample.observation.antenna_enu_m)
    ]
    (tmp_path / "table.csv").write_text("\r\n".join(["name,east,north,up", *rows]), "utf-16")
    job = finished(network, antennas=tmp_path / "table.csv", select_times="0")
    assert job.options["antennas"] == {"name": str(tmp_path / "table.csv")}
    assert network.client.solution(job.job_id).station.antenna_names[3] == "Ω3"


def test_agents_say_what_they_hold(network):
    done = run("agents", "--center", network.center.address, "--json")
    agents = json.loads(done.stdout)
    assert [agent["name"] for agent in agents] == [relay.address for relay in network.relays]
    notes, held = agents[0]["status"]["files"]
    assert "not a file of covariances" in notes["problem"]
    assert (held["name"], held["antennas"], held["times"], held["subbands"]) == ("obs.h5", 20, 2, 2)
    assert (held["min_frequency_hz"], held["max_frequency_hz"]) == pytest.approx((18e6, 32.4e6))
    assert [len(agent.status.files) for agent in network.client.agents("*.txt")] == [1, 0, 0]


def test_both_services_answer_health_checks(network):
    check = health_pb2_grpc.HealthStub(network.channel).Check
    for service in ("", "paracal_api.v1.CenterService"):
        reply = check(health_pb2.HealthCheckRequest(service=service), timeout=60)
        assert reply.status == health_pb2.HealthCheckResponse.SERVING
    assert run("health", network.agents[0].address).returncode == 0


def test_a_port_or_a_state_folder_in_use_is_refused(network, tmp_path):
    done = run("agent", "--data", tmp_path, "--listen", network.agents[0].address)
    assert (done.returncode, done.stdout) == (1, "")
    assert "Cannot listen on" in done.stderr
    agent = ("--agent", network.agents[0].address)
    done = run("center", "--state", network.rig.state, "--listen", "127.0.0.1:0", *agent)
    assert done.returncode == 1
    assert "Another center uses it" in done.stderr


def test_a_state_folder_from_a_later_release_is_left_alone(network, tmp_path):
    with closing(sqlite3.connect(tmp_path / "jobs.sqlite")) as database:
        database.execute("PRAGMA user_version = 99")
    before = (tmp_path / "jobs.sqlite").read_bytes()
    agent = ("--agent", network.agents[0].address)
    done = run("center", "--state", tmp_path, "--listen", "127.0.0.1:0", *agent)
    assert done.returncode == 2
    assert "schema version 99" in done.stderr
    assert (tmp_path / "jobs.sqlite").read_bytes() == before


def test_a_job_that_keeps_killing_the_center_is_given_up(network, rig):
    gate = rig.keep(Gate())
    center = rig.center([rig.keep(CallRelay(network.agents[0].address, gate))])
    client = rig.client(center)
    job_id = client.submit("obs.h5").job_id
    gate.wait()
    center.kill()
    with closing(sqlite3.connect(rig.state / "jobs.sqlite")) as database, database:
        database.execute(
            "UPDATE jobs SET fruitless_starts = fruitless_starts * ?", [MOST_FRUITLESS_STARTS]
        )
    center.start()
    assert "The center died" in until(lambda: client.get(job_id).error)
