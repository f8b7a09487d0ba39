"""The center's steps against direct solutions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from solver.toy_station import complex_normal

from paracal_center.fit.consensus import NormalEquations, consensus_step
from paracal_center.fit.gain_model import FreeDelays
from paracal_center.fit.top_k import largest_sums
from paracal_common.model.gain_model import Consensus, SmoothGains, make_basis
from paracal_common.steps.levels import round_up
from paracal_common.steps.messages import Entries

FREQUENCY_HZ = np.array([18, 20, 22, 26, 30, 31, 38, 42]) * 1e6


def test_the_basis_is_orthonormal_and_spans_powers_of_wavelength():
    basis = make_basis(FREQUENCY_HZ, np.ones(8, bool)).polynomial
    np.testing.assert_allclose(basis.T @ basis / 8, np.eye(8), atol=1e-9)
    cubic = (30e6 / FREQUENCY_HZ - 1) ** 3
    np.testing.assert_allclose((basis.T @ cubic)[4:], 0, atol=1e-9)


@pytest.mark.parametrize("with_delays", [False, True])
def test_the_consensus_step_is_each_antennas_least_squares(with_delays):
    rng = np.random.default_rng(0)
    basis = make_basis(FREQUENCY_HZ, np.ones(8, bool))
    start = Consensus(complex_normal(rng, 2, 4), rng.normal(size=4) * 1e-8 if with_delays else None)
    gain, multiplier = complex_normal(rng, 2, 8, 4)
    penalty = rng.uniform(1, 9, (8, 4))
    smooth = SmoothGains(basis, start)
    moved, _ = consensus_step(
        start,
        NormalEquations.of(smooth.curvature(penalty), ridge=0),
        smooth.gradient(multiplier + penalty * (gain - smooth.shape)),
        FreeDelays(np.ones(4, bool), start.delay_s),
    )
    for antenna in range(4):
        delay_s = start.delay_s[antenna] if with_delays else 0
        turn = np.exp(-2j * np.pi * (FREQUENCY_HZ - 30e6) * delay_s)
        terms = turn[:, None] * basis.polynomial[:, :2]
        current = terms @ start.coefficients[:, antenna]
        by_nanosecond = -2j * np.pi * (FREQUENCY_HZ - 30e6) * 1e-9 * current * with_delays
        root = np.sqrt(penalty[:, antenna])
        design = root[:, None] * np.column_stack([terms, 1j * terms, by_nanosecond])
        target = root * ((gain + multiplier / penalty)[:, antenna] - current)
        step = np.linalg.lstsq(np.r_[design.real, design.imag], np.r_[target.real, target.imag])[0]
        change = (moved.coefficients - start.coefficients)[:, antenna]
        np.testing.assert_allclose(change, step[:2] + 1j * step[2:4], atol=1e-8)
        if with_delays:
            assert (moved.delay_s[antenna] - delay_s) * 1e9 == pytest.approx(step[4])


def exchange(parts, shares, strongest, floor, fraction):
    """Also returns the number of values that were sent."""
    sent = []

    def fetch(questions):
        replies = []
        for part, question in zip(parts, questions, strict=True):
            if isinstance(question, float):
                bounds = round_up(part, question, 0.2 * abs(question))
                replies.append(bounds.values())
                sent.append(bounds.deflated.nbytes / 8)
            elif question is not None:
                replies.append(part[question])
                sent.append(len(question))
        return replies

    tops = [np.argsort(-part)[:strongest] for part in parts]
    first = [Entries(top, part[top]) for top, part in zip(tops, parts, strict=True)]
    return largest_sums(first, shares, fetch, floor, fraction), sum(sent) + strongest * len(parts)


@given(
    seed=st.integers(0, 10**6),
    agents=st.integers(1, 6),
    strongest=st.integers(1, 20),
    offset=st.sampled_from([-5.0, -1.0, 0.0, 2.0]),
    floor=st.sampled_from([-np.inf, 0.0, 4.0]),
    fraction=st.sampled_from([0.5, 1.0]),
)
def test_top_k_finds_what_the_full_sum_does(seed, agents, strongest, offset, floor, fraction):
    rng = np.random.default_rng(seed)
    parts = offset + rng.standard_t(3, (agents, 300)) * rng.uniform(0.1, 3, (agents, 1))
    shares = rng.dirichlet(np.ones(agents))
    found, _ = exchange(parts, shares, strongest, floor, fraction)
    sums = parts.sum(axis=0)
    wanted = np.flatnonzero(sums >= max(floor, min(fraction * sums.max(), sums.max())))
    assert list(found.index) == sorted(wanted, key=lambda entry: -sums[entry])
    np.testing.assert_allclose(found.value, sums[found.index])


def test_top_k_sees_through_peaks_that_other_agents_cancel():
    parts = np.zeros((2, 100))
    parts[:, :10] = [[9], [-9]]
    parts[:, 10:20] = [[-9], [9]]
    parts[:, 50] = 2
    found, _ = exchange(parts, np.array([0.5, 0.5]), 4, 0.0, 1.0)
    assert list(found.index) == [50]


def test_top_k_sends_a_small_part_of_a_large_dictionary():
    parts = np.random.default_rng(0).normal(size=(4, 100_000))
    parts[:, 777] += 8
    found, sent = exchange(parts, np.full(4, 0.25), 64, 12.0, 0.5)
    assert list(found.index) == [777]
    assert sent < 0.01 * parts.size
