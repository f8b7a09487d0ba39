"""The end of a solve: the agents' last replies become gains, noise and sources, with errors."""

from dataclasses import dataclass, replace

import numpy as np

from paracal_center.fit.band import Band
from paracal_center.fit.estimate import Estimate
from paracal_center.fit.session import Session
from paracal_center.fit.unknowns import Linearisation
from paracal_center.results.fitted_gains import (
    Gains,
    choose_reference_antenna,
    free_gains,
    on_all_rows,
    smooth_gains,
)
from paracal_center.results.fitted_sources import fitted_sources
from paracal_center.results.uncertainty import shared_variance, source_errors
from paracal_center.stages.settle import Settled
from paracal_common.arrays import Array
from paracal_common.model.noise import sky_error_share
from paracal_common.model.signal_model import Sources, apparent_sky, squared_modulus
from paracal_common.solution.slot_result import FittedSources, SkyImages
from paracal_common.steps.messages import FinishRequest, FinishResponse, join_finishes


@dataclass(frozen=True)
class Estimates:
    """Arrays are (row, antenna) over the whole problem, NaN where there is no value."""

    gains: Gains
    noise_power: Array
    noise_power_sigma: Array
    reference_antenna: int
    sources: FittedSources
    images: SkyImages | None
    inflation: float
    """Typical factor on the standard errors."""


def final_estimates(
    session: Session, settled: Settled, shift_lm: Array, want_images: bool
) -> Estimates:
    session.progress.stage = "error bars"
    band, used, fit, model_errors = session.band, session.used, settled.fit, settled.model_errors
    estimate, sources = fit.estimate, fit.estimate.sources
    vector = Linearisation.of(session.used_band, estimate, fit.unknown)
    image_row = int(np.flatnonzero(used)[session.n_rows // 2]) if want_images else None
    reply = _last_round(session, fit.measured, vector.index, image_row)

    errors = source_errors(vector, reply.sums, len(fit.unknown), sources.reference)
    inflation = reply.subbands.inflation[used]
    source_widening = _source_widening(session, estimate, inflation)
    present = ~session.flags.samples & used[:, None]
    if estimate.consensus is None:
        gains = free_gains(band, reply, present)
    else:
        gains = smooth_gains(session, estimate, reply, present, model_errors.widening)
    shared = shared_variance(band, errors, sources.reference) * source_widening
    gains = gains.with_relative_variance(shared + model_errors.unmodelled)
    reference = choose_reference_antenna(gains, session.flags.samples[used].sum(axis=0))
    gains = gains.referred_to(reference)

    noise = on_all_rows(band, reply.noise_power, present)
    sigma = errors.sigma * np.sqrt(source_widening)
    return Estimates(
        gains=gains,
        noise_power=noise,
        noise_power_sigma=_noise_sigma(band, sources, gains, noise),
        reference_antenna=reference,
        sources=fitted_sources(session.used_band, fit, shift_lm, sigma),
        images=None if image_row is None else _images(band, sources, reply, image_row),
        inflation=float(np.sqrt(np.median(inflation) * model_errors.widening)),
    )


def _last_round(
    session: Session, estimate: Estimate, parameters: Array, image_row: int | None
) -> FinishResponse:
    requests = [
        FinishRequest(parameters, int(np.argmax(rows == image_row)) if image_row in rows else None)
        for rows in session.shares
    ]
    reply = join_finishes(session.ask_each(requests, at=estimate))
    return replace(
        reply,
        noise_power=session.in_order(reply.noise_power),
        gains=session.in_order(reply.gains),
        subbands=session.in_order(reply.subbands),
    )


def _source_widening(session: Session, estimate: Estimate, inflation: Array) -> float:
    """The factor on the variances of the sources' parameters."""
    # The sky that the model leaves out lies around a source in the same way in every row.
    repeats = 1 + sky_error_share(inflation) * (session.n_rows - 1)
    # The sources' information counts the noise in the fitted gains as signal, once for each gain.
    fitted_noise = estimate.model.real_parameters(session.n_rows, session.n_antennas)
    return repeats * (1 + min(fitted_noise / max(-estimate.misfit.deviance, 1.0), 1.0)) ** 2


def _noise_sigma(band: Band, sources: Sources, gains: Gains, noise: Array) -> Array:
    """The power's own noise, and the error of the sources' power that is taken from it."""
    sky_power = np.zeros((len(noise), 1))
    sky_power[band.rows, 0] = apparent_sky(band.nominal, sources).power.sum(axis=1)
    variance = noise**2 / band.problem.n_samples[:, None]
    variance += 2 * squared_modulus(gains.gain) * sky_power**2 * gains.variance
    result: Array = np.sqrt(variance)
    return result


def _images(band: Band, sources: Sources, reply: FinishResponse, row: int) -> SkyImages:
    assert reply.images is not None
    sky = apparent_sky(band.nominal.take(np.array([row])), sources)
    first_point = np.searchsorted(sky.owner, np.arange(len(sources.parameters)))
    before, after = reply.images
    return SkyImages(
        float(band.frequency_hz[row]), before, after, sky.direction[0, first_point, :2]
    )
