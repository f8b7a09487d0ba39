"""A first solution on an exact sky: the best of several starts.

Gains can absorb any error toward one source, so a fit may lock a calibrator's model onto another
source. Each start is fitted briefly and judged by whether the other calibrators then appear.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from paracal_center.fit.algorithm import calibrate
from paracal_center.fit.convergence import BRIEF
from paracal_center.fit.estimate import Estimate
from paracal_center.fit.gain_step import GainStep, start_gains
from paracal_center.fit.own_gains import gather_own_gains, phase_agreement
from paracal_center.fit.session import Session
from paracal_center.fit.source_step import SECTOR_MARGIN
from paracal_center.fit.thresholding import search_sectors
from paracal_center.fit.unknowns import FREE, expected_sources, with_reference
from paracal_center.gain_models.kinds import Bandpass, PerSubband
from paracal_center.stages.calibrator_check import Sightings, sightings
from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.model.gain_model import Consensus
from paracal_common.model.signal_model import GAIN, SHIFT, Sources

# This many of the calibrators are each tried as the brightest.
_ANCHORS = 3
# A start from equal gains takes this many rounds with one term, and then has this many terms.
_FLAT_ROUNDS = 2
_START_TERMS = 3
# A sky model that explains this share of the power has found its calibrators.
_CONVINCING_SHARE = 0.8
# A start that loses a calibrator must fit this much better, in deviance for each entry.
_MISSING_PENALTY = 0.1
# A reference calibrator that a search did not find is put back at this power.
_LEAST_REFERENCE_GAIN = 0.1


@bundle
class Start:
    estimate: Estimate
    deviance: float
    """For each covariance entry, with a charge for the gains' parameters."""
    seen: Sightings
    confirmed: bool
    in_phase: float
    """`phase_agreement` of the gains."""


def best_paper_start(session: Session, frame: Array | None = None) -> Start:
    tried = []
    for estimate in _starts(session, frame):
        tried.append(_judge(session, estimate))
        if tried[-1].confirmed:
            return tried[-1]
    # An interferer can fit better than the sky does, but will not show all the calibrators.
    whole = [start for start in tried if start.seen.confirming and not start.seen.missing]
    return min(whole or tried, key=lambda s: s.deviance + _MISSING_PENALTY * bool(s.seen.missing))


def _starts(session: Session, frame: Array | None) -> Iterator[Estimate]:
    expected, order = (
        replace(expected_sources(session.band), frame=frame),
        _by_expected_power(session),
    )
    yield _from_equal_gains(session, expected)
    yield _search_others(session, _from_nothing(session, expected))
    if len(order) > 1:
        for anchor in order[:_ANCHORS]:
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
    # An anchor's own shift displaces all the others.
    sectors = 2 if anchor != reference else 1
    found = _search_others(session, _from_nothing(session, _alone(expected, anchor)), sectors)
    parameters = found.sources.parameters.copy()
    parameters[reference, GAIN] = max(parameters[reference, GAIN], _LEAST_REFERENCE_GAIN)
    sources = with_reference(replace(found.sources, parameters=parameters), reference)
    limit = SECTOR_MARGIN * band.sector
    sources.parameters[:, SHIFT] = np.clip(sources.parameters[:, SHIFT], -limit, limit)
    return _from_nothing(session, sources)


def _judge(session: Session, estimate: Estimate) -> Start:
    band = session.used_band
    fit = calibrate(session, estimate, FREE, BRIEF)
    if band.wide_sector and not _explains(fit.estimate):
        fit = calibrate(session, _search_others(session, fit.estimate), FREE, BRIEF)
    seen = sightings(band, fit)
    own = gather_own_gains(session, fit.estimate)
    estimate = replace(fit.estimate, misfit=own.misfit)
    charge = 2 * estimate.model.real_parameters(session.n_rows, session.n_antennas)
    return Start(
        estimate,
        (own.misfit.deviance + charge) / max(own.misfit.thermal, 1.0),
        seen,
        _explains(estimate) and not seen.missing,
        phase_agreement(own.gain[session.used]),
    )


def _explains(estimate: Estimate) -> bool:
    return estimate.explained >= _CONVINCING_SHARE
