"""Inputs from several disks form one band, and each subband goes to one agent."""

import socket
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rig import assert_same_answer, free_port, small, write_part

import paracal
from paracal_agent.folders import DataFolder
from paracal_agent.local import LocalAgent
from paracal_agent.resources import Resources
from paracal_agent.solve import LocalSolve
from paracal_center.job import driver
from paracal_center.job.holdings import Holdings, Lane, combine, deal
from paracal_center.job.spec import JobSpec
from paracal_center.remote.fleet import Network, RemoteFleet
from paracal_common.agent_errors import AgentLostError
from paracal_common.inputs.patterns import matches
from paracal_common.inputs.readers.memory import MemoryReader
from paracal_common.model.listing import Record
from paracal_common.options import Options
from paracal_common.system.cores import available_cores
from paracal_common.wire.addresses import Address
from paracal_common.wire.security import Caller


class Disks:
    """A fleet of local agents, one for each folder."""

    wire_bytes = 0

    def __init__(self, folders):
        self._agents = [LocalAgent(f.name, DataFolder(f), Resources(1)) for f in folders]

    def agents(self):
        return self._agents


def solve(fleet, *patterns):
    return driver.run_job(JobSpec("job", patterns, Options()), fleet)


@given(st.lists(st.sets(st.sampled_from("abcd")).map(sorted).map(tuple), max_size=30))
def test_each_subband_goes_to_an_agent_that_holds_it(candidates):
    for agents, chosen in zip(candidates, deal(candidates), strict=True):
        assert chosen in agents if agents else chosen is None


@given(st.integers(1, 60), st.integers(1, 9))
def test_replicas_get_balanced_runs(n_subbands, n_agents):
    agents = tuple(map(str, range(n_agents)))
    dealt = deal([agents] * n_subbands)
    loads = [Counter(dealt)[agent] for agent in agents]
    assert max(loads) - min(loads) <= 1
    assert dealt == sorted(dealt)


def test_solves_side_by_side_share_out_the_agents_if_that_is_even():
    assert [Lane(place, 2).own(tuple("abcd")) for place in (0, 1)] == [("a", "c"), ("b", "d")]
    assert Lane(1, 2).own(tuple("abc")) == tuple("abc")
    assert Lane(1, 2).own(("a",)) == ("a",)


def test_shared_subbands_even_out_private_ones():
    assert "".join(deal([("a", "b")] * 4 + [("a",)] * 2)) == "abbbaa"


@pytest.mark.parametrize(
    "disks",
    [
        [("obs.h5", [0, 3]), ("obs.h5", [4, 1]), ("obs.h5", [2, 5])],
        [("a.h5", [0, 1, 2]), ("b.h5", [3, 4, 5]), ("a.h5", [0, 1, 2])],
        [("obs.h5", [0, 1, 2, 3]), ("obs.h5", [2, 3, 4, 5]), ("obs.h5", [4, 5, 0, 1])],
        [("obs.h5", list(range(6)))] * 8,
    ],
    ids=["namesakes", "a replica", "overlapping", "more agents than subbands"],
)
def test_disks_combine_into_one_band(tmp_path, sample, disks):
    folders = [
        write_part(tmp_path / str(index) / name, sample.observation, subbands)
        for index, (name, subbands) in enumerate(disks)
    ]
    assert_same_answer(solve(Disks(folders), "*.h5"), sample.answer)


def test_slots_without_times_follow_the_order_given_whichever_disk_has_them(tmp_path, sample):
    covariance = sample.observation.covariance
    folders = [
        write_part(tmp_path / name / f"{name}.h5", replace(sample.observation, covariance=slot))
        for name, slot in (("a", covariance[1:]), ("z", covariance[:1]))
    ]
    assert_same_answer(solve(Disks(folders), "z.h5", "a.h5"), sample.answer)


def test_a_file_given_twice_is_named_and_a_replica_is_not(sample):
    fleet = Disks([sample.folder] * 2)
    fleet.agents()[1].name = "other"
    assert solve(fleet, "obs.h5").warnings == ()
    (warning,) = solve(fleet, "obs.h5", "obs.h5").warnings
    assert "obs.h5: is given twice" in warning


def test_a_file_that_is_still_growing_counts_once(sample):
    times = 1.7e9 + np.arange(2.0)[:, None] + np.zeros(6)
    later = replace(sample.observation, time_unix_s=times)
    earlier = replace(later, covariance=later.covariance[:1], time_unix_s=times[:1])
    looks = {"b": later, "a": earlier}
    by_agent = {name: [MemoryReader("x", it, Options()).listing] for name, it in looks.items()}
    inputs = combine(by_agent, ["x"])
    assert [len(listing.time_unix_s) for listing in inputs] == [1]
    holdings = Holdings(inputs)
    for name, listings in by_agent.items():
        holdings.add(name, listings)
    assert holdings.holders(Record("x", 0, 3)) == ("b", "a")


def test_a_name_that_no_agent_has_is_refused(sample):
    with pytest.raises(paracal.InputError, match=r"night/\*.h5: no agent has such a file"):
        solve(Disks([sample.folder]), "obs.h5", "night/*.h5")


def test_a_slot_that_cannot_be_solved_does_not_cost_the_others(sample, monkeypatch):
    solve_slot = driver.solve_slot

    def refuse_y(problem, *arguments, **settings):
        if problem.polarisation:
            raise paracal.InputError("Too little is left.")
        return solve_slot(problem, *arguments, **settings)

    monkeypatch.setattr(driver, "solve_slot", refuse_y)
    solution = paracal.calibrate(sample.observation)
    assert solution.slots.verdict.tolist() == [["good", "poor"]] * 2
    assert solution.reasons == ("Polarisation Y: Too little is left.",)
    np.testing.assert_allclose(solution.gain[:, 0], sample.answer.gain[:, 0])


def test_arithmetic_that_breaks_down_at_an_agent_makes_a_poor_slot(sample, monkeypatch):
    monkeypatch.setattr(LocalSolve, "handle", lambda *_: np.linalg.inv(np.zeros((2, 2))))
    solution = paracal.calibrate(sample.observation)
    assert solution.flag.all()
    assert "The fit broke down (Singular matrix)" in solution.reasons[0]


def test_an_agent_that_dies_in_every_attempt_ends_the_job(sample):
    def die(*_):
        raise AgentLostError(sample.folder.name, "died.")

    fleet = Disks([sample.folder])
    fleet.agents()[0].call = die
    with pytest.raises(paracal.RunError, match="lost an agent 10 times"):
        solve(fleet, "obs.h5")


def test_only_some_slots_of_a_long_run_get_images():
    solution = paracal.calibrate(small(n_slots=10).observation, weak_sources=False)
    imaged = [slot for slot in range(10) if solution.slots.images[slot, 0] is not None]
    assert (len(imaged), imaged[0], imaged[-1]) == (8, 0, 9)


def test_every_address_of_a_name_is_an_agent(rig, sample, monkeypatch):
    port, hosts = free_port(), ["127.0.0.2", "127.0.0.3"]
    agents = [
        rig.agent(
            write_part(rig.folder / host / "obs.h5", sample.observation, slice(index, None, 2)),
            address=f"{host}:{port}",
        )
        for index, host in enumerate(hosts)
    ]
    for agent in agents:
        agent.ready()
    records = [(socket.AF_INET, socket.SOCK_STREAM, 6, "", (host, port)) for host in hosts]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: records)
    network = Network((Address("agents.test", port),), Caller())
    with RemoteFleet(network) as fleet:
        assert_same_answer(solve(fleet, "obs.h5"), sample.answer)

    # DNS forgets an agent that is down, so only the expected number can tell.
    del records[1]
    with RemoteFleet(replace(network, expected_agents=2)) as fleet:
        solution = solve(fleet, "obs.h5")
    assert solution.verdict == "poor"
    assert "Agent 2 of 2 is missing" in solution.warnings[0]


@pytest.mark.parametrize(
    ("pattern", "name", "expected"),
    [
        ("*.h5", "a.h5", True),
        ("*.h5", "night/a.h5", False),
        ("**/*.h5", "a.h5", True),
        ("a/**/c/*", "a/b/b/c/d", True),
        ("a/**/c/*", "a/b/d", False),
        ("*", ".hidden", False),
        ("./sb[12].dat", "sb2.dat", True),
    ],
)
def test_patterns_match_as_in_a_shell(pattern, name, expected):
    assert matches(pattern, name) == expected


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, 16),
        ("0::/pod/app", {"pod/app/cpu.max": "max 100000", "pod/cpu.max": "300000 100000"}, 3),
        (
            "4:cpu,cpuacct:/x",
            {"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"},
            1,
        ),
        ("4:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 16),
    ],
)
def test_threads_follow_the_cpu_limit(tmp_path, monkeypatch, membership, files, cores):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(16), raising=False)
    for name, text in {"self/cgroup": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert available_cores(tmp_path, tmp_path) == cores
