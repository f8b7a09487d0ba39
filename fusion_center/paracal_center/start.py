"""A first solution, from several starts on a few subbands.

Gains can absorb any error toward one source, so a fit may lock a calibrator's model onto another
source. Each start is fitted briefly and judged by whether the other calibrators then appear.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from paracal_center.algorithm import Outcome, Tolerance, calibrate
from paracal_center.gain_fit import GainFit
from paracal_center.session import Session
from paracal_center.source_fit import SECTOR_MARGIN, apparent_power, with_reference
from paracal_center.state import COLD_ITERATIONS, PER_SUBBAND, GainModel, State
from paracal_center.survey import take_survey
from paracal_center.thresholding import search_sectors
from paracal_center.visibility import ALIGNED, Sightings, phase_alignment, sightings
from paracal_common.model.gain_model import Consensus
from paracal_common.model.signal_model import GAIN, N_PARAMETERS, SHIFT, Sources

_BRIEF = Tolerance(in_sigma=0.5, relative=0.02)
_BRIEF_ITERATIONS = 8
_ANCHORS = 3
_START_TERMS = 3
_CONVINCING_SHARE = 0.8


@dataclass(frozen=True)
class Start:
    sources: Sources
    consensus: Consensus | None
    """Given if gains that are smooth and have no long delays fitted best."""
    deviance: float
    """Per covariance entry, with a charge for the gains' parameters."""
    entries: float
    explained: float
    sky_unmodelled: bool
    seen: Sightings
    convincing: bool
    alignment: float
    """How far the gains' phases agree across the antennas: about 1 if they are random."""

    @property
    def aligned(self) -> bool:
        return self.alignment > ALIGNED


def find_start(session: Session, mirrored: bool = False) -> Start:
    tried = []
    for attempt in _attempts(session, mirrored):
        tried.append(attempt())
        if tried[-1].convincing:
            return tried[-1]
    # An interferer can fit better than the sky does, but will not show all the calibrators.
    whole = [start for start in tried if start.seen.firmly and not start.seen.missing]
    return min(whole or tried, key=lambda start: start.deviance + 0.1 * bool(start.seen.missing))


def _attempts(session: Session, mirrored: bool) -> Iterator[Callable[[], Start]]:
    sky = session.band.problem.sky
    parameters = np.zeros((len(sky.names), N_PARAMETERS))
    parameters[:, GAIN] = sky.expected_gain
    power = [session.band.nominal.spectrum(index).mean() for index in range(len(sky.names))]
    order = [int(index) for index in np.argsort(-sky.expected_gain * power, kind="stable")]
    expected = with_reference(Sources(parameters, 0, mirrored), 0 if sky.listed else order[0])
    if sky.listed:
        yield partial(_coherent, session, expected, order)
    yield partial(_cold, session, expected, order, None)
    if len(order) > 1:
        flares = [index for index in order[_ANCHORS:] if sky.variable[index]]
        for anchor in order[:_ANCHORS] + flares:
            yield partial(_cold, session, expected, order, anchor)


def _alone(sources: Sources, calibrator: int) -> Sources:
    parameters = np.zeros_like(sources.parameters)
    parameters[calibrator, GAIN] = 1
    return replace(sources, parameters=parameters, reference=calibrator)


def _coherent(session: Session, expected: Sources, order: list[int]) -> Start:
    """From equal gains, as the paper starts. The whole band adds up, so weak data suffice."""
    band, wide = session.band, session.used_band.wide_sector
    state = State(session, _alone(expected, expected.reference) if wide else expected)
    dtype = np.complex128 if band.double_precision else np.complex64
    consensus = Consensus(np.ones((1, band.n_antennas), dtype))
    state.start_gains(GainModel(1), consensus)
    gains = GainFit(state)
    for inner in range(1, 4 if wide else 3):
        gains.round(inner)
    if wide:
        others = [index for index in order if index != expected.reference]
        search_sectors(state, others, band.sector)
    assert state.consensus is not None
    terms = min(_START_TERMS, band.basis.polynomial.shape[1], state.n_subbands)
    widened = np.pad(state.consensus.coefficients, ((0, terms - 1), (0, 0)))
    state.start_gains(GainModel(terms), Consensus(widened))
    return _judge(state, order)


def _cold(session: Session, expected: Sources, order: list[int], anchor: int | None) -> Start:
    """From no gains at all: against the expected sky, or with `anchor` taken as brightest."""
    band = session.used_band
    listed = band.problem.sky.listed
    state = State(session, expected if anchor is None else _alone(expected, anchor))
    state.start_gains(PER_SUBBAND, cold_iterations=COLD_ITERATIONS)
    others = [index for index in order if index != state.sources.reference]
    if anchor is not None or listed:
        # An anchor's own shift displaces all the others.
        offset = listed and state.sources.reference != expected.reference
        search_sectors(state, others, band.sector * (2 if offset else 1))
    if anchor is not None:
        if listed:
            parameters = state.sources.parameters.copy()
            parameters[expected.reference, GAIN] = max(parameters[expected.reference, GAIN], 0.1)
            sources = with_reference(
                replace(state.sources, parameters=parameters), expected.reference
            )
            limit = SECTOR_MARGIN * band.sector
            sources.parameters[:, SHIFT] = np.clip(sources.parameters[:, SHIFT], -limit, limit)
            state.sources = sources
        state.start_gains(PER_SUBBAND, cold_iterations=COLD_ITERATIONS)
    return _judge(state, order)


def _fit_briefly(state: State) -> Outcome:
    if state.band.problem.sky.listed:
        return calibrate(state, _BRIEF, _BRIEF_ITERATIONS)
    state.shifts_held = True
    for iterations in (2, _BRIEF_ITERATIONS):
        outcome = calibrate(state, _BRIEF, iterations)
        brightest = int(apparent_power(state.used_band, state.sources).argmax())
        rescale = state.sources.parameters[brightest, GAIN]
        outcome = replace(outcome, gain_sigma=outcome.gain_sigma / rescale)
        if brightest != state.sources.reference:
            state.sources = with_reference(state.sources, brightest)
    return outcome


def _judge(state: State, order: list[int]) -> Start:
    band = state.used_band
    listed = band.problem.sky.listed
    outcome = _fit_briefly(state)
    if band.wide_sector and (state.explained < _CONVINCING_SHARE or not listed):
        others = [index for index in order if index != state.sources.reference]
        search_sectors(state, others, band.sector)
        outcome = _fit_briefly(state)
    seen = sightings(state, outcome.gain_sigma)
    survey = take_survey(state)
    entries = max(state.misfit.thermal, 1.0)
    charge = 2 * state.model.real_parameters(state.n_subbands, state.n_antennas)
    confirmed = state.explained >= _CONVINCING_SHARE if listed else seen.firmly
    return Start(
        state.sources,
        state.consensus,
        (state.misfit.deviance + charge) / entries,
        entries,
        state.explained,
        state.sky_unmodelled,
        seen,
        confirmed and not seen.missing,
        phase_alignment(survey.gain[state.session.used]),
    )
