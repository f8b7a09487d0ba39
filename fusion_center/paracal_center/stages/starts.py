"""Several starts for a fit, and the best of them.

Gains can absorb any error toward one source, so a fit may lock a calibrator's model onto another
source. Each start is fitted briefly and judged by whether the other calibrators then appear.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from paracal_center.fit.algorithm import Fit, calibrate
from paracal_center.fit.convergence import Tolerance
from paracal_center.fit.estimate import Estimate
from paracal_center.fit.gain_step import GainStep, start_gains
from paracal_center.fit.own_gains import gather_own_gains
from paracal_center.fit.session import Session
from paracal_center.fit.source_step import SECTOR_MARGIN
from paracal_center.fit.thresholding import search_sectors
from paracal_center.fit.unknowns import Freedom, apparent_power, with_reference
from paracal_center.gain_models.kinds import Bandpass, PerSubband
from paracal_center.stages.calibrator_check import ALIGNED, Sightings, phase_alignment, sightings
from paracal_common.model.gain_model import Consensus
from paracal_common.model.signal_model import GAIN, N_PARAMETERS, SHIFT, Sources

# Enough to tell a right start from a wrong one, and to see which calibrator is brightest.
_BRIEF = Tolerance(iterations=8, in_sigma=0.5, relative=0.02)
_GLANCE = _BRIEF.within(2)
# This many of the calibrators are each tried as the brightest.
_ANCHORS = 3
# A start from equal gains takes this many rounds with one term, and then has this many terms.
_FLAT_ROUNDS = 2
_START_TERMS = 3
# A complete sky model that explains this share of the power has found its calibrators.
_CONVINCING_SHARE = 0.8
# A start that loses a calibrator must fit this much better, in deviance for each entry.
_MISSING_PENALTY = 0.1
# A reference calibrator that a search did not find is put back at this power.
_LEAST_REFERENCE_GAIN = 0.1


@dataclass(frozen=True)
class Start:
    estimate: Estimate
    deviance: float
    """For each covariance entry, with a charge for the gains' parameters."""
    seen: Sightings
    convincing: bool
    alignment: float
    """How far the gains' phases agree across the antennas: about 1 if they are random."""

    @property
    def aligned(self) -> bool:
        return self.alignment > ALIGNED


def best_start(session: Session, mirrored: bool = False) -> Start:
    tried = []
    for estimate in _starts(session, mirrored):
        tried.append(_judge(session, estimate))
        if tried[-1].convincing:
            return tried[-1]
    # An interferer can fit better than the sky does, but will not show all the calibrators.
    whole = [start for start in tried if start.seen.firmly and not start.seen.missing]
    return min(whole or tried, key=lambda s: s.deviance + _MISSING_PENALTY * bool(s.seen.missing))


def _starts(session: Session, mirrored: bool) -> Iterator[Estimate]:
    sky, policy = session.band.problem.sky, session.band.policy
    parameters = np.zeros((len(sky.names), N_PARAMETERS))
    parameters[:, GAIN] = sky.expected_gain
    order = _by_expected_power(session)
    reference = 0 if policy.first_is_reference else order[0]
    expected = with_reference(Sources(parameters, 0, mirrored), reference)
    if policy.start_in_phase:
        yield _from_equal_gains(session, expected)
    cold = _from_nothing(session, expected)
    yield _search_others(session, cold) if policy.complete else cold
    if len(order) > 1:
        flares = [index for index in order[_ANCHORS:] if sky.variable[index]]
        for anchor in order[:_ANCHORS] + flares:
            yield _from_anchor(session, expected, anchor)


def _by_expected_power(session: Session) -> list[int]:
    expected_gain, nominal = session.band.problem.sky.expected_gain, session.band.nominal
    power = [nominal.spectrum(index).mean() for index in range(len(expected_gain))]
    return [int(index) for index in np.argsort(-expected_gain * power, kind="stable")]


def _alone(sources: Sources, calibrator: int) -> Sources:
    parameters = np.zeros_like(sources.parameters)
    parameters[calibrator, GAIN] = 1
    return replace(sources, parameters=parameters, reference=calibrator)


def _search_others(session: Session, estimate: Estimate, sectors: int = 1) -> Estimate:
    others = [index for index in _by_expected_power(session) if index != estimate.sources.reference]
    return search_sectors(session, estimate, others, sectors * session.used_band.sector)


def _from_equal_gains(session: Session, expected: Sources) -> Estimate:
    """As the paper starts. The whole band adds up, so weak data suffice."""
    band, wide = session.band, session.used_band.wide_sector
    equal = np.ones((1, band.n_antennas), np.complex128 if band.double_precision else np.complex64)
    sources = _alone(expected, expected.reference) if wide else expected
    estimate, gains = Estimate(sources, Bandpass(1), Consensus(equal)), GainStep(session)
    start_gains(session, estimate)
    for inner in range(1, _FLAT_ROUNDS + wide + 1):
        estimate, _ = gains.round(estimate, inner)
    if wide:
        estimate = _search_others(session, estimate)
    assert estimate.consensus is not None
    terms = min(_START_TERMS, band.basis.polynomial.shape[1], session.n_rows)
    widened = np.pad(estimate.consensus.coefficients, ((0, terms - 1), (0, 0)))
    estimate = replace(estimate, model=Bandpass(terms), consensus=Consensus(widened))
    start_gains(session, estimate)
    return estimate


def _from_nothing(session: Session, sources: Sources) -> Estimate:
    estimate = Estimate(sources, PerSubband())
    start_gains(session, estimate, cold=True)
    return estimate


def _from_anchor(session: Session, expected: Sources, anchor: int) -> Estimate:
    """Take the brightest thing in the sky for `anchor`, and look for the others beside it."""
    band, reference = session.used_band, expected.reference
    fixed = band.policy.first_is_reference
    # An anchor's own shift displaces all the others.
    sectors = 2 if fixed and anchor != reference else 1
    found = _search_others(session, _from_nothing(session, _alone(expected, anchor)), sectors)
    if not fixed:
        return _from_nothing(session, found.sources)
    parameters = found.sources.parameters.copy()
    parameters[reference, GAIN] = max(parameters[reference, GAIN], _LEAST_REFERENCE_GAIN)
    sources = with_reference(replace(found.sources, parameters=parameters), reference)
    limit = SECTOR_MARGIN * band.sector
    sources.parameters[:, SHIFT] = np.clip(sources.parameters[:, SHIFT], -limit, limit)
    return _from_nothing(session, sources)


def _fit_briefly(session: Session, estimate: Estimate) -> Fit:
    policy = session.band.policy
    freedom = Freedom(shifts=policy.complete)
    if policy.first_is_reference:
        return calibrate(session, estimate, freedom, _BRIEF)
    fit = _refer_to_brightest(session, calibrate(session, estimate, freedom, _GLANCE))
    return _refer_to_brightest(session, calibrate(session, fit.estimate, freedom, _BRIEF))


def _refer_to_brightest(session: Session, fit: Fit) -> Fit:
    sources = fit.estimate.sources
    brightest = int(apparent_power(session.used_band, sources).argmax())
    if brightest == sources.reference:
        return fit
    estimate = replace(fit.estimate, sources=with_reference(sources, brightest))
    power_sigma = fit.power_sigma / sources.parameters[brightest, GAIN]
    return replace(fit, estimate=estimate, measured=estimate, power_sigma=power_sigma)


def _judge(session: Session, estimate: Estimate) -> Start:
    band = session.used_band
    fit = _fit_briefly(session, estimate)
    if band.wide_sector and not (band.policy.complete and _explains(fit.estimate)):
        fit = _fit_briefly(session, _search_others(session, fit.estimate))
    seen = sightings(band, fit)
    own = gather_own_gains(session, fit.estimate)
    estimate = replace(fit.estimate, misfit=own.misfit)
    charge = 2 * estimate.model.real_parameters(session.n_rows, session.n_antennas)
    confirmed = _explains(estimate) if band.policy.complete else seen.firmly
    return Start(
        estimate,
        (own.misfit.deviance + charge) / max(own.misfit.thermal, 1.0),
        seen,
        confirmed and not seen.missing,
        phase_alignment(own.gain[session.used]),
    )


def _explains(estimate: Estimate) -> bool:
    return estimate.explained >= _CONVINCING_SHARE
