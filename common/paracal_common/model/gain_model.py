"""Gains that are smooth over the band: bandpass x delay x polynomial in wavelength."""

import numpy as np

from paracal_common.arrays import Array, upper_triangle
from paracal_common.bundles import bundle
from paracal_common.limits import MAX_TERMS
from paracal_common.model.signal_model import phasors, squared_modulus


@bundle
class Basis:
    """The functions of frequency that smooth gains are made of."""

    polynomial: Array
    """(subband, term): powers of wavelength, orthogonal over the band, each of mean square 1."""
    phase_per_delay: Array
    """(subband,): -2π (f - mid-band), in radians per second."""

    def take(self, subbands: Array | slice) -> "Basis":
        return Basis(self.polynomial[subbands], self.phase_per_delay[subbands])


@bundle
class Consensus:
    """The hidden variables that tie the subbands' gains together (the paper's α, and delays)."""

    coefficients: Array
    """(term, antenna), complex."""
    delay_s: Array | None = None
    """(antenna,)."""


@bundle
class Gradient:
    """Per-sample values, projected on the model's derivatives and summed over subbands."""

    coefficients: Array
    """(term, antenna), complex."""
    delay: Array | None
    """(antenna,)."""


@bundle
class Curvature:
    """Per-sample weights times products of the model's derivatives, summed over subbands."""

    coefficients: Array
    """(pair of terms, antenna): the upper triangle of each antenna's matrix."""
    cross: Array | None
    """(term, antenna), complex: between coefficients and delay."""
    delay: Array | None
    """(antenna,)."""

    def matrices(self) -> Array:
        """(antenna, term, term)."""
        terms = int(np.sqrt(2 * len(self.coefficients)))
        rows, columns = upper_triangle(terms)
        full = np.empty((self.coefficients.shape[1], terms, terms))
        full[:, rows, columns] = full[:, columns, rows] = self.coefficients.T
        return full


def make_basis(frequency_hz: Array, band: Array) -> Basis:
    """Orthogonalise over the subbands marked in `band`; the others are evaluated all the same."""
    middle_hz = (frequency_hz[band].min() + frequency_hz[band].max()) / 2
    wavelength = 1 / np.where(frequency_hz > 0, frequency_hz, middle_hz)
    shortest, longest = wavelength[band].min(), wavelength[band].max()
    terms = min(MAX_TERMS, len(np.unique(wavelength[band])))
    scaled = (2 * wavelength - shortest - longest) / (longest - shortest or 1)
    legendre = np.polynomial.legendre.legvander(scaled, terms - 1)
    triangle = np.linalg.qr(legendre[band], mode="r") / np.sqrt(band.sum())
    triangle *= np.sign(np.diag(triangle))[:, None]
    polynomial = np.linalg.solve(triangle.T, legendre.T).T
    return Basis(polynomial, -2 * np.pi * (frequency_hz - middle_hz))


def real_product(matrix: Array, values: Array) -> Array:
    """A real matrix times complex `values`, without promoting the matrix."""
    parts = np.ascontiguousarray(values).view(values.real.dtype)
    product: Array = (matrix.astype(parts.dtype, copy=False) @ parts).view(values.dtype)
    return product


class SmoothGains:
    """A consensus evaluated on some subbands, before the bandpass. Arrays: (subband, antenna)."""

    def __init__(self, basis: Basis, consensus: Consensus, turn: Array | None = None) -> None:
        """`turn` is the delays' phasors, if they are known already."""
        self.basis, self._delay_s = basis, consensus.delay_s
        self.terms = basis.polynomial[:, : len(consensus.coefficients)]
        self.polynomial = real_product(self.terms, consensus.coefficients)
        if turn is None and consensus.delay_s is not None:
            # Whole turns are dropped first, so that single precision is enough.
            turns = (basis.phase_per_delay / (2 * np.pi))[:, None] * consensus.delay_s
            turn = phasors(
                (turns - np.rint(turns)).astype(self.polynomial.real.dtype) * (2 * np.pi)
            )
        self.turn = turn
        self.shape = self.polynomial if turn is None else self.polynomial * turn

    def moved_to(self, consensus: Consensus) -> "SmoothGains":
        old, new = self._delay_s, consensus.delay_s
        same = old is not None and new is not None and np.array_equal(old, new)
        return SmoothGains(self.basis, consensus, self.turn if same else None)

    def gradient(self, values: Array, *, by_delay: bool = True) -> Gradient:
        unturned = values if self.turn is None else values * self.turn.conj()
        if self.turn is None or not by_delay:
            return Gradient(real_product(self.terms.T, unturned), None)
        delay = self.basis.phase_per_delay @ (unturned * self.polynomial.conj()).imag
        return Gradient(real_product(self.terms.T, unturned), delay)

    def curvature(self, weight: Array, *, by_delay: bool = True) -> Curvature:
        rows, columns = upper_triangle(self.terms.shape[1])
        coefficients = (self.terms[:, rows] * self.terms[:, columns]).T @ weight
        if self.turn is None or not by_delay:
            return Curvature(coefficients, None, None)
        slope = self.basis.phase_per_delay
        cross = 1j * real_product(self.terms.T * slope, weight * self.polynomial)
        return Curvature(
            coefficients, cross, slope**2 @ (weight * squared_modulus(self.polynomial))
        )
