"""A short run of `benchmarks/campaign.py`: each kind of fault once."""

import numpy as np
import pytest
from campaign import KINDS, one_run, share_off


@pytest.mark.parametrize("run", range(len(KINDS)))
def test_good_means_right(run):
    outcome = one_run(run, seed=1)
    assert not outcome.wrong_and_good, outcome
    assert outcome.good or not outcome.sound, outcome
    assert outcome.flagged <= 0.01 * outcome.healthy, outcome


@pytest.mark.parametrize("run", [61, 205], ids=["another station", "the other hemisphere"])
def test_interferers_cannot_stand_in_for_the_true_sky(shared_data, run):
    outcome = one_run(run, seed=11, data=shared_data)
    assert outcome.kind == "wrong place" and not outcome.wrong_and_good, outcome


def test_a_rival_that_spoils_one_polarisation_is_held_against_the_other(shared_data):
    outcome = one_run(173, seed=0, data=shared_data)
    assert outcome.kind == "wrong place" and not outcome.wrong_and_good, outcome
    assert "The clock seems" in outcome.said


@pytest.mark.parametrize("run", [101, 200], ids=["of some inputs", "of all"])
def test_a_wide_gap_in_the_band_gives_no_wrong_gains(shared_data, run):
    outcome = one_run(run, seed=11, data=shared_data)
    assert outcome.good and not outcome.wrong_and_good, outcome


def test_the_campaign_can_tell_a_wrong_answer():
    truth, sigma = np.exp(1j * np.arange(100.0))[None], np.full((1, 100), 0.05)
    gain, sound = 3j * truth, np.zeros(100, bool)
    assert share_off(gain, sigma, truth, sound) == 0
    gain[0, :2] *= np.exp(0.4j)
    gain[0, 2] *= 0.5
    assert share_off(gain, sigma, truth, sound) == 0.03
    assert share_off(gain, 100 * sigma, truth, np.arange(100) == 50) == 0.01
