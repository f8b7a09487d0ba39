import shutil
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from inputs.station_files import EXLOO, covariances, observation, plan_of, write_by_hand

from paracal_center.planning.plan import make_plan
from paracal_common.errors import InputError
from paracal_common.inputs.readers.memory import MemoryReader
from paracal_common.read_options import ReadOptions, TextFile

BAND = 1e6 * np.array([30, 31, 32, 40, 41, 70.0])
TIMES = 1.7e9 + 600 * np.arange(3.0)[:, None] + np.arange(6)


def part(whole, subbands, times=slice(None)):
    return replace(
        whole,
        covariance=whole.covariance[times][:, :, subbands],
        frequency_hz=whole.frequency_hz[subbands],
        time_unix_s=None if whole.time_unix_s is None else whole.time_unix_s[times][:, subbands],
        sky=whole.sky and replace(whole.sky, power=whole.sky.power[subbands]),
    )


def planned(*observations, **options):
    options = ReadOptions(**options)
    readers = {f"f{i}": MemoryReader(f"f{i}", o, options) for i, o in enumerate(observations)}
    return readers, make_plan([r.listing for r in readers.values()], options)


@settings(max_examples=25)
@given(order=st.permutations(range(6)), cut=st.integers(1, 5), files=st.permutations(range(6)))
def test_any_shuffle_and_split_gives_the_same_problems(order, cut, files):
    whole = observation(BAND, times=3, time_unix_s=TIMES)
    parts = [part(whole, s, slice(t, t + 1)) for s in (order[:cut], order[cut:]) for t in range(3)]
    readers, plan = planned(*(parts[i] for i in files))
    assert (plan.n_slots, plan.reference_frequency_hz, plan.warnings) == (3, 50e6, ())
    np.testing.assert_array_equal(plan.frequency_hz, BAND)
    np.testing.assert_array_equal(plan.time_unix_s, TIMES)
    for slot in range(3):
        problem = plan.problem(slot, 1)
        np.testing.assert_array_equal(covariances(readers, problem), whole.covariance[slot, 1])
        np.testing.assert_array_equal(problem.sky.power, whole.sky.power)


def test_a_file_given_twice_or_copied_is_named_and_used_once(tmp_path):
    first = write_by_hand(tmp_path / "a.h5", observation())
    shutil.copy(first, tmp_path / "copy.h5")
    other = write_by_hand(tmp_path / "b.h5", observation(seed=2))
    _, plan = plan_of([first, tmp_path / "copy.h5", other, first])
    assert plan.n_slots == 4
    assert plan.warnings == (
        "copy.h5: is a duplicate of a.h5, and is left out.",
        "a.h5: is given twice; the duplicate is left out.",
    )


def test_overlapping_files_share_their_common_subbands():
    whole = observation(BAND)
    readers, plan = planned(part(whole, [0, 1, 2, 3]), part(whole, [5, 4, 3, 2]))
    assert plan.n_slots == 2
    assert "f1: 2 of its subbands are duplicates of those in f0" in plan.warnings[0]
    np.testing.assert_array_equal(covariances(readers, plan.problem(1, 0)), whole.covariance[1, 0])


def test_empty_subbands_are_not_taken_for_duplicates():
    sources = [observation(times=1, seed=seed) for seed in range(3)]
    for source in sources[:2]:
        source.covariance[:, :, 0] = 0
    _, plan = planned(*sources)
    assert [{r.file for r in plan.problem(slot, 0).records} for slot in range(3)] == [
        {"f0"},
        {"f1"},
        {"f2"},
    ]


def test_a_subband_with_fewer_samples_keeps_its_row():
    whole = observation(BAND, times=3, time_unix_s=TIMES, sky=None, site=EXLOO)
    _, plan = planned(part(whole, [0, 1, 2, 3, 4]), part(whole, [5], slice(0, 1)))
    problem = plan.problem(2, 0)
    assert [record is None for record in problem.records] == [False] * 5 + [True]
    assert np.isnan(plan.time_unix_s[2, 5])
    assert np.isfinite(problem.sky.direction_lm).all() and np.isfinite(problem.sky.rotation).all()


@pytest.mark.parametrize(
    ("options", "used"),
    [
        ({"select_subbands": "0-2,5"}, [0, 1, 2, 5]),
        ({"flag_subbands": [1, 4]}, [0, 2, 3, 5]),
        ({"flag_subbands": "31.5-40MHz", "select_subbands": range(5)}, [0, 1, 4]),
        ({"frequency_range": (31, 41)}, [1, 2, 3, 4]),
    ],
)
def test_subband_selection_keeps_every_row(options, used):
    _, plan = planned(observation(BAND[::-1]), **options)
    records = plan.problem(0, 0).records
    assert [row for row, record in enumerate(records) if record] == used
    assert (len(records), plan.reference_frequency_hz) == (6, 50e6)


def test_antennas_are_chosen_by_name_or_index():
    source = observation(antenna_names=("a", "b", "SB2-3", "d", "é", "f"))
    _, plan = planned(source, select_antennas="0-4", flag_antennas="SB2-3, é")
    assert np.flatnonzero(plan.problem(0, 0).flagged_antennas).tolist() == [2, 4, 5]


@pytest.mark.parametrize(
    "options",
    [{"select_times": "1-2"}, {"flag_times": 0}, {"select_times": "2023-11-14T22:20/2023-11-15"}],
)
def test_times_select_slots(options):
    _, plan = planned(observation(BAND, times=3, time_unix_s=TIMES), **options)
    np.testing.assert_array_equal(plan.time_unix_s, TIMES[1:])
    assert plan.problem(0, 0).records[0].time == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"flag_antennas": "6"}, "'6' matches none of the antennas"),
        ({"select_antennas": "1"}, "fewer than two antennas"),
        ({"select_subbands": "x"}, "'x' matches none of the subbands"),
        ({"frequency_range": (100, 200)}, "no subband is left"),
        ({"flag_times": "0-1"}, "no time slot is left"),
        ({"sky": TextFile(name="s", text="")}, "has no times"),
    ],
)
def test_a_choice_that_cannot_be_met_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        planned(observation(), **options)


def test_files_of_different_stations_are_refused():
    moved = observation([60e6], antenna_enu_m=np.ones((6, 3)))
    with pytest.raises(InputError, match="f1: differs from f0 in its antenna positions"):
        planned(observation(), moved)


def test_slots_with_no_calibrator_up_are_refused_before_solving():
    times = 1.7e9 + np.array([[0.0], [43_000]])
    source = observation([50e6], time_unix_s=times, site=EXLOO, sky=None)
    sky = TextFile(name="sky.txt", text="s, POINT, 02:00:00, +00.00.00, 1")
    with pytest.raises(InputError, match=r"sky.txt: no calibrator is above .* --flag-times 1$"):
        planned(source, sky=sky)
    assert planned(source, sky=sky, flag_times="1")[1].problem(0, 0).sky.names == ("s",)
