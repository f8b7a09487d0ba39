"""Standard errors, from the sums that agents send at the end of a solve.

Each antenna's gain is nearly independent of the others', so its errors come from its own small
matrix. What antennas share is the error of the reference calibrator's power and position, which
moves all gains together, and is added on top.
"""

import numpy as np

from paracal_center.fit.band import Band
from paracal_center.fit.consensus import NormalEquations, delay_prior_weight
from paracal_center.fit.gain_model import GainModel
from paracal_center.fit.unknowns import Linearisation, stable_inverse
from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.model.gain_model import SmoothGains, real_product
from paracal_common.model.signal_model import (
    GAIN,
    N_PARAMETERS,
    SHIFT,
    ratio,
    squared_modulus,
    wavenumber,
)
from paracal_common.steps.messages import ErrorSums

# Far smaller than the fit's own ridge, so that it narrows no error bar.
_RIDGE = 1e-12


@bundle
class SourceErrors:
    sigma: Array
    """(source, parameter); in the reference's row, what the gains take up."""
    known_reference: Array
    """(parameter,): the reference's variances if every other source were known."""


def source_errors(
    vector: Linearisation, sums: ErrorSums, sources: int, reference: int
) -> SourceErrors:
    inverse = stable_inverse(vector.curvature(sums.source_information))
    variance = np.zeros((sources, N_PARAMETERS))
    variance.flat[vector.index] = np.diag(inverse @ vector.curvature(sums.source_scatter) @ inverse)
    alone = np.zeros((sources, N_PARAMETERS))
    alone.flat[vector.index] = ratio(
        np.diag(vector.curvature(sums.source_scatter)),
        np.diag(vector.curvature(sums.source_information)) ** 2,
    )
    return SourceErrors(np.sqrt(np.abs(variance)), alone[reference])


def shared_variance(band: Band, errors: SourceErrors, reference: int) -> Array:
    """(subband, antenna) of the whole problem: squared relative gain error due to the sources."""
    problem = band.problem
    extra = np.maximum(errors.sigma[reference] ** 2 - errors.known_reference, 0)
    ground = problem.antenna_enu_m[:, :2] - problem.antenna_enu_m[:, :2].mean(axis=0)
    stretch = ratio(problem.reference_frequency_hz, problem.frequency_hz) ** 2
    tilt = (wavenumber(problem.frequency_hz) * stretch) ** 2
    result: Array = extra[GAIN] / 4 + np.outer(tilt, ground**2 @ extra[SHIFT])
    return result


class SmoothErrors:
    """Errors of a smooth model's gains, before the bandpass, and of its delays."""

    def __init__(self, smooth: SmoothGains, model: GainModel, band: Band, sums: ErrorSums) -> None:
        assert sums.gain_information is not None and sums.gain_scatter is not None
        self._smooth = smooth
        equations = NormalEquations.of(sums.gain_information, ridge=_RIDGE)
        self._covariance = equations.inverse @ sums.gain_scatter.matrices() @ equations.inverse
        self._mimic = equations.mimic
        self._delay_variance = np.zeros(len(self._covariance))
        if equations.delay_information is not None and model.delays is not None:
            scatter = ratio(
                sums.gain_scatter.coefficients[0], sums.gain_information.coefficients[0]
            )
            information = 2 * equations.delay_information
            prior = delay_prior_weight(band.basis) * (model.terms > 1)
            self._delay_variance = model.delays.fitted * ratio(scatter, information + prior)

    def gain_variance(self) -> Array:
        """(subband, antenna)."""
        terms = self._smooth.terms
        pairs = (terms[:, :, None] * terms[:, None, :]).reshape(len(terms), -1)
        variance: Array = pairs @ self._covariance.reshape(len(self._covariance), -1).T
        if self._mimic is not None:
            variance += self._delay_variance * squared_modulus(self._by_delay())
        return np.maximum(variance, 0)

    def delays(self, delay_s: Array | None, rows: Array) -> tuple[Array, Array]:
        """Each antenna's mean phase slope over `rows` of the band, as a delay, and its variance.

        The polynomial's own slope is counted in, since the data cannot tell the two apart.
        """
        polynomial = self._smooth.polynomial[rows]
        slope = self._smooth.basis.phase_per_delay[rows]
        lever = ratio(slope - slope.mean(), float(np.sum((slope - slope.mean()) ** 2)))
        total = lever @ np.unwrap(np.angle(polynomial), axis=0)
        if delay_s is not None:
            total += delay_s
        inverse = ratio(polynomial.conj(), squared_modulus(polynomial)) * lever[:, None]
        by_term = real_product(self._smooth.terms[rows].T, inverse).T
        variance = np.vecdot(by_term, (self._covariance @ by_term[..., None])[..., 0]).real / 2
        if self._mimic is not None:
            variance += self._delay_variance * np.sum(inverse * self._by_delay()[rows], 0).imag ** 2
        return total, variance

    def _by_delay(self) -> Array:
        """The gains' derivative by the delay, less what the coefficients take up."""
        assert self._mimic is not None
        smooth = self._smooth
        own = 1j * smooth.basis.phase_per_delay[:, None] * smooth.polynomial
        result: Array = own - real_product(smooth.terms, self._mimic.T)
        return result
