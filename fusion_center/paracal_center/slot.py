"""The calibration of one time slot and polarisation: its stages, in order."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from paracal_center.fit.band import make_band
from paracal_center.fit.progress import Progress
from paracal_center.fit.session import Session
from paracal_center.flagging.baseline_cut import baseline_cut
from paracal_center.flagging.before_fit import screen
from paracal_center.results.estimates import final_estimates
from paracal_center.results.slot_result import slot_result
from paracal_center.results.verdict import find_notes, find_reasons
from paracal_center.stages.calibrator_check import sightings
from paracal_center.stages.first_solution import extend_to_band, find_first_solution
from paracal_center.stages.settle import settle
from paracal_center.stages.shifts import freedom_for, measure_shifts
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
    """Solve with each row at its holder. `on_round` gets the stage and the rounds so far.

    The answer does not depend on which agent holds what, so a slot that loses an agent is simply
    solved again. Errors from an agent or from `on_round` pass through, after the solve is closed.
    """
    shape = len(problem.frequency_hz), len(problem.antenna_enu_m)
    rows = np.flatnonzero([None not in pair for pair in zip(problem.records, holders, strict=True)])
    if not len(rows):
        return failed_slot(*shape, _NO_DATA)
    min_baseline_m, stranded = baseline_cut(problem, options, rows)
    band = make_band(problem, options, rows, min_baseline_m)
    with Session(band, holders, solve_id, Progress(on_round)) as session:
        flags = screen(session.opened, problem.flagged_antennas, stranded)
        if flags.rows.all():
            return failed_slot(*shape, _NO_DATA)
        session.set_flags(flags)
        return _run_stages(session, want_images)


def _run_stages(session: Session, want_images: bool) -> SlotResult:
    first, mirrored = find_first_solution(session)
    freedom = freedom_for(session.band, first.estimate)
    estimate = extend_to_band(session, first.estimate, freedom)
    settled = settle(session, estimate, freedom, confirmed=first.convincing)
    fit, shift_lm = measure_shifts(session, settled.fit, freedom)
    settled = replace(settled, fit=fit)
    estimates = final_estimates(session, settled, shift_lm, want_images)
    seen = sightings(session.used_band, fit)
    reasons = find_reasons(session, settled, seen, estimates, first, mirrored)
    return slot_result(session, fit, estimates, reasons, find_notes(session, fit.estimate, seen))
