"""Everything that a solve found, in the form that a solution stores."""

import numpy as np

from paracal_center.fit.algorithm import Fit
from paracal_center.fit.session import Session
from paracal_center.results.estimates import Estimates
from paracal_common.solution.slot_result import SlotResult


def slot_result(
    session: Session, fit: Fit, estimates: Estimates, reasons: list[str], notes: list[str]
) -> SlotResult:
    band, estimate, gains = session.band, fit.estimate, estimates.gains
    flag = np.isnan(gains.gain)
    row_faults = np.full(len(flag), "no data, or flagged", object)
    row_faults[band.rows] = session.flags.row_reasons
    return SlotResult(
        gain=gains.gain,
        flag=flag,
        gain_sigma=np.sqrt(gains.variance),
        noise_power=estimates.noise_power,
        noise_power_sigma=estimates.noise_power_sigma,
        interpolated=(row_faults != "") & ~flag.all(axis=1),
        delay_s=gains.delay_s,
        delay_sigma_s=np.sqrt(gains.delay_variance),
        antenna_faults=tuple(map(str, session.flags.antenna_reasons)),
        subband_faults=tuple(map(str, row_faults)),
        reference_antenna=estimates.reference_antenna,
        reference_source=band.problem.sky.names[estimate.sources.reference],
        sources=estimates.sources,
        gain_model=estimate.model.name,
        terms=estimate.model.terms,
        verdict="poor" if reasons else "good",
        reasons=tuple(reasons),
        notes=tuple(notes),
        converged=fit.converged,
        rounds=session.progress.rounds,
        invalid_entries=int(session.opened.invalid_entries.sum()),
        explained_power=estimate.explained if session.has_signal(estimate) else 0.0,
        error_inflation=estimates.inflation,
        residuals=session.progress.residuals(),
        images=estimates.images,
    )
