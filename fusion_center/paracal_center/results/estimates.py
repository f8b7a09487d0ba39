"""The end of a solve: the agents' last replies become gains, noise and sources, with errors."""

from dataclasses import replace

import numpy as np

from paracal_center.fit.algorithm import Fit
from paracal_center.fit.band import Band
from paracal_center.fit.estimate import Estimate
from paracal_center.fit.session import Session
from paracal_center.results.fitted_gains import (
    Gains,
    choose_reference_antenna,
    free_gains,
    on_all_rows,
    smooth_gains,
)
from paracal_center.results.images import image_grid, sky_images
from paracal_center.results.interference import disturbed_rows, name_interference, rows_to_locate
from paracal_center.results.sky_report import SkyReport, report_sky
from paracal_center.stages.settle import Settled
from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.model.signal_model import SHIFT, Sources, apparent_sky, ratio, squared_modulus
from paracal_common.solution.slot_result import FittedSources, SkyImages
from paracal_common.steps.messages import FinishRequest, FinishResponse, join_finishes


@bundle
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
    explained: float
    interference: tuple[str, ...]
    """Notes that name it."""


def sky_estimates(session: Session, fit: Fit, shift_lm: Array) -> SkyReport:
    session.progress.stage = "error bars"
    return report_sky(session, fit, shift_lm, _last_round(session, fit))


def final_estimates(
    session: Session, settled: Settled, want_images: bool, sky: SkyReport | None = None
) -> Estimates:
    """`sky` is given if the sources were fitted on other rows than the gains."""
    session.progress.stage = "error bars"
    band, used, fit, model_errors = session.band, session.used, settled.fit, settled.model_errors
    estimate, sources = fit.estimate, fit.estimate.sources
    image_row = int(np.flatnonzero(used)[session.n_rows // 2]) if want_images else None
    disturbed = disturbed_rows(session, settled.rows, estimate.consensus is not None)
    disturbed &= not band.policy.exact
    reply = _last_round(session, fit, image_row, rows_to_locate(disturbed))
    sky = sky or report_sky(session, fit, sources.parameters[:, SHIFT], reply)

    present = ~session.flags.samples & used[:, None]
    if estimate.consensus is None:
        gains = free_gains(band, reply, present)
    else:
        gains = smooth_gains(session, estimate, reply, present, model_errors.widening)
    gains = gains.with_relative_variance(sky.gain_variance + model_errors.unmodelled)
    reference = choose_reference_antenna(gains, session.flags.samples[used].sum(axis=0))
    gains = gains.referred_to(reference)

    noise = on_all_rows(band, reply.noise_power, present)
    return Estimates(
        gains=gains,
        noise_power=noise,
        noise_power_sigma=_noise_sigma(band, sources, gains, noise),
        reference_antenna=reference,
        sources=sky.sources,
        images=None if image_row is None else sky_images(band, sources, reply.images, image_row),
        inflation=float(np.sqrt(np.median(reply.subbands.inflation[used]) * model_errors.widening)),
        explained=_explained(session, estimate, reply),
        interference=name_interference(session, reply.subbands, disturbed, reply.peaks),
    )


def _last_round(
    session: Session, fit: Fit, image_row: int | None = None, located: Array | None = None
) -> FinishResponse:
    located = np.zeros(len(session.used), bool) if located is None else located
    grid = None if image_row is None else image_grid(session.band, fit.estimate.sources, image_row)
    requests = [
        FinishRequest(
            np.flatnonzero(fit.unknown),
            int(np.argmax(rows == image_row)) if image_row in rows else None,
            grid if image_row in rows else None,
            located[rows],
        )
        for rows in session.shares
    ]
    reply = join_finishes(session.ask_each(requests, at=fit.measured))
    by_row = ("noise_power", "gains", "subbands", "peaks", "long_baselines")
    return replace(reply, **{name: session.in_order(getattr(reply, name)) for name in by_row})


def _explained(session: Session, estimate: Estimate, reply: FinishResponse) -> float:
    """The share of the power above the noise; on a real sky, unweighted and beyond a wavelength."""
    if not session.has_signal(estimate):
        return 0.0
    if reply.long_baselines is None or not reply.long_baselines[session.used].any():
        return estimate.explained
    residual, data, thermal = reply.long_baselines[session.used].T
    signal = data - np.minimum(thermal, residual)
    return (
        float(np.clip(np.median(ratio(data - residual, signal)[signal > 0]), 0, 1))
        if np.any(signal > 0)
        else 0.0
    )


def _noise_sigma(band: Band, sources: Sources, gains: Gains, noise: Array) -> Array:
    """The power's own noise, and the error of the sources' power that is taken from it."""
    sky_power = np.zeros((len(noise), 1))
    sky_power[band.rows, 0] = apparent_sky(band.nominal, sources).power.sum(axis=1)
    variance = noise.astype(float) ** 2 / band.problem.n_samples[:, None]
    variance += 2 * squared_modulus(gains.gain) * sky_power**2 * gains.variance
    result: Array = np.sqrt(variance)
    return result
