"""From a first solution to the last: flags, the gain model and weak sources settle in turn."""

from paracal_center.algorithm import Outcome, calibrate, final_tolerance, rough_tolerance
from paracal_center.estimates import ModelErrors
from paracal_center.review import review
from paracal_center.screening import Flags
from paracal_center.start import Start
from paracal_center.state import PER_SUBBAND, GainModel, State
from paracal_center.thresholding import search_sectors
from paracal_center.visibility import sightings
from paracal_center.weak_sources import add_weak_sources, prune, sort_weak_sources

_COLD_ITERATIONS = 6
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

    for count in range(_MAX_REVIEWS):
        counter.stage = "gain model"
        stays_free = not state.model.terms
        latest = review(state, flags)
        stays_free &= not state.model.terms
        if count and not latest.changed:
            break
        counter.stage = "fit"
        moved = _find_missing(state) if not start.convincing else False
        counter.stage = "weak sources"
        moved |= add_weak_sources(state)
        if not moved and (stays_free or (start.convincing and not latest.changed)):
            break

    counter.stage = "last fit"
    outcome = _converge(state)
    for _ in range(_MAX_POLISHES):
        # On exact data, each fit lets the next survey see far finer errors of the gain model.
        if not state.model.terms or state.noise_share > 0.1 * latest.noise_share:
            break
        latest = review(state, flags)
        outcome = _converge(state)
    return outcome, latest.model_errors


def _find_missing(state: State) -> bool:
    """Search again, since better gains may show a calibrator that the start did not."""
    outcome = calibrate(state, rough_tolerance(state), _ROUGH_ITERATIONS)
    missing = sightings(state, outcome.gain_sigma).missing
    if not missing or not state.band.problem.sky.listed:
        return False
    search_sectors(state, list(missing), state.band.sector)
    calibrate(state, rough_tolerance(state), _ROUGH_ITERATIONS)
    return True


def _converge(state: State) -> Outcome:
    while True:
        sort_weak_sources(state)
        outcome = calibrate(state, final_tolerance(state), state.band.options.max_iterations)
        if not prune(state, outcome):
            return outcome
