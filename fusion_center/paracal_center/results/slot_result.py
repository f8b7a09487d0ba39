"""Everything that a solve found, in the form that a solution stores."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from paracal_center.fit.algorithm import Fit
from paracal_center.fit.session import Session
from paracal_center.results.estimates import Estimates
from paracal_center.results.notes import describe
from paracal_common.model.problem import Problem
from paracal_common.solution.layout import SLOT_ARRAYS
from paracal_common.solution.slot_result import SlotResult


def slot_result(
    session: Session, fit: Fit, estimates: Estimates, reasons: Sequence[str], notes: Sequence[str]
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
        delay_sigma_s=np.sqrt(np.where(gains.delay_variance < 0, np.nan, gains.delay_variance)),
        antenna_faults=tuple(map(str, session.flags.antenna_reasons)),
        subband_faults=tuple(map(str, row_faults)),
        reference_antenna=estimates.reference_antenna,
        reference_source=band.problem.sky.names[estimate.sources.reference],
        sources=estimates.sources,
        gain_model=estimate.model.name,
        terms=estimate.model.terms,
        verdict="poor" if reasons else "good",
        reasons=tuple(reasons),
        notes=(*describe(session, estimate, estimates), *notes),
        converged=fit.converged,
        rounds=session.progress.rounds,
        invalid_entries=int(session.opened.invalid_entries.sum()),
        explained_power=estimates.explained,
        error_inflation=estimates.inflation,
        residuals=session.progress.residuals(),
        images=estimates.images,
    )


def with_all_antennas(result: SlotResult, problem: Problem) -> SlotResult:
    """Put back, as flagged, the antennas that the problem flags and the solve never saw."""
    if not problem.flagged_antennas.any():
        return result
    kept = np.flatnonzero(~problem.flagged_antennas)
    sizes = {"subband": len(problem.frequency_hz), "antenna": len(problem.flagged_antennas)}
    whole: dict[str, Any] = {}
    for name, column in SLOT_ARRAYS.items():
        if "antenna" in column.axes:
            whole[name] = column.blanks(sizes, per_slot=True)
            whole[name][..., kept] = getattr(result, name)
    whole["antenna_faults"][problem.flagged_antennas] = "flagged on request"
    whole["antenna_faults"] = tuple(whole["antenna_faults"])
    return replace(result, **whole, reference_antenna=int(kept[result.reference_antenna]))
