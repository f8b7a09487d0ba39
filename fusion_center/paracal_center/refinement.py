"""From a first solution to the last: flags, the gain model and weak sources settle in turn."""

from dataclasses import dataclass, replace

import numpy as np

from paracal_center.algorithm import ROUGH, Outcome, calibrate, final_tolerance
from paracal_center.faults import flag_galaxy_bound
from paracal_center.review import ModelErrors, review
from paracal_center.screening import Flags
from paracal_center.source_fit import SourceFit, apparent_power, choose_unknowns
from paracal_center.start import Start
from paracal_center.state import COLD_ITERATIONS, PER_SUBBAND, GainModel, State
from paracal_center.thresholding import search_sectors
from paracal_center.visibility import sightings
from paracal_center.weak_sources import add_weak_sources, prune, sort_weak_sources
from paracal_common.arrays import Array
from paracal_common.model.signal_model import SHIFT

_ROUGH_ITERATIONS = 12
_MAX_REVIEWS = 4
# How far the calibrators' mean position may be off before their shifts are fitted after all.
_LARGE_SHIFT_BEAMS = 0.03


@dataclass(frozen=True)
class Refined:
    outcome: Outcome
    model_errors: ModelErrors
    shift_lm: Array
    """(source, 2): as fitted, or as measured if they were held."""


def refine(state: State, flags: Flags, start: Start) -> Refined:
    counter = state.session.counter
    counter.stage = "first fit"
    by_default = state.band.options.sector is None and not state.band.problem.sky.listed
    state.shifts_held = by_default and start.sky_unmodelled
    if start.sky_unmodelled:
        flag_galaxy_bound(flags, state.band)
        state.session.exclude(flags.samples, flags.subband_mask)
    if start.consensus is None:
        state.start_gains(PER_SUBBAND, cold_iterations=COLD_ITERATIONS)
    else:
        state.start_gains(GainModel(len(start.consensus.coefficients)), start.consensus)
        # The few subbands of the search leave errors that a survey would take for extra terms.
        calibrate(state, ROUGH, 1)

    outcome: Outcome | None = None
    for count in range(_MAX_REVIEWS):
        counter.stage = "gain model"
        latest = review(state, flags, settled=count > 0)
        if count and not latest.changed:
            break
        counter.stage = "fit"
        moved = _find_missing(state) if not start.convincing else False
        if start.convincing and not latest.changed:
            # Unless weak sources turn up, this is the last fit; and its errors cannot pass for any.
            counter.stage = "last fit"
            outcome = _converge(state)
        counter.stage = "weak sources"
        moved |= add_weak_sources(state, converged=outcome is not None)
        if not moved and not latest.changed and (latest.exact or start.convincing):
            break
        outcome = None

    counter.stage = "last fit"
    # On a real sky they stand in for diffuse emission, and would wander over it for long.
    state.weak_shapes_held = state.shifts_held
    outcome = outcome or _converge(state)
    if state.exact and not latest.exact:
        latest = review(state, flags, settled=True)
        outcome = _converge(state)
    if not state.shifts_held:
        return Refined(outcome, latest.model_errors, state.sources.parameters[:, SHIFT])
    outcome, shift_lm = _measure_shifts(state, outcome)
    return Refined(outcome, latest.model_errors, shift_lm)


def _measure_shifts(state: State, outcome: Outcome) -> tuple[Outcome, Array]:
    """Measure the calibrators' shifts at the final gains, and refit only if one is large.

    Emission around a calibrator displaces it more than a quiet ionosphere does. Fitting such
    shifts would leave the gains' phase gradient to the reference alone, rather than to all.
    """
    held, band = state.sources, state.used_band
    unknown = choose_unknowns(band, held, shifts=True, weak_shapes=False)
    SourceFit(state, unknown).step(0.0)
    shift_lm, state.sources = state.sources.parameters[:, SHIFT], held
    share = apparent_power(band, held) ** 2
    pull = np.linalg.norm(share @ shift_lm) / share.sum()
    if pull < _LARGE_SHIFT_BEAMS * np.median(band.beam * band.nominal.relative_frequency**2):
        return replace(outcome, unknown=unknown), shift_lm
    state.shifts_held = False
    return _converge(state), state.sources.parameters[:, SHIFT]


def _find_missing(state: State) -> bool:
    """Search again, since better gains may show a calibrator that the start did not."""
    outcome = calibrate(state, ROUGH, _ROUGH_ITERATIONS)
    missing = sightings(state, outcome.gain_sigma).missing
    if not missing or not state.band.problem.sky.listed:
        return False
    search_sectors(state, list(missing), state.band.sector)
    calibrate(state, ROUGH, _ROUGH_ITERATIONS)
    return True


def _converge(state: State) -> Outcome:
    options = state.band.options
    while True:
        sort_weak_sources(state)
        outcome = calibrate(state, final_tolerance(options), options.max_iterations)
        if not prune(state, outcome):
            return outcome
