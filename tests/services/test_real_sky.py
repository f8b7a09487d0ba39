"""The real sky gives one answer, wherever and in whatever pieces it is solved."""

import shutil

import numpy as np
import pytest
from scipy.spatial import KDTree
from sky.test_sky_maps import kelvin, pixel_directions, write_map

import paracal
from paracal.simulation.station.ska_low import simulate_ska_low
from paracal_common.sky.survey_map import builtin_map

pytestmark = pytest.mark.xdist_group("real-sky")


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    sweep = simulate_ska_low(
        tmp_path_factory.mktemp("night"), n_antennas=40, channels=range(80, 160, 2)
    )
    return sweep, paracal.calibrate(sweep.paths, **sweep.options)


def assert_alike(solution, expected):
    assert solution.verdict == expected.verdict == "good"
    assert np.array_equal(solution.flag, expected.flag)
    assert np.nanmax(abs(solution.gain - expected.gain) / expected.gain_sigma) < 0.01
    turn = np.exp(1j * (solution.extras["xy_phase_rad"] - expected.extras["xy_phase_rad"]))
    assert np.abs(np.angle(turn)).max() < 1e-3


def test_agents_on_private_disks_give_the_in_process_answer(night, rig, tmp_path):
    sweep, expected = night
    agents = []
    for index in range(3):
        (disk := tmp_path / f"disk{index}").mkdir()
        for path in sweep.paths[index::3]:
            shutil.copy(path, disk)
        agents.append(rig.agent(disk))
    client = rig.client(rig.center(agents))
    assert_alike(paracal.calibrate("*.hdf5", center=client, **sweep.options), expected)


def test_a_memory_limit_changes_nothing(night):
    sweep, expected = night
    assert_alike(paracal.calibrate(sweep.paths, memory_limit="1MB", **sweep.options), expected)


def test_a_users_map_takes_the_place_of_the_survey(night, tmp_path):
    sweep, expected = night
    survey, pixels = builtin_map(), pixel_directions(128, "ring", "icrs")
    values = kelvin(survey)[KDTree(survey.j2000).query(pixels)[1]]
    write_map(tmp_path / "own.fits", 2 * values, ORDERING="RING", COORDSYS="C")
    solution = paracal.calibrate(sweep.paths, sky_map=str(tmp_path / "own.fits"), **sweep.options)
    assert solution.verdict == "good"
    assert np.std(np.angle(solution.gain * expected.gain.conj(), deg=True)) < 1
    # The Galaxy is the reference, so a map that is twice as bright takes half the gains' power.
    assert expected.slots.reference_source[0, 0] == "Galaxy"
    assert np.median(abs(solution.gain / expected.gain) ** 2) == pytest.approx(0.5, rel=0.1)
