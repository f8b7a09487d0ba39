"""From a first solution to the last: flags, the gain model and weak sources settle in turn."""

import numpy as np

from paracal_center.algorithm import Outcome, calibrate, final_tolerance, rough_tolerance
from paracal_center.estimates import ModelErrors
from paracal_center.faults import review_antennas, review_subbands, unmodelled_variance
from paracal_center.model_choice import choose_model
from paracal_center.screening import LEAST_ANTENNAS, Flags
from paracal_center.start import Start
from paracal_center.state import PER_SUBBAND, GainModel, State
from paracal_center.survey import take_survey
from paracal_center.thresholding import search_sectors
from paracal_center.visibility import sightings
from paracal_center.weak_sources import add_weak_sources, prune, sort_weak_sources
from paracal_common.signal_model import squared_modulus

_COLD_ITERATIONS = 7
_ROUGH_ITERATIONS = 12
_MAX_REVIEWS = 4
_MAX_POLISHES = 4


def refine(state: State, flags: Flags, start: Start) -> tuple[Outcome, ModelErrors]:
    counter = state.session.counter
    counter.stage = "first fit"
    if start.consensus is None:
        state.start_gains(PER_SUBBAND, cold_iterations=_COLD_ITERATIONS)
    else:
        state.start_gains(GainModel(len(start.consensus.coefficients)), start.consensus)
        calibrate(state, rough_tolerance(state), 1)

    for review in range(_MAX_REVIEWS):
        counter.stage = "gain model"
        surveyed, surveyed_share = state.model, state.noise_share
        model_errors, changed = _review(state, flags)
        if review and not changed:
            break
        counter.stage = "fit"
        outcome = calibrate(state, rough_tolerance(state), _ROUGH_ITERATIONS)
        trusted = start.convincing and not changed
        missing = sightings(state, outcome.gain_sigma).missing
        if missing and state.band.problem.sky.listed:
            # The whole band may show what a few subbands did not.
            search_sectors(state, list(missing), state.band.sector)
            calibrate(state, rough_tolerance(state), _ROUGH_ITERATIONS)
        counter.stage = "weak sources"
        added = add_weak_sources(state)
        if not added and not missing and (trusted or not (surveyed.terms or state.model.terms)):
            break

    counter.stage = "last fit"
    for _ in range(_MAX_POLISHES):
        outcome = _converge(state)
        # On exact data, each fit lets the next survey see far finer errors of the gain model.
        if not state.model.terms or state.noise_share > 0.1 * surveyed_share:
            break
        surveyed_share = state.noise_share
        model_errors, _ = _review(state, flags)
    else:
        outcome = _converge(state)
    return outcome, model_errors


def _converge(state: State) -> Outcome:
    while True:
        sort_weak_sources(state)
        outcome = calibrate(state, final_tolerance(state), state.band.options.max_iterations)
        if not prune(state, outcome):
            return outcome


def _review(state: State, flags: Flags) -> tuple[ModelErrors, bool]:
    """Revise the flags and the gain model. Also returns whether the fit has to adjust much."""
    before = state.model
    samples, subbands = flags.samples.copy(), dict(flags.subbands)
    antennas = dict(flags.antennas)
    survey = take_survey(state)
    review_subbands(flags, survey, smooth=bool(before.terms))
    if flags.subband_mask.all():
        flags.subbands = dict(subbands)
    survey = survey.without(flags.subband_mask[:, None])
    choice = choose_model(survey, state.band, state.noise_share)
    if survey.weight.any():
        review_antennas(flags, survey, choice.fit)
    if len(flags.antennas) > state.band.n_antennas - LEAST_ANTENNAS:
        flags.samples, flags.antennas = samples, antennas
    reflagged = np.any(flags.samples & ~samples) or flags.subbands.keys() != subbands.keys()
    if np.any(flags.samples & ~samples):
        survey = survey.without(flags.samples)
        choice = choose_model(survey, state.band, state.noise_share)
    state.session.exclude(flags.samples, flags.subband_mask)
    state.n_antennas = state.band.n_antennas - len(flags.antennas)

    fit = choice.fit
    if fit is None:
        state.subband_weight = None
        if before.terms:
            state.start_gains(PER_SUBBAND)
        return ModelErrors(), bool(reflagged or before.terms)

    state.subband_weight = survey.weight.sum(axis=1, dtype=float) * squared_modulus(fit.common)
    bandpass = np.abs(fit.common) * survey.scale
    known = state.subband_weight > 0
    frequency_hz = state.band.frequency_hz
    bandpass[~known] = np.interp(frequency_hz[~known], frequency_hz[known], bandpass[known])
    state.start_gains(fit.model, fit.consensus, bandpass=bandpass)
    richer = fit.model.terms > before.terms or (
        fit.model.free_delay is not None and before.free_delay is None
    )
    errors = ModelErrors(choice.widening, unmodelled_variance(survey, fit))
    return errors, bool(reflagged or richer)
