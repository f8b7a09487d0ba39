"""A first solution on a real sky, where the brightest thing in view may be in no catalogue.

Gains can absorb any error toward one source. So the yardstick is a fit of that one source alone,
and a start is judged by how much of the rest of the data the sky model explains.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from paracal_center.fit.algorithm import Fit, calibrate
from paracal_center.fit.convergence import BRIEF
from paracal_center.fit.estimate import Estimate
from paracal_center.fit.gain_step import start_gains
from paracal_center.fit.session import Session
from paracal_center.fit.source_step import SourceStep
from paracal_center.fit.thresholding import find_peaks, search_sectors
from paracal_center.fit.unknowns import (
    FROZEN,
    Freedom,
    apparent_power,
    choose_unknowns,
    expected_sources,
    fit_to_refer_to,
    shiftable,
    with_reference,
)
from paracal_center.gain_models.kinds import PerSubband
from paracal_center.stages.confirmation import Confirmation, confirm
from paracal_center.stages.weak_sources import (
    new_sources,
    separate_peaks,
    whole_sky_grid,
)
from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.model.signal_model import GAIN, Sources, unit_vectors

SURELY_RIGHT = 0.5
"""A start whose sky explains this share of what the brightest source leaves needs no other."""
# This many directions are tried for the brightest source, if they fit this well beside the best.
_DIRECTIONS = 3
_LEAST_PEAK = 0.4
# A few iterations show which calibrator is brightest, and settle the baselines' weights.
_GLANCE = BRIEF.within(3)
_POWERS = Freedom(shifts=False, beam=False)
_POWERS_AND_BEAM = Freedom(shifts=False)


@bundle
class RealStart:
    fit: Fit
    confirmation: Confirmation


def fit_brightest_alone(session: Session) -> Estimate:
    """One point at the zenith. The gains then hold the phases toward the brightest source."""
    expected = expected_sources(session.band)
    parameters = np.vstack([0 * expected.parameters, new_sources(np.zeros((1, 2)), np.ones(1))])
    estimate = Estimate(replace(expected, parameters=parameters), PerSubband())
    start_gains(session, estimate, cold=True)
    return calibrate(session, estimate, FROZEN, BRIEF).estimate


def best_real_start(
    session: Session, frame: Array | None = None, *, thorough: bool = True
) -> RealStart:
    """The agents are left at the start that is returned."""
    expected = replace(expected_sources(session.band), frame=frame)
    tried = []
    for begin in _starts(session, expected):
        fit = _fit_briefly(session, begin())
        tried.append((RealStart(fit, confirm(session, fit)), begin))
        last = tried[-1][0].confirmation
        if (last.confirmed and last.share >= SURELY_RIGHT) or not thorough:
            break
    confirmed = [attempt for attempt in tried if attempt[0].confirmation.confirmed]
    best, begin = min(confirmed or tried[:1], key=lambda attempt: attempt[0].fit.estimate.score)
    if best is not tried[-1][0]:
        return replace(best, fit=_fit_briefly(session, begin()))
    return best


def _starts(session: Session, expected: Sources) -> Iterator[Callable[[], Estimate]]:
    yield partial(_from_nothing, session, expected)
    if session.band.fits_interferers:
        yield partial(_from_nothing, session, expected, interferers=True)
    for direction_lm in _directions_of_brightest(session, expected):
        yield partial(_from_brightest_at, session, expected, direction_lm)
    if session.used_band.wide_sector:
        yield partial(_after_search, session, expected)


def _from_nothing(session: Session, expected: Sources, interferers: bool = False) -> Estimate:
    estimate = Estimate(expected, PerSubband())
    start_gains(session, estimate, cold=True, interferers=interferers)
    return estimate


def _after_search(session: Session, expected: Sources) -> Estimate:
    """For calibrators that the ionosphere has moved out of their beams."""
    band, estimate = session.used_band, _from_nothing(session, expected)
    others = [int(x) for x in np.flatnonzero(shiftable(band, expected)) if x != expected.reference]
    return search_sectors(session, estimate, others, band.sector)


def _directions_of_brightest(session: Session, expected: Sources) -> Array:
    """(direction, 2): where it would have to be for the rest of the data to match the sky."""
    fit_brightest_alone(session)
    grid = replace(whole_sky_grid(session.used_band), against_model=True)
    peaks = find_peaks(session, Estimate(expected, PerSubband()), grid, 0.0, _LEAST_PEAK)
    # The gains hold that source's phases, so the rest appears displaced the other way.
    return -separate_peaks(session.used_band, grid, peaks, _DIRECTIONS)


def _from_brightest_at(session: Session, expected: Sources, direction_lm: Array) -> Estimate:
    fit_brightest_alone(session)
    estimate = Estimate(expected, PerSubband())
    interferers = session.band.fits_interferers
    start_gains(session, estimate, turned_from=unit_vectors(direction_lm), interferers=interferers)
    # Powers and interferers come first, or the gains would lock onto whatever is brightest.
    sources = SourceStep(session, choose_unknowns(session.used_band, expected, _POWERS))
    for _ in range(_GLANCE.iterations):
        estimate = sources.step(estimate)[0].reweighted()
    return estimate


def _fit_briefly(session: Session, estimate: Estimate) -> Fit:
    estimate = calibrate(session, estimate, _POWERS, _GLANCE).estimate
    estimate = refer_to_brightest(session, estimate)
    if session.band.fits_interferers:
        # Not before the powers are fitted, whose errors would pass for interferers.
        start_gains(session, estimate, interferers=True)
    return calibrate(session, estimate, _POWERS_AND_BEAM, BRIEF)


def refer_to_brightest(session: Session, estimate: Estimate) -> Estimate:
    sources, band = estimate.sources, session.used_band
    power = apparent_power(band, sources)[: band.nominal.n_calibrators]
    brightest = int(np.argmax(power * fit_to_refer_to(band)))
    if brightest == sources.reference or not sources.parameters[brightest, GAIN] > 0:
        return estimate
    return replace(estimate, sources=with_reference(sources, brightest))
