"""Clients with gRPC's default limits, and the requests that Node's proto-loader makes."""

from types import SimpleNamespace

import grpc
import pytest
from rig import PATIENCE

from paracal_api.v1 import center_pb2 as api
from paracal_api.v1.center_pb2_grpc import CenterServiceStub
from paracal_api.v1.status_pb2 import AgentStatus, HeldFile
from paracal_center.service.reply_size import fit_agents
from paracal_center.service.request_options import gather_options
from paracal_common.options import Options

pytestmark = pytest.mark.xdist_group("other languages")

# As @grpc/proto-loader 0.8.1 serialises {inputs: ["obs.h5"], ...} with keepCase.
# common_options: {flag_antennas: "3", terms: 3, select_times: "0", weak_sources: false,
#   frequency_range: [10, 50]}
TYPED = "0a066f62732e68352a1e4a0133620130721000000000000024400000000000004940800103900100"
# options: {fields: {flag_antennas: {numberValue: 3}, terms: {numberValue: 3},
#   select_times: {listValue: {values: [{numberValue: 0}]}}}}
STRUCT = (
    "0a066f62732e6835124f0a1a0a0d666c61675f616e74656e6e617312091100000000000008400a1d0a0c73656c65"
    "63745f74696d6573120d320b0a091100000000000000000a120a057465726d731209110000000000000840"
)
# options: {fields: {flag_antennas: {number_value: 3}}}
NO_KIND = "0a066f62732e683512130a110a0d666c61675f616e74656e6e61731200"


@pytest.fixture(scope="module")
def network(module_rig, sample):
    center = module_rig.center([module_rig.agent(sample.folder)])
    channel = module_rig.keep(grpc.insecure_channel(center.address))
    return SimpleNamespace(client=module_rig.client(center), stub=CenterServiceStub(channel))


def from_node(text):
    return api.SubmitJobRequest.FromString(bytes.fromhex(text))


@pytest.mark.parametrize("sent", [TYPED, STRUCT], ids=["typed", "struct"])
def test_options_from_node_reach_the_solver(network, sent):
    job_id = network.stub.SubmitJob(from_node(sent), PATIENCE).job.job_id
    assert network.client.wait(job_id).options["terms"] == 3
    solution = network.client.solution(job_id)
    assert solution.slots.terms.tolist() == [[3, 3]]
    assert solution.flag.all(axis=(0, 1, 2)).nonzero()[0].tolist() == [3]
    assert solution.options["weak_sources"] is (sent == STRUCT)


def test_options_that_are_unclear_are_refused(network):
    nested = api.SubmitJobRequest(inputs=["obs.h5"], options={"flag_antennas": [1]})
    nested.options.fields["flag_antennas"].list_value.values.add()
    twice = api.SubmitJobRequest(inputs=["x"], options={"terms": 2}, common_options={"terms": 3})
    for request, message in (
        (from_node(NO_KIND), "flag_antennas: its value has no kind"),
        (nested, "flag_antennas: its value has no kind"),
        (twice, "terms: is in both"),
        (api.SubmitJobRequest(inputs=["x"], common_options={"rcu_mode": 0}), "rcu_mode: "),
        (api.SubmitJobRequest(inputs=["x"], common_options={"sector": float("nan")}), "sector: "),
    ):
        with pytest.raises(grpc.RpcError) as error:
            network.stub.SubmitJob(request, PATIENCE)
        assert error.value.code() == grpc.StatusCode.INVALID_ARGUMENT
        assert error.value.details().startswith(message)


def test_every_typed_field_is_the_option_of_its_name():
    values = {
        "station": "LV614",
        "antenna_set": "LBA_OUTER",
        "rcu_mode": 3,
        "subband": 0,
        "antennas": {"name": "table.csv"},
        "site": [57.5, 21.8, 10],
        "sky": {"name": "sky.txt", "text": ""},
        **{
            f"{a}_{b}": "1-2" for a in ("select", "flag") for b in ("antennas", "subbands", "times")
        },
        "frequency_range": [30, 70.5],
        "gain_model": "delay",
        "terms": 2,
        "sector": 0.0,
        "weak_sources": False,
        "max_weak_sources": 0,
        "combine": True,
    }
    assert values.keys() == set(api.CommonOptions.DESCRIPTOR.fields_by_name)
    assert gather_options(api.SubmitJobRequest(common_options=values)) == Options(**values)


def test_huge_jobs_fit_the_default_limit_in_every_reply(rig):
    center = rig.center(["127.0.0.1:0"], "--agent-wait", 0)  # so the jobs fail at once
    stub = CenterServiceStub(rig.keep(grpc.insecure_channel(center.address)))
    names = [f"station/LV614/2024-01-01/statistics/20240101_{n}_xst.dat" for n in range(80_000)]
    requests = [
        api.SubmitJobRequest(inputs=[name * 40 for name in names[:1000]]),
        api.SubmitJobRequest(inputs=names),
        api.SubmitJobRequest(inputs=["x"], options={"antenna_set": "x" * 2**23}),
    ]
    ids = [stub.SubmitJob(request, PATIENCE).job.job_id for request in requests]
    for job_id, request in zip(ids, requests, strict=True):
        *_, last = stub.WatchJob(api.WatchJobRequest(job_id=job_id), PATIENCE)
        assert last.job == stub.GetJob(api.GetJobRequest(job_id=job_id), PATIENCE).job
        kept = len(request.inputs) - last.job.inputs_omitted
        assert list(last.job.inputs) == request.inputs[:kept]
        assert (last.job.inputs_omitted > 0) == (job_id == ids[1])
    listed, request = [], api.ListJobsRequest()
    while not listed or request.page_token:
        page = stub.ListJobs(request, PATIENCE)
        listed += [job.job_id for job in page.jobs]
        request.page_token = page.next_page_token
    assert listed[:3] == ids[::-1]
    assert rig.client(center).get(ids[1]).inputs == tuple(names)


def test_many_agents_files_fit_the_default_limit():
    status = AgentStatus(files=[HeldFile(name="x" * 200, problem="y" * 200)] * 1000)
    agents = fit_agents([api.Agent(name=str(n), status=status) for n in range(20)])
    assert 3.5e6 < api.ListAgentsResponse(agents=agents).ByteSize() < 2**22
    assert all(agent.status.files and agent.status.files_truncated for agent in agents)
