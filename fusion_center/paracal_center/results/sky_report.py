"""The fitted sources as the solution reports them, and what their errors do to the gains."""

import numpy as np

from paracal_center.fit.algorithm import Fit
from paracal_center.fit.band import Band
from paracal_center.fit.session import Session
from paracal_center.fit.unknowns import Linearisation, sector_sigma
from paracal_center.results.uncertainty import shared_variance, source_errors
from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.model.noise import sky_error_share
from paracal_common.model.signal_model import DIRECTION, GAIN, SHIFT, SLOPE
from paracal_common.solution.slot_result import FittedSources
from paracal_common.steps.messages import FinishResponse


@bundle
class SkyReport:
    sources: FittedSources
    gain_variance: Array
    """(row, antenna) of the whole problem: the squared relative error that they give the gains."""

    def widened(self, variance: Array) -> "SkyReport":
        return SkyReport(self.sources, self.gain_variance + variance)


def report_sky(session: Session, fit: Fit, shift_lm: Array, reply: FinishResponse) -> SkyReport:
    band, estimate, reference = session.used_band, fit.estimate, fit.estimate.sources.reference
    vector = Linearisation.of(band, estimate, fit.unknown)
    errors = source_errors(vector, reply.sums, len(fit.unknown), reference)
    # The sky that the model leaves out lies around a source in the same way in every row.
    widening = 1 + sky_error_share(reply.subbands.inflation[session.used]) * (session.n_rows - 1)
    # The sources' information counts the noise in the fitted gains as signal, once for each gain.
    fitted_noise = estimate.model.real_parameters(session.n_rows, session.n_antennas)
    widening *= (1 + min(fitted_noise / max(-estimate.misfit.deviance, 1.0), 1.0)) ** 2
    return SkyReport(
        _fitted_sources(band, fit, shift_lm, errors.sigma * np.sqrt(widening)),
        shared_variance(band, errors, reference) * widening,
    )


def _fitted_sources(band: Band, fit: Fit, shift_lm: Array, sigma: Array) -> FittedSources:
    """`sigma` is (source, parameter)."""
    sky, sources = band.problem.sky, fit.estimate.sources
    parameters, count = sources.parameters, len(sky.names)
    middle = band.nominal.direction_lm[len(band.rows) // 2]
    weight = np.abs(sky.power).max(axis=0) + np.finfo(float).tiny
    direction = parameters[:, DIRECTION].copy()
    for index in range(count):
        own = sky.owner == index
        direction[index] = np.average(middle[own], axis=0, weights=weight[own])
    # A shift that was not fitted could be anywhere in its sector.
    sigma[:count, SHIFT] += ~fit.unknown[:count, SHIFT] * sector_sigma(band)
    sigma[sources.reference] = 0
    # The reference has no error of its own, and so is rated against the noise alone.
    power_sigma = np.where(sigma[:, GAIN] > 0, sigma[:, GAIN], fit.power_sigma)
    return FittedSources(
        name=(*sky.names, *(f"weak {rank + 1}" for rank in range(len(parameters) - count))),
        listed=np.arange(len(parameters)) < count,
        direction_lm=direction,
        shift_lm=shift_lm,
        shift_sigma=sigma[:, SHIFT],
        directional_gain=parameters[:, GAIN],
        directional_gain_sigma=sigma[:, GAIN],
        spectral_slope=parameters[:, SLOPE],
        significance=parameters[:, GAIN] / (fit.power_sigma if band.policy.exact else power_sigma),
    )
