"""Checks that hold on any sky: signal, precision, the gain model and convergence."""

import numpy as np

from paracal_center.fit.session import Session
from paracal_center.results.estimates import Estimates
from paracal_center.stages.settle import Settled
from paracal_center.verdict.findings import Findings, poor
from paracal_common.solution.precision import typical_phase_error_deg

# With a complex error of 60%, a gain is no better than a guess.
_USELESS_PHASE_DEG = float(np.degrees(0.6 / np.sqrt(2)))
# Gains that stray this far from a model that the user asked for are not described by it.
_MOST_MISFIT = 0.1


def check_quality(session: Session, settled: Settled, estimates: Estimates) -> Findings:
    options, fit, findings = session.band.options, settled.fit, Findings()
    if fit.diverged:
        return poor("The fit diverged. Check the sky model, and look for interference.")
    if not session.has_signal(fit.estimate):
        return poor(
            "No calibrator stands out from the noise: the gains explain no more than they would "
            "of pure noise. Check that the antennas were on, or integrate for longer."
        )
    error_deg = typical_phase_error_deg(estimates.gains.gain, np.sqrt(estimates.gains.variance))
    if not error_deg <= (options.max_phase_error or _USELESS_PHASE_DEG):
        limit = (
            f", past --max-phase-error {options.max_phase_error:g}"
            if options.max_phase_error
            else ""
        )
        findings += poor(
            f"A typical phase is uncertain by {error_deg:.1f}°{limit}. Integrate for longer, use "
            "more subbands, or combine several time slots."
        )
    misfit = float(np.sqrt(np.median(settled.model_errors.unmodelled)))
    if misfit > _MOST_MISFIT and options.gain_model != "auto":
        findings += poor(
            f"The gains stray from the {fit.estimate.model.name} model by {misfit:.0%}. Try "
            "--gain-model auto, without --terms."
        )
    if (lost := int(session.flags.antennas.sum())) > session.n_antennas:
        findings += poor(
            f"{lost} of {session.band.n_antennas} antennas are faulty. Check the station."
        )
    if not fit.converged:
        findings += poor(
            f"The fit did not converge in {options.max_iterations} iterations. Raise "
            "--max-iterations, or loosen --tolerance."
        )
    return findings
