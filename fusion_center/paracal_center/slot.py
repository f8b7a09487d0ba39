"""The calibration of one time slot and polarisation: its stages, in order."""

from collections.abc import Callable, Sequence

import numpy as np

from paracal_center.fit.band import make_band
from paracal_center.fit.estimate import Estimate
from paracal_center.fit.flags import Flags
from paracal_center.fit.progress import Progress
from paracal_center.fit.session import Session
from paracal_center.flagging.baseline_cut import baseline_cut
from paracal_center.flagging.before_fit import screen
from paracal_center.results.estimates import final_estimates, sky_estimates
from paracal_center.results.sky_report import SkyReport
from paracal_center.results.slot_result import slot_result, with_all_antennas
from paracal_center.results.unseen_errors import unseen_errors
from paracal_center.stages.confirmation import rows_to_examine
from paracal_center.stages.paper_starts import Start, best_paper_start
from paracal_center.stages.real_sky import fit_real_sky
from paracal_center.stages.search_rows import on_typical_rows
from paracal_center.stages.whole_band import solve_gains, solve_with_sky
from paracal_center.verdict.exact_sky import check_exact_sign, check_exact_sky
from paracal_center.verdict.findings import Findings
from paracal_center.verdict.lone_rows import check_lone_rows
from paracal_center.verdict.quality import check_quality
from paracal_center.verdict.real_sky import check_real_sky, check_same_solution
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
    chosen = problem.without_flagged_antennas()
    min_baseline_m, stranded = baseline_cut(chosen, options, rows)
    band = make_band(chosen, options, rows, min_baseline_m)
    with Session(band, holders, solve_id, Progress(on_round)) as session:
        flags = screen(session.opened, stranded)
        if flags.rows.all():
            return failed_slot(*shape, _NO_DATA)
        session.band = band.with_basis_on(~flags.rows)
        session.set_flags(flags)
        solve = _on_exact_sky if band.policy.exact else _on_real_sky
        return with_all_antennas(solve(session, want_images), problem)


def _on_exact_sky(session: Session, want_images: bool) -> SlotResult:
    """Noise limits the fit, so gains and sources are fitted together on the whole band."""

    def search(few: Session) -> tuple[tuple[Start, Findings], bool]:
        start = best_paper_start(few)
        return (start, check_exact_sign(few, start)), not start.seen.missing

    start, findings = on_typical_rows(session, search)
    settled = solve_with_sky(session, start.estimate, confirmed=start.confirmed)
    estimates = final_estimates(session, settled, want_images)
    findings += check_exact_sky(session, settled.fit, start)
    findings += check_quality(session, settled, estimates)
    return slot_result(session, settled.fit, estimates, findings.reasons, findings.notes)


def _on_real_sky(session: Session, want_images: bool) -> SlotResult:
    """The sky model's errors limit the fit, so a few rows are enough to settle the sky."""

    def search(few: Session) -> tuple[tuple[Estimate, Flags, SkyReport, Findings], bool]:
        fit, shift_lm = fit_real_sky(few)
        report = sky_estimates(few, fit, shift_lm)
        with few.narrowed(rows_to_examine(few)) as fewer:
            findings = check_real_sky(fewer)
        found = few.has_signal(fit.estimate) and not findings.reasons
        return (fit.estimate, few.flags, report, findings), found

    sky, flags, report, findings = on_typical_rows(session, search)
    settled = solve_gains(session, sky, flags)
    if not findings.reasons:
        findings += check_lone_rows(session, settled)
    errors = unseen_errors(
        session, settled.rows, report.sources, findings.displacement, findings.disagreement_rad
    )
    estimates = final_estimates(session, settled, want_images, report.widened(errors))
    findings += check_same_solution(session, findings, estimates.gains.gain)
    findings += check_quality(session, settled, estimates)
    reasons = findings.reasons and findings.reasons + findings.suspected
    return slot_result(session, settled.fit, estimates, reasons, findings.notes)
