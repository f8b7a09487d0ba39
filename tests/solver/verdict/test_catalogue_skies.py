"""Verdicts under the built-in catalogue, on stations whose phases are random."""

import numpy as np
import pytest
from solver.toy_station import gain_error, make_toy, rms

import paracal
from paracal_center.planning.plan import make_plan
from paracal_common.inputs.readers.memory import MemoryReader
from paracal_common.options import Options

NORTH_AT_DAWN = {"site": (52.9, 6.87, 10.0), "time": 1673421642.0, "mhz": 55, "radius_m": 40}
SOUTH_AT_NOON = {"site": (-26.7, 116.67, 360.0), "time": 1673410842.0, "mhz": 159, "radius_m": 19}


def observe(site, time, mhz, radius_m, interferer=0.0):
    """One subband. `interferer` is in units of the brightest calibrator."""
    toy = make_toy(0, antennas=64, subbands=1, band_mhz=(mhz, mhz), radius_m=radius_m)
    toy = toy.times(np.exp(2j * np.pi * toy.rng.random(64)))
    toy.n_samples = 2**20

    def observation(covariance):
        times = np.array([[time]])
        return paracal.Observation(
            covariance[None, None, None],
            toy.frequency_hz,
            toy.enu,
            toy.n_samples,
            time_unix_s=times,
            site=paracal.Site(*site),
        )

    listing = MemoryReader("blank", observation(np.eye(64) + 0j), Options()).listing
    sky = make_plan([listing], Options(sky_map="none")).problem(0, 0).sky
    power = sky.power[0] * sky.expected_gain
    points = [*zip(sky.direction_lm[0], power, strict=True)]
    points.append((np.array([0.6, 0.8]), interferer * power.max()))
    covariance = 20 * power.max() * np.eye(64, dtype=complex)
    for lm, strength in points:
        response = toy.gain[0] * toy.steering(0, lm)
        covariance += strength * np.outer(response, response.conj())
    return toy, observation(toy.sample(covariance))


@pytest.mark.parametrize("where", [NORTH_AT_DAWN, SOUTH_AT_NOON], ids=["north", "south"])
def test_sound_data_are_good_and_conjugated_data_are_named(where):
    toy, observation = observe(**where)
    solution = paracal.calibrate(observation)
    assert solution.verdict == "good"
    gain = solution.gain[0, 0] * rms(toy.gain) / rms(solution.gain)
    assert rms(gain_error(gain, toy.gain)) < 0.02
    wrong = paracal.calibrate(observation, conjugate=True)
    assert "without --conjugate" in " ".join(wrong.reasons)


@pytest.mark.parametrize("where", [NORTH_AT_DAWN, SOUTH_AT_NOON], ids=["north", "south"])
def test_an_interferer_is_not_taken_for_the_brightest_calibrator(where):
    toy, observation = observe(**where, interferer=5)
    solution = paracal.calibrate(observation)
    assert solution.verdict == "good"
    gain = solution.gain[0, 0] * rms(toy.gain) / rms(solution.gain)
    assert rms(gain_error(gain, toy.gain)) < 0.1
    assert "at azimuth 37°" in " ".join(solution.notes)
