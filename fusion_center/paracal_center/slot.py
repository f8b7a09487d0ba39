"""The calibration of one time slot and polarisation, from screening to verdict."""

from collections.abc import Callable, Sequence

import numpy as np

from paracal_center.band import make_band
from paracal_center.estimates import finish
from paracal_center.refinement import refine
from paracal_center.screening import Flags, baseline_cut, screen
from paracal_center.search import search
from paracal_center.session import RoundCounter, Session
from paracal_center.start import Start
from paracal_center.state import State
from paracal_center.verdict import find_notes, find_reasons
from paracal_center.visibility import sightings
from paracal_common.model.problem import Problem
from paracal_common.options import Options
from paracal_common.solution.slot_result import SlotResult, failed_slot
from paracal_common.steps.protocol import Agent

_NO_DATA = "No subband holds usable data. Check that the antennas were on, and what was flagged."


def solve_slot(
    problem: Problem,
    holders: Sequence[Agent | None],
    options: Options,
    *,
    solve_id: str,
    want_images: bool,
    on_round: Callable[[str, int], None],
) -> SlotResult:
    """Solve with each subband at its holder. `on_round` gets the stage and the rounds so far.

    The answer does not depend on which agent holds what, so a slot that loses an agent is simply
    solved again. Errors from an agent or from `on_round` pass through, after the solve is closed.
    """
    shape = len(problem.frequency_hz), len(problem.antenna_enu_m)
    subbands = np.flatnonzero(
        [None not in pair for pair in zip(problem.records, holders, strict=True)]
    )
    if not len(subbands):
        return failed_slot(*shape, _NO_DATA)
    min_baseline_m, stranded = baseline_cut(problem, options, subbands)
    band = make_band(problem, options, subbands, min_baseline_m)
    with Session(band, holders, solve_id, RoundCounter(on_round)) as session:
        flags = screen(session.opened, problem.flagged_antennas, stranded)
        if flags.subband_mask.all():
            return failed_slot(*shape, _NO_DATA)
        session.exclude(flags.samples, flags.subband_mask)
        session.counter.stage = "search"
        start, mirrored = search(session, flags)
        return _solve(State(session, start.sources), flags, start, mirrored, want_images)


def _solve(
    state: State, flags: Flags, start: Start, mirrored: bool, want_images: bool
) -> SlotResult:
    session, band = state.session, state.band
    refined = refine(state, flags, start)
    seen = sightings(state, refined.outcome.gain_sigma)
    session.counter.stage = "error bars"
    estimates = finish(state, flags, refined, want_images)
    reasons = find_reasons(state, flags, refined, seen, estimates, start, mirrored)

    flag = np.isnan(estimates.gain)
    subband_faults = ["no data, or flagged"] * len(flag)
    for row, subband in enumerate(band.subbands):
        subband_faults[subband] = flags.subbands.get(row, "")
    return SlotResult(
        gain=estimates.gain,
        flag=flag,
        gain_sigma=estimates.gain_sigma,
        noise_power=estimates.noise_power,
        noise_power_sigma=estimates.noise_power_sigma,
        interpolated=np.array([bool(fault) for fault in subband_faults]) & ~flag.all(axis=1),
        delay_s=estimates.delay_s,
        delay_sigma_s=estimates.delay_sigma_s,
        antenna_faults=tuple(flags.antennas.get(index, "") for index in range(band.n_antennas)),
        subband_faults=tuple(subband_faults),
        reference_antenna=estimates.reference_antenna,
        reference_source=band.problem.sky.names[state.sources.reference],
        sources=estimates.sources,
        gain_model=state.model.name,
        terms=state.model.terms,
        verdict="poor" if reasons else "good",
        reasons=tuple(reasons),
        notes=tuple(find_notes(state, flags, seen)),
        converged=bool(refined.outcome.converged),
        rounds=session.counter.rounds,
        invalid_entries=int(session.opened.invalid_entries.sum()),
        explained_power=state.explained if state.has_signal else 0.0,
        error_inflation=estimates.inflation,
        residuals=state.history.arrays(),
        images=estimates.images,
    )
