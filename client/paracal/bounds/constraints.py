"""How each subband's parameters follow from those of the whole band."""

import numpy as np
from scipy import sparse

from paracal.simulation.truth import Truth
from paracal_common.arrays import Array


def band_jacobian(truth: Truth, polarisation: int, subband: int) -> sparse.csr_array:
    """Derivatives of a subband's parameters, noise aside, by the band's.

    The band's are: the gain model's; then for every source but the reference the directional
    gains, the shifts in l, the shifts in m; then each weak source's nominal l, and nominal m.
    """
    gains = _gain_jacobian(truth, polarisation, subband)
    n_others = len(truth.directional_gain) - 1
    stretch = truth.relative_frequency(subband) ** -2
    each = np.eye(n_others)
    weak = each[:, truth.n_calibrators - 1 :]
    sources = np.hstack(
        [np.kron(np.diag([1, stretch, stretch]), each), np.kron(np.eye(3)[:, 1:], weak)]
    )
    return sparse.block_diag(
        [sparse.vstack([gains.real, gains.imag]), sparse.csr_array(sources)], format="csr"
    )


def _gain_jacobian(truth: Truth, polarisation: int, subband: int) -> sparse.csr_array:
    """(antenna, parameter), complex. Delays and a bandpass are unknowns if the truth has either."""
    gain = truth.gain[polarisation, subband]
    frequency_hz = truth.frequency_hz[subband]
    cables = np.exp(-2j * np.pi * frequency_hz * truth.delay_s[polarisation])
    factor = truth.bandpass[subband] * cables
    blocks = [
        sparse.diags_array(part * term * factor)
        for term in wavelength_basis(truth.frequency_hz, truth.terms)[subband]
        for part in (1, 1j)
    ]
    if truth.delay_s.any() or np.any(truth.bandpass != 1):
        blocks.append(sparse.diags_array(-2j * np.pi * frequency_hz * gain))
        this_subband = np.arange(len(truth.frequency_hz)) == subband
        blocks.append(sparse.csr_array(np.outer(gain, this_subband)))
    return sparse.hstack(blocks, format="csr")


def wavelength_basis(frequency_hz: Array, terms: int) -> Array:
    """(subband, term): orthonormal polynomials in wavelength, no more of them than subbands."""
    wavelength = frequency_hz.mean() / frequency_hz
    return np.linalg.qr(np.vander(wavelength - wavelength.mean(), terms, increasing=True))[0]
