"""A review of a fit in progress: what to leave out, and which gain model to go on with."""

from dataclasses import dataclass

import numpy as np

from paracal_center.algorithm import ROUGH, calibrate, final_tolerance
from paracal_center.faults import (
    flag_deaf_antennas,
    flag_misfits,
    review_subbands,
    unmodelled_variance,
)
from paracal_center.model_choice import choose_model
from paracal_center.screening import LEAST_ANTENNAS, Flags
from paracal_center.state import COLD_ITERATIONS, PER_SUBBAND, State
from paracal_center.survey import Survey, take_survey
from paracal_common.arrays import Array

# The share of the residual that is due to the gains, from which it spoils a survey.
_GAIN_SHARE = 0.15
_ONLY_NOISE = 1.1
_FREE_ITERATIONS = 12


@dataclass(frozen=True)
class ModelErrors:
    """What the residuals say beyond the noise."""

    widening: float = 1.0
    """A factor on the variance of everything that is averaged over subbands."""
    unmodelled: Array | float = 0.0
    """(antenna,): squared relative misfit of the gain model."""


@dataclass(frozen=True)
class Review:
    model_errors: ModelErrors
    changed: bool
    """Whether the fit has to adjust so much that another review is due."""
    exact: bool
    """Whether the fit that was reviewed left far less than the stated noise."""


def review(state: State, flags: Flags, *, settled: bool) -> Review:
    """Revise `flags`, and restart the agents under the gain model that the data call for.

    The sky model is `settled` once weak sources have been looked for, or if it leaves only noise.
    """
    before, earlier = state.model, flags.copy()
    survey = _fair_survey(state)
    smooth, noise_share = bool(state.model.terms), state.noise_share if state.exact else 1.0
    review_subbands(flags, survey, smooth)
    if flags.subband_mask.all():
        flags.subbands = dict(earlier.subbands)
    survey = survey.without(flags.subband_mask[:, None])
    settled |= bool(np.median(survey.subbands.inflation[~flags.subband_mask]) < _ONLY_NOISE)
    choice = choose_model(survey, state.band, noise_share)
    if survey.weight.any():
        flag_deaf_antennas(flags, survey, choice.fit, noise_share, settled)
        if settled:
            flag_misfits(flags, survey, choice.fit, noise_share)
    if len(flags.antennas) > state.band.n_antennas - LEAST_ANTENNAS:
        flags.samples, flags.antennas = earlier.samples, earlier.antennas
    dropped = int(np.count_nonzero(survey.weight * flags.samples))
    # A few stray samples cannot have swayed the choice.
    swayed = flags.antennas != earlier.antennas or dropped > 1e-3 * survey.weight.size
    survey = survey.without(flags.samples)
    if swayed:
        choice = choose_model(survey, state.band, noise_share)
    state.session.exclude(flags.samples, flags.subband_mask)
    state.n_antennas = state.band.n_antennas - len(flags.antennas)
    changed = not settled or swayed or flags.subbands.keys() != earlier.subbands.keys()

    fit = choice.fit
    if fit is None:
        state.subband_weight = None
        if smooth:
            state.start_gains(PER_SUBBAND)
        errors = ModelErrors(1.0, unmodelled_variance(survey, None) if survey.weight.any() else 0.0)
        return Review(errors, changed or bool(before.terms), state.exact)

    state.subband_weight = survey.weight.sum(axis=1, dtype=float)
    bandpass = np.abs(fit.common) * survey.scale
    known, frequency_hz = state.subband_weight > 0, state.band.frequency_hz
    bandpass[~known] = np.interp(frequency_hz[~known], frequency_hz[known], bandpass[known])
    state.start_gains(fit.model, fit.consensus, bandpass=bandpass)
    new_delays = fit.model.free_delay is not None and before.free_delay is None
    widening = max(choice.widening, _shared_errors(state, survey))
    return Review(
        ModelErrors(widening, unmodelled_variance(survey, fit)),
        changed or (not state.exact and (new_delays or fit.model.terms > before.terms)),
        state.exact,
    )


def _fair_survey(state: State) -> Survey:
    """Errors of a smooth model would pass for noise in a survey taken at it, and so hide."""
    survey = take_survey(state)
    fit, used = survey.subbands, state.session.used
    by_chance = state.n_antennas * fit.self_noise[used].sum()
    share = 2 * (survey.distance - by_chance) / state.misfit.thermal
    spoilt = state.model.terms and share > _GAIN_SHARE and fit.inflation[used].max() > 1.2
    if not spoilt and not state.exact:
        return survey
    state.subband_weight = None
    if state.model.terms:
        state.start_gains(PER_SUBBAND, cold_iterations=COLD_ITERATIONS)
    calibrate(state, ROUGH, _FREE_ITERATIONS)
    if state.exact:
        # With no noise to hide in, any error left in the sources would call for more terms.
        options = state.band.options
        calibrate(state, final_tolerance(options), options.max_iterations)
    return take_survey(state)


def _shared_errors(state: State, survey: Survey) -> float:
    """How many subbands in a row get the same error from a sky that the model leaves out."""
    used = state.session.used
    fringes = float(np.ptp(1 / state.band.beam[used]))
    unmodelled = 1 - 1 / float(np.median(survey.subbands.inflation[used]))
    return 1 + unmodelled * max(state.n_subbands / (state.model.terms + fringes) - 1, 0)
