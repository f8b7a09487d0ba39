"""The bounds against finite differences of the covariance, and against the paper's formula."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

from paracal.bounds import bound
from paracal.bounds.fisher import subband_information
from paracal.simulation import simulate
from paracal.simulation.errors import align_phase
from paracal_common.errors import InputError

ANTENNAS, SUBBANDS, TERMS = 7, 5, 2
OTHERS = 2  # One calibrator beside the reference, and one weak source.


def small_truth(**settings):
    """Strong sources and uneven ground, so that no term of the information is negligible."""
    truth = simulate(
        seed=3,
        exact=True,
        n_antennas=ANTENNAS,
        n_subbands=SUBBANDS,
        terms=TERMS,
        n_weak_sources=1,
        layout="disc",
        diameter_m=40,
        sky_power=2,
        **settings,
    ).truth
    heights = np.outer(np.random.default_rng(0).normal(size=ANTENNAS), [0, 0, 1])
    return replace(truth, antenna_enu_m=truth.antenna_enu_m + heights)


def derivatives(function, size, step=1e-6):
    return np.array([(function(step * e) - function(-step * e)) / (2 * step) for e in np.eye(size)])


def brute_information(move, size, subbands):
    """N tr(R⁻¹ ∂R R⁻¹ ∂R), where `move` turns a change of the parameters into a truth."""
    truth = move(np.zeros(size))
    slopes = derivatives(lambda x: np.array([move(x).covariance(0, f) for f in subbands]), size)
    whitened = np.linalg.inv([truth.covariance(0, f) for f in subbands]) @ slopes
    return truth.n_samples * np.einsum("afij,bfji->ab", whitened, whitened).real


def with_reference(change):
    return np.concatenate([np.zeros_like(change[:1]), change])


def test_subband_information_matches_finite_differences():
    truth = small_truth()

    def move(x):
        real, imaginary, gain, lm, noise = np.split(x, np.cumsum([7, 7, OTHERS, 2 * OTHERS]))
        return replace(
            truth,
            gain=truth.gain + real + 1j * imaginary,
            directional_gain=truth.directional_gain + with_reference(gain),
            direction_lm=truth.direction_lm + with_reference(lm.reshape(2, -1).T),
            noise_power=truth.noise_power + noise,
        )

    expected = brute_information(move, 3 * ANTENNAS + 3 * OTHERS, [1])
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(
        subband_information(truth, 0, 1) / scale, expected / scale, atol=1e-7
    )


@pytest.mark.parametrize("cables", [False, True])
def test_constrained_bound_matches_finite_differences(cables):
    truth = small_truth(max_delay_ns=50, bandpass_db=6) if cables else small_truth()
    frequency = truth.frequency_hz[:, None]
    powers = np.vander(30e6 / truth.frequency_hz - 1, TERMS)
    fixed = truth.bandpass[:, None] * np.exp(-2j * np.pi * frequency * truth.delay_s)
    sizes = [2 * TERMS * ANTENNAS, ANTENNAS, SUBBANDS, OTHERS, 2 * OTHERS, 2, SUBBANDS * ANTENNAS]

    def move(x):
        polynomial, delay, bandpass, gain, shift, weak, noise = np.split(x, np.cumsum(sizes[:-1]))
        change = fixed * (powers @ polynomial.view(complex).reshape(TERMS, ANTENNAS))
        factor = np.exp(bandpass[:, None] - 1j * frequency / 30e6 * delay) if cables else 1
        return replace(
            truth,
            gain=(truth.gain + change) * factor,
            directional_gain=truth.directional_gain + with_reference(gain),
            shift_lm=truth.shift_lm + with_reference(shift.reshape(-1, 2)),
            direction_lm=truth.direction_lm + np.outer([0, 0, 1], weak),
            noise_power=truth.noise_power + noise.reshape(SUBBANDS, ANTENNAS),
        )

    information = brute_information(move, sum(sizes), range(SUBBANDS))
    covariance = np.linalg.pinv(information, rtol=1e-13, hermitian=True)

    def sigma(measure):
        slopes = derivatives(lambda x: measure(move(x)), sum(sizes))
        return np.sqrt(np.einsum("a...,ab,b...->...", slopes.conj(), covariance, slopes).real)

    least = bound(truth).multi_wavelength
    for got, measure in [
        (least.gain, lambda t: align_phase(t.gain, truth.gain)),
        (least.shift, lambda t: t.shift_lm[None, 1:2]),
        (least.directional_gain, lambda t: t.directional_gain[None, 1:2]),
        (least.noise_power, lambda t: t.noise_power / truth.noise_power),
    ]:
        np.testing.assert_allclose(got, sigma(measure), rtol=1e-4)


def test_bounds_match_the_papers_projection_formula():
    """C = C̃ - C̃ Ψᵀ (Ψ C̃ Ψᵀ)⁻¹ Ψ C̃, with a loose prior standing in for each unseen phase."""
    truth = small_truth()
    size = 3 * ANTENNAS + 3 * OTHERS
    alone, unturned = [], []
    for f in range(SUBBANDS):
        turn = np.zeros(size)
        turn[: 2 * ANTENNAS] = np.concatenate([-truth.gain[0, f].imag, truth.gain[0, f].real])
        turn /= np.linalg.norm(turn)
        alone.append(np.linalg.inv(subband_information(truth, 0, f) + 1e-3 * np.outer(turn, turn)))
        unturned.append(np.eye(size) - np.outer(turn, turn))
    free, unturn = block_diag(*alone), block_diag(*unturned)

    # Each row says that one parameter's values over the band lie in the span of its law.
    stretch = (30e6 / truth.frequency_hz) ** 2
    calibrator_direction, weak_direction = stretch[:, None], np.vander(stretch, 2)
    laws = [np.vander(np.sqrt(stretch), TERMS)] * (2 * ANTENNAS) + [np.ones((SUBBANDS, 1))] * OTHERS
    laws += [calibrator_direction, weak_direction] * 2
    psi = np.vstack(
        [
            np.kron(np.linalg.svd(law)[0][:, law.shape[1] :].T, np.eye(size)[parameter])
            for parameter, law in enumerate(laws)
        ]
    )
    tied = free - free @ psi.T @ np.linalg.solve(psi @ free @ psi.T, psi @ free)

    bounds = bound(truth)
    for got, covariance in [(bounds.mono_wavelength, free), (bounds.multi_wavelength, tied)]:
        variance = np.diag(unturn @ covariance @ unturn).reshape(SUBBANDS, size)
        real, imaginary, sources, noise = np.split(variance, np.cumsum([7, 7, 3 * OTHERS]), axis=1)
        calibrator = np.sqrt(sources[:, ::OTHERS])
        for value, expected in [
            (got.gain, np.sqrt(real + imaginary)),
            (got.noise_power, np.sqrt(noise) / truth.noise_power),
            (got.directional_gain[..., 0], calibrator[:, 0]),
            (got.shift[..., 0, :], calibrator[:, 1:] / stretch[:, None]),
        ]:
            np.testing.assert_allclose(value / expected, 1, rtol=1e-3)


def test_one_weak_calibrator_gives_the_textbook_gain_variance():
    """With unit gains and noise, each of an antenna's P - 1 baselines measures it to 1/(N s²)."""
    truth = simulate(
        exact=True, n_calibrators=1, n_weak_sources=0, n_subbands=1, low_mhz=30, sky_power=1e-5
    ).truth
    truth = replace(truth, gain=np.ones((1, 1, 60), complex), noise_power=np.ones((1, 1, 60)))
    bounds = bound(truth)
    expected = (2**14 * 59 * 1e-10) ** -0.5
    np.testing.assert_allclose(bounds.mono_wavelength.gain, expected, rtol=0.01)
    np.testing.assert_allclose(bounds.multi_wavelength.gain, bounds.mono_wavelength.gain)


def test_too_few_baselines_have_no_bound():
    with pytest.raises(InputError, match="more unknowns"):
        bound(simulate(n_antennas=4, exact=True).truth)
