"""Faults in a part of the band, on a simulated LOFAR sweep."""

from datetime import UTC, datetime

import numpy as np
import pytest
from campaign import share_off

import paracal
from paracal.simulation.station.lofar import SUBBAND_HZ, simulate_lofar
from paracal.simulation.station.troubles import Burst, Span, Troubles, change

SUBBANDS = np.arange(150, 450, 5)
LOW_SUN = datetime(2023, 10, 20, 7, 20, tzinfo=UTC)


def span(first, last=511):
    return Span(low_hz=(first - 0.5) * SUBBAND_HZ, high_hz=(last + 0.5) * SUBBAND_HZ)


def solve(folder, troubles, **more):
    """Also returns the (subband, RCU) mask of what has a gain. None of those may be wrong."""
    sweep = simulate_lofar(folder, subbands=SUBBANDS, troubles=troubles, **more)
    solution = paracal.calibrate(sweep.paths, **sweep.options)
    sweep.paths[0].unlink()
    assert solution.verdict == "good", solution.reasons
    gain, sigma = solution.gain[0][:, SUBBANDS], solution.gain_sigma[0][:, SUBBANDS]
    for pol in (0, 1):
        assert share_off(gain[pol], sigma[pol], sweep.truth.gain[0, pol], np.zeros(96, bool)) == 0
    return solution, np.isfinite(gain).transpose(1, 2, 0).reshape(len(SUBBANDS), -1)


def test_many_terms_on_a_part_of_the_band_do_not_depend_on_the_dealing(tmp_path):
    sweep = simulate_lofar(tmp_path, subbands=SUBBANDS, seed=3)
    alone, dealt = (paracal.calibrate(sweep.paths, agents=n, **sweep.options) for n in (None, 3))
    sweep.paths[0].unlink()
    assert alone.slots.terms.min() > 3
    size = np.sqrt(np.nanmean(abs(alone.gain) ** 2))
    np.testing.assert_allclose(dealt.gain, alone.gain, rtol=0, atol=1e-4 * size)


def test_a_board_that_slips_by_a_sample(tmp_path):
    slip = change(range(16, 24), span(290), delay_s=5e-9)
    solution, solved = solve(tmp_path, Troubles(gain_factors=(slip,)))
    assert np.delete(solved, range(16, 24), axis=1).all()
    assert solved[:, 16:24].mean(axis=0).min() > 0.45
    named = [note for note in solution.notes if "slips by 1 sample (5 ns)" in note]
    assert "RCUs 16, 18, 20, 22" in named[0] and "RCUs 17, 19, 21, 23" in named[1]


def test_inputs_that_lose_their_correlation(tmp_path):
    loss = change(range(64, 96), span(300), factor=0.02)
    solution, solved = solve(tmp_path, Troubles(coherences=(loss,)))
    assert np.delete(solved, range(64, 96), axis=1).all()
    assert solved[SUBBANDS < 290, 64:96].all()
    assert "the sky signal is lost" in " ".join(solution.notes)


def test_a_low_sun_that_bursts(tmp_path):
    troubles = Troubles(bursts=(Burst(0.3, span(220, 419)),))
    solution, solved = solve(tmp_path, troubles, start=LOW_SUN)
    assert solved[(SUBBANDS < 220) | (SUBBANDS > 419)].all()
    assert "Sun" in " ".join(solution.notes)


def test_a_transmitter_on_the_horizon(tmp_path):
    troubles = Troubles(bursts=(Burst(0.05, span(200, 379), azimuth_deg=130),))
    solution, solved = solve(tmp_path, troubles)
    assert solved.all()
    azimuths = [
        float(note.split("azimuth ")[1].split("°")[0])
        for note in solution.notes
        if "azimuth" in note
    ]
    assert azimuths and azimuths == pytest.approx([130] * len(azimuths), abs=3)


def test_an_ionosphere_that_moves_the_calibrators_by_a_tenth_of_a_degree(tmp_path):
    assert solve(tmp_path, Troubles(ionosphere_deg=0.1))[1].all()
