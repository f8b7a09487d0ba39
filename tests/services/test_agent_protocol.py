"""One suite for the `Agent` protocol, run on the local object and on the gRPC stub."""

import dataclasses
import os
import uuid

import numpy as np
import pytest
from rig import assert_same_answer, small, write_part

from paracal_agent.folders import DataFolder
from paracal_agent.local import LocalAgent
from paracal_agent.resources import Resources
from paracal_center.job.driver import run_job
from paracal_center.job.spec import InProcessFleet, JobSpec
from paracal_center.remote.fleet import Network, RemoteFleet
from paracal_common import limits
from paracal_common.errors import InputError, RunError
from paracal_common.model.listing import Record
from paracal_common.options import Options
from paracal_common.read_options import TextFile
from paracal_common.steps import messages
from paracal_common.wire.addresses import parse_address
from paracal_common.wire.security import Caller

pytestmark = pytest.mark.xdist_group("agent protocol")


@pytest.fixture(scope="module")
def folder(tmp_path_factory, sample):
    """A data folder, and beside it a file that must stay out of reach."""
    top = tmp_path_factory.mktemp("protocol")
    data = write_part(top / "data" / "obs.h5", sample.observation)
    for name in ("night/1/a[0].h5", "night/2/b.h5", "night/.hidden.h5", "../outside/secret.h5"):
        write_part(data / name, sample.observation, slice(0, 2))
    (data / "links").mkdir()
    (data / "links/inside.h5").symlink_to("../obs.h5")
    (data / "links/file.h5").symlink_to(top / "outside/secret.h5")
    (data / "links/folder").symlink_to(top / "outside")
    os.mkfifo(data / "pipe")
    return data


@pytest.fixture(scope="module")
def address(module_rig, folder):
    return parse_address(module_rig.agent(folder).ready().address, "")


@pytest.fixture(params=["local", "grpc"])
def agent(request, folder):
    if request.param == "local":
        yield LocalAgent("local", DataFolder(folder), Resources(1))
        return
    with RemoteFleet(Network((request.getfixturevalue("address"),), Caller())) as fleet:
        yield fleet.agents()[0]


@pytest.fixture(scope="module")
def steps(folder):
    """The requests and replies of one real solve."""
    local, calls = LocalAgent("local", DataFolder(folder), Resources(1)), {}

    class Spy:
        name, list_subbands = "spy", staticmethod(local.list_subbands)

        def call(self, solve_id, sequence, request):
            reply = local.call(solve_id, sequence, request)
            calls.setdefault(solve_id, []).append((request, reply))
            return reply

    run_job(JobSpec("job", ("obs.h5",), Options()), InProcessFleet(Spy()))
    return next(iter(calls.values()))


@pytest.fixture
def solve_id():
    return uuid.uuid4().hex


def assert_close(value, expected):
    if isinstance(expected, tuple):
        for part, wanted in zip(value, expected, strict=True):
            assert_close(part, wanted)
    elif dataclasses.is_dataclass(expected):
        for field in dataclasses.fields(expected):
            assert_close(getattr(value, field.name), getattr(expected, field.name))
    elif expected is None:
        assert value is None
    else:
        np.testing.assert_allclose(value, expected, rtol=1e-6, atol=1e-9)


def names(agent, *patterns, **options):
    return [listing.name for listing in agent.list_subbands(patterns, Options(**options))]


def test_a_whole_job_gives_the_answer(agent, sample):
    solution = run_job(JobSpec("job", ("obs.h5",), Options()), InProcessFleet(agent))
    assert_same_answer(solution, sample.answer)


def test_no_step_is_done_twice(agent, steps, solve_id):
    for sequence, (request, reply) in enumerate(steps):
        for _ in range(2):
            assert_close(agent.call(solve_id, sequence, request), reply)


def test_a_late_step_is_refused(agent, steps, solve_id):
    for sequence, (request, _) in enumerate(steps[:3]):
        agent.call(solve_id, sequence, request)
    with pytest.raises(RunError, match="past step 1"):
        agent.call(solve_id, 1, steps[1][0])
    assert_close(agent.call(solve_id, 3, steps[3][0]), steps[3][1])


def test_a_closed_solve_is_gone(agent, steps, solve_id):
    agent.call(solve_id, 0, steps[0][0])
    agent.call(solve_id, 1, messages.CloseSolveRequest())
    with pytest.raises(RunError, match=r"is not open|forgot its solve"):
        agent.call(solve_id, 2, steps[1][0])


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("./obs.h5", ["obs.h5"]),
        ("*.h5", ["obs.h5"]),
        ("night/*/*.h5", ["night/1/a[0].h5", "night/2/b.h5"]),
        ("night/**/*.h5", ["night/1/a[0].h5", "night/2/b.h5"]),
        ("night/1/a[0].h5", ["night/1/a[0].h5"]),
        ("links/inside.h5", ["links/inside.h5"]),
        ("absent.h5", []),
        ("obs.h5/*", []),
    ],
)
def test_names_and_patterns(agent, pattern, expected):
    assert names(agent, pattern) == expected


@pytest.mark.parametrize(
    "name",
    [
        "../outside/secret.h5",
        "night/../../outside/secret.h5",
        "{outside}/secret.h5",
        "links/file.h5",
        "links/folder/secret.h5",
        "links/folder/absent.h5",
    ],
)
def test_nothing_outside_the_folder_is_read(agent, folder, steps, solve_id, name):
    name = name.format(outside=folder.parent / "outside")
    with pytest.raises(InputError, match="data folder"):
        names(agent, name)
    with pytest.raises(InputError, match="data folder"):
        names(agent, "obs.h5", antennas=TextFile(name=name))
    with pytest.raises(InputError, match="data folder"):
        agent.call(solve_id, 0, dataclasses.replace(steps[0][0], records=(Record(name, 0, 0),)))


@pytest.mark.parametrize("pattern", ["links/folder/*", "links/fo*/s*", "**/fo*/*"])
def test_a_pattern_does_not_reveal_names_outside_the_folder(agent, pattern):
    with pytest.raises(InputError, match="links/folder: a symbolic link") as refusal:
        names(agent, pattern)
    assert "secret" not in str(refusal.value)


def test_a_pipe_is_refused_and_does_not_block(agent):
    with pytest.raises(InputError, match="not a regular file"):
        names(agent, "pipe")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"records": (Record("obs.h5", 0, 0),) * (limits.MAX_SUBBANDS + 1)}, "limit"),
        ({"antenna_enu_m": np.zeros((limits.MAX_ANTENNAS + 1, 3))}, "limit"),
        ({"records": (Record("obs.h5", 0, 6),)}, "has no time 0, subband 6"),
        ({"records": (Record("obs.h5", -1, 0),)}, "has no time -1"),
        ({"polarisation": 2}, "no polarisation 2"),
    ],
)
def test_a_request_past_a_limit_is_refused(agent, steps, solve_id, change, message):
    with pytest.raises(InputError, match=message):
        agent.call(solve_id, 0, dataclasses.replace(steps[0][0], **change))


def test_a_dictionary_past_the_limit_is_refused(agent, steps, solve_id):
    request = next(request for request, _ in steps if getattr(request, "sky_grid", None))
    grid = dataclasses.replace(request.sky_grid, half_width=10**6)
    agent.call(solve_id, 0, steps[0][0])
    with pytest.raises(InputError, match=f"limit is {limits.MAX_DICTIONARY}"):
        agent.call(solve_id, 1, dataclasses.replace(request, sky_grid=grid))


def test_a_file_that_changes_between_jobs_is_read_anew(agent, folder):
    gains = []
    for seed in (1, 2):
        write_part(folder / "changing" / "obs.h5", small(seed=seed).observation)
        spec = JobSpec("job", ("changing/obs.h5",), Options())
        gains.append(run_job(spec, InProcessFleet(agent)).gain)
    assert np.abs(gains[0] - gains[1]).max() > 0.1


def test_an_agent_of_another_release_is_not_used(address, monkeypatch):
    monkeypatch.setattr("paracal_center.remote.agent.RELEASE", ("paracal-release", "0.0.0"))
    with (
        RemoteFleet(Network((address,), Caller())) as fleet,
        pytest.raises(RunError, match=r"is not an agent of paracal 0\.0\.0 \(it runs paracal"),
    ):
        solve = JobSpec("job", ("obs.h5",), Options())
        run_job(solve, fleet)
