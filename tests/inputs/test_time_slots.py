"""Slots are formed by time, whatever is missing."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from inputs.station_files import hermitian, observation, plan_of, write_xst

from paracal_center.planning.plan import make_plan
from paracal_center.planning.time_slots import arrange
from paracal_common.inputs.readers.memory import MemoryReader
from paracal_common.read_options import ReadOptions

START, HOUR = 1.7e9, 3600
TEMPLATE = MemoryReader("f", observation([1e6], times=1), ReadOptions()).listing


def listing(subband, *seconds):
    """A file of one subband."""
    time = START + np.array(seconds, float)[:, None]
    return replace(
        TEMPLATE,
        name=f"{subband}@{seconds[0]}",
        frequency_hz=np.array([1e6 * (1 + subband)]),
        time_unix_s=time,
        digest=np.zeros(1, int),
        sample_digest=np.ones(time.shape, np.uint32),
    )


def slots_of(listings):
    """Each slot as {subband: seconds}."""
    slots = arrange(listings, [np.ones(1, bool)] * len(listings))
    subbands = (slots.frequency_hz / 1e6 - 1).round().astype(int).tolist()
    return [
        {s: round(t - START, 3) for s, t in zip(subbands, row, strict=True) if np.isfinite(t)}
        for row in slots.time_unix_s.tolist()
    ]


def assert_recovered(expected):
    files = [listing(subband, time) for slot in expected for subband, time in slot.items()]
    assert slots_of(files[::-1]) == expected


@settings(max_examples=60)
@given(
    step=st.sampled_from([0, 2, 30]),
    period=st.sampled_from([600, HOUR]),
    order=st.permutations(range(4)),
    missing=st.lists(st.none() | st.integers(0, 3), min_size=3, max_size=5),
)
def test_a_missing_file_leaves_a_gap(step, period, order, missing):
    assert_recovered(
        [
            {s: sweep * period + step * turn for turn, s in enumerate(order) if s != absent}
            for sweep, absent in enumerate(missing)
        ]
    )


@pytest.mark.parametrize("missing", [(), (0,), (383, 384), (100, 101, 102, 500), (0, 1151)])
@pytest.mark.parametrize("step", [2, 20])
def test_sweeps_of_384_files_that_follow_without_a_pause(missing, step):
    jitter = np.random.default_rng(0).integers(0, 2, 1152) / 2
    assert_recovered(
        [
            {n % 384: step * n + jitter[n] for n in range(first, first + 384) if n not in missing}
            for first in (0, 384, 768)
        ]
    )


@pytest.mark.parametrize(
    "expected",
    [
        [{0: 0, 1: 330}],
        [{0: 0}, {1: HOUR}],
        [{2: 0}, {0: HOUR}, {1: 2 * HOUR}, {3: 5 * HOUR}],
        [{0: 0, 1: HOUR, 2: 2 * HOUR}],
        [{3: 0, 0: 900}, {2: 2400, 1: 3400}],
        [{1: 2}, {0: 300, 1: 302}, {0: 600}],
        [{0: 0, 1: 2}, {0: 4}, {0: 8, 1: 10}],
    ],
    ids=["minutes", "an hour", "hours", "slow sweep", "scattered", "both ends", "brisk"],
)
def test_only_samples_that_are_near_in_time_or_plainly_a_sweep_share_a_slot(expected):
    assert_recovered(expected)


def test_the_integrations_of_successive_files_pair_up():
    files = [listing(0, 0, 1, 2), listing(1, 10, 11), listing(1, HOUR + 10, HOUR + 11)]
    assert slots_of(files) == [{0: 0, 1: 10}, {0: 1, 1: 11}, {0: 2}, {1: HOUR + 10}, {1: HOUR + 11}]


@settings(max_examples=60)
@given(
    st.lists(st.tuples(st.integers(0, 4), st.sampled_from([0, 1, 2, 50, 900, 9000])), min_size=1)
)
def test_every_sample_gets_one_place_and_each_subband_stays_in_order(samples):
    slots = slots_of([listing(*sample) for sample in samples])
    assert all(slots)
    for subband in range(5):
        placed = [slot[subband] for slot in slots if subband in slot]
        assert placed == sorted(time for each, time in samples if each == subband)


def test_a_job_that_an_earlier_release_began_keeps_its_slots():
    files = [listing(0, 0, HOUR), listing(1, HOUR + 2)]
    assert slots_of(files) == [{0: 0}, {0: HOUR, 1: HOUR + 2}]
    stored = [replace(file, sample_digest=None) for file in files]
    assert slots_of(stored) == [{0: 0, 1: HOUR + 2}, {0: HOUR}]


def test_a_subband_that_the_first_slot_lacks_keeps_its_number_and_sky(tmp_path):
    names = ["20230111_070000_sb300", "20230111_080000_sb300", "20230111_080005_sb200"]
    paths = [
        write_xst(tmp_path, hermitian(192, seed=n), f"{x}_xst.dat") for n, x in enumerate(names)
    ]
    _, plan = plan_of(paths[::-1], station="LV614", rcu_mode=3)
    assert plan.subband_number.tolist() == [200, 300]
    assert [record is None for record in plan.problem(0, 0).records] == [True, False]
    parts = {
        "late": observation([30e6], times=1, time_unix_s=np.array([[START + HOUR]])),
        "early": observation([50e6], times=1, time_unix_s=np.array([[START]])),
    }
    listings = [MemoryReader(name, part, ReadOptions()).listing for name, part in parts.items()]
    assert make_plan(listings, ReadOptions()).sky(0).power[:, 0].tolist() == [60, 100]
