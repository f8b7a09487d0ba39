"""The end of a solve: the agents' last replies become gains, noise and sources, with errors."""

from dataclasses import dataclass, replace

import numpy as np

from paracal_center.refinement import Refined
from paracal_center.screening import Flags
from paracal_center.source_fit import Linearisation
from paracal_center.state import State
from paracal_center.uncertainty import SmoothErrors, shared_variance, source_errors
from paracal_common.arrays import Array
from paracal_common.model.gain_model import Consensus, SmoothGains
from paracal_common.model.signal_model import (
    DIRECTION,
    GAIN,
    SHIFT,
    SLOPE,
    apparent_sky,
    ratio,
    squared_modulus,
)
from paracal_common.solution.slot_result import FittedSources, SkyImages
from paracal_common.steps.messages import FinishRequest, FinishResponse, join_finishes


@dataclass(frozen=True)
class Estimates:
    """Arrays are (subband, antenna) over the whole problem, NaN where there is no value."""

    gain: Array
    gain_sigma: Array
    noise_power: Array
    noise_power_sigma: Array
    delay_s: Array
    delay_sigma_s: Array
    reference_antenna: int
    sources: FittedSources
    images: SkyImages | None
    inflation: float
    """Typical factor on the standard errors."""


def _finish(
    state: State, parameters: Array, image_row: int | None, converged: bool
) -> FinishResponse:
    # The last step on the sources was too small to be worth another pass.
    session, update = state.session, state.update(defer_sources=converged)
    requests = [
        FinishRequest(
            update, parameters, int(np.argmax(rows == image_row)) if image_row in rows else None
        )
        for rows in session.shares
    ]
    reply = join_finishes(session.ask_each(requests))
    return replace(
        reply,
        noise_power=session.in_order(reply.noise_power),
        gains=session.in_order(reply.gains),
        subbands=session.in_order(reply.subbands),
    )


def _widen(state: State, values: Array, present: Array) -> Array:
    """From the band's rows to all the problem's subbands."""
    band = state.band
    whole = np.full((len(band.problem.frequency_hz), band.n_antennas), np.nan, values.dtype)
    whole[band.subbands] = np.where(present, values, np.nan)
    return whole


def _bandpass(state: State, reply: FinishResponse) -> tuple[Array, Array]:
    """Over all the problem's subbands, with its squared relative error."""
    used, frequency_hz = state.session.used, state.band.problem.frequency_hz
    known_hz, level = state.band.frequency_hz[used], np.log(reply.subbands.bandpass[used])
    bandpass = np.exp(np.interp(frequency_hz, known_hz, level))
    if not state.model.free_bandpass:
        return bandpass, np.zeros(len(bandpass))
    bandpass[state.band.subbands[used]] = reply.subbands.bandpass[used]
    own = (reply.subbands.self_noise / np.maximum(reply.subbands.significance, 1))[used] ** 2 / 8
    variance = np.interp(frequency_hz, known_hz, own)
    # Across a gap the bandpass is a guess: allow for the bend that it shows from step to step.
    bend = np.mean(np.diff(level, 2) ** 2) / 4 if len(level) > 2 else 0.25
    guessed = ~np.isin(np.arange(len(bandpass)), state.band.subbands[used])
    distance = np.abs(frequency_hz[guessed, None] - known_hz).min(axis=1)
    steps = ratio(distance, float(np.median(np.diff(known_hz))) if len(level) > 1 else 0.0)
    variance[guessed] += np.minimum(bend * np.maximum(steps, 1) ** 2, 0.25)
    return bandpass, variance


def _reference_antenna(gain: Array, variance: Array, trouble: Array) -> int:
    """The first antenna that is solved most widely, and about as precisely as the rest.

    Taking the first of the healthy ones, not the very best, keeps it the same from slot to slot.
    """
    solved = np.isfinite(gain)
    precision = np.where(solved, ratio(squared_modulus(gain), variance), np.inf)
    coverage = solved.sum(axis=0)
    candidates = coverage == coverage.max()
    worst = precision.min(axis=0)
    candidates &= worst >= 0.5 * np.median(worst[candidates])
    return int(np.argmax(candidates * (2 - (trouble > trouble[candidates].min()))))


def _fitted_sources(state: State, sigma: Array, refined: Refined) -> FittedSources:
    sky, parameters = state.band.problem.sky, state.sources.parameters
    count = len(sky.names)
    middle = state.band.nominal.direction_lm[len(state.band.subbands) // 2]
    weight = np.abs(sky.power).max(axis=0)
    direction = parameters[:, DIRECTION].copy()
    for index in range(count):
        own = sky.owner == index
        direction[index] = np.average(middle[own], axis=0, weights=weight[own] + 1e-300)
    sigma = sigma.copy()
    # A shift that was not fitted could be anywhere in its sector.
    sigma[:count, SHIFT] += (
        ~refined.outcome.unknown[:count, SHIFT] * state.used_band.sector / np.sqrt(3)
    )
    sigma[state.sources.reference] = 0
    return FittedSources(
        name=(*sky.names, *(f"weak {rank + 1}" for rank in range(len(parameters) - count))),
        listed=np.arange(len(parameters)) < count,
        direction_lm=direction,
        shift_lm=refined.shift_lm,
        shift_sigma=sigma[:, SHIFT],
        directional_gain=parameters[:, GAIN],
        directional_gain_sigma=sigma[:, GAIN],
        spectral_slope=parameters[:, SLOPE],
        significance=parameters[:, GAIN] / refined.outcome.gain_sigma,
    )


def _images(state: State, pixels: Array, row: int) -> SkyImages:
    sky = apparent_sky(state.band.nominal.take(np.array([row])), state.sources)
    first_point = np.searchsorted(sky.owner, np.arange(len(state.sources.parameters)))
    frequency_hz = float(state.band.frequency_hz[row])
    return SkyImages(frequency_hz, pixels[0], pixels[1], sky.direction[0, first_point, :2])


def finish(state: State, flags: Flags, refined: Refined, want_images: bool) -> Estimates:
    band, used, sources = state.band, state.session.used, state.sources
    unknown, model_errors = refined.outcome.unknown, refined.model_errors
    vector = Linearisation.of(state, unknown)
    rows = np.flatnonzero(used)
    image_row = int(rows[len(rows) // 2]) if want_images else None
    reply = _finish(state, vector.index, image_row, refined.outcome.converged)
    errors = source_errors(vector, reply.sums, len(unknown), sources.reference)
    # The sky that is left out lies around a source in the same way in every subband.
    inflation = float(np.median(reply.subbands.inflation[used]))
    source_widening = 1 + (1 - 1 / inflation) * (state.n_subbands - 1)
    # The sources' information counts the noise in the fitted gains as signal, twice over.
    fitted_noise = state.model.real_parameters(state.n_subbands, state.n_antennas)
    source_widening *= (1 + min(fitted_noise / max(-state.misfit.deviance, 1.0), 1.0)) ** 2
    relative = shared_variance(band, errors, sources.reference) * source_widening
    present = ~flags.samples & used[:, None]
    delay_s, delay_variance = np.full((2, band.n_antennas), np.nan)

    if state.consensus is None:
        assert reply.gains is not None
        bandpass = reply.subbands.bandpass[:, None]
        precision = reply.gains.precision * reply.gains.precision_scale[:, None]
        present &= precision > 0
        gain = _widen(state, reply.gains.gain * bandpass, present)
        variance = _widen(state, ratio(bandpass, precision) ** 2, present)
    else:
        coefficients = state.consensus.coefficients.astype(np.complex128)
        smooth = SmoothGains(band.whole_basis, Consensus(coefficients, state.consensus.delay_s))
        smooth_errors = SmoothErrors(smooth, state.model, band, reply.sums)
        bandpass, bandpass_variance = _bandpass(state, reply)
        gain = bandpass[:, None] * smooth.shape
        variance = bandpass[:, None] ** 2 * smooth_errors.gain_variance() * model_errors.widening
        relative += bandpass_variance[:, None]
        # Far outside the subbands that were fitted, the model says nothing.
        fitted = band.subbands[used]
        usual = np.median(squared_modulus(smooth.shape[fitted])) * bandpass**2
        error = np.median(variance, axis=1) / usual
        void = (error > max(0.5**2, 4 * error[fitted].max())) | (band.problem.frequency_hz <= 0)
        unsolved = ~present.any(axis=0)
        gain[void], gain[:, unsolved] = np.nan, np.nan
        if state.model.free_bandpass and state.used_band.frequency_ratio > 1:
            delay_s, delay_variance = smooth_errors.delays(state.consensus.delay_s, fitted)
            delay_s[unsolved] = np.nan
            delay_variance = np.where(unsolved, np.nan, delay_variance * model_errors.widening)
    variance = variance + (relative + model_errors.unmodelled) * squared_modulus(gain)

    reference = _reference_antenna(gain, variance, flags.samples[used].sum(axis=0))
    phase = np.angle(gain[:, reference])
    gain *= np.exp(-1j * phase)[:, None]
    gain[:, reference] = np.abs(gain[:, reference])
    variance[np.isnan(gain)] = np.nan

    noise = _widen(state, reply.noise_power, present)
    sky_power = np.zeros(len(noise))
    sky_power[band.subbands] = apparent_sky(band.nominal, sources).power.sum(axis=1)
    sky_part = squared_modulus(gain) * sky_power[:, None]
    noise_variance = noise**2 / band.problem.n_samples[:, None]
    noise_variance += 2 * sky_part * sky_power[:, None] * variance
    return Estimates(
        gain=gain,
        gain_sigma=np.sqrt(variance),
        noise_power=noise,
        noise_power_sigma=np.sqrt(noise_variance),
        delay_s=delay_s - delay_s[reference],
        delay_sigma_s=np.sqrt(delay_variance + delay_variance[reference])
        * (np.arange(band.n_antennas) != reference),
        reference_antenna=reference,
        sources=_fitted_sources(state, errors.sigma * np.sqrt(source_widening), refined),
        images=None
        if image_row is None or reply.images is None
        else _images(state, reply.images, image_row),
        inflation=float(np.sqrt(inflation * model_errors.widening)),
    )
