"""What the operator should know of a solve, whatever its verdict."""

from collections import Counter

import numpy as np

from paracal_center.fit.estimate import Estimate
from paracal_center.fit.session import Session
from paracal_center.flagging.misplaced import SWAPPED
from paracal_center.gain_models.delay_search import alias_period_s
from paracal_center.results.estimates import Estimates


def describe(session: Session, estimate: Estimate, estimates: Estimates) -> list[str]:
    band, model, flags = session.used_band, estimate.model, session.flags
    options, notes = band.options, []
    if options.gain_model == "auto" or (model.terms and options.terms != model.terms):
        terms = f" with {model.terms} term{'s' * (model.terms > 1)}" if model.terms else ""
        notes.append(f"Chose the {model.name} gain model{terms}.")
    if model.delays is not None and (period := alias_period_s(band.basis.phase_per_delay)):
        notes.append(
            "Delays are ambiguous: these subbands cannot tell apart delays that differ by "
            f"{period * 1e9:.0f} ns."
        )
    for reason, count in Counter(filter(None, flags.row_reasons)).items():
        notes.append(f"Left out {count} subband{'s' * (count > 1)}: {reason}.")
    for fault in dict.fromkeys(filter(None, flags.partial_reasons)):
        notes.append(
            f"{band.problem.name_inputs(np.flatnonzero(flags.partial_reasons == fault))}: {fault}."
        )
    notes += [
        f"{band.problem.name_inputs(np.array([antenna]))}: {reason}."
        for antenna, reason in enumerate(flags.antenna_reasons)
        if reason.startswith(SWAPPED)
    ]
    weak = len(estimate.sources.parameters) - band.nominal.n_calibrators
    if weak and weak >= band.max_weak_sources:
        notes.append(f"Stopped at the cap of {weak} weak sources (--max-weak-sources).")
    return notes + list(estimates.interference)
