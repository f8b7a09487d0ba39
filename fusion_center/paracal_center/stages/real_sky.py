"""A real sky, fitted to the end on a few rows with free gains."""

import numpy as np

from paracal_center.fit.algorithm import Fit, calibrate
from paracal_center.fit.convergence import ROUGH
from paracal_center.fit.estimate import Estimate
from paracal_center.fit.own_gains import gather_own_gains
from paracal_center.fit.session import Session
from paracal_center.stages.flags_and_model import revise
from paracal_center.stages.real_starts import best_real_start, refer_to_brightest
from paracal_center.stages.settle import MOST_PASSES, converge
from paracal_center.stages.shifts import freedom_for, measure_shifts
from paracal_center.stages.weak_sources import add_weak_sources
from paracal_common.arrays import Array
from paracal_common.model.signal_model import GAIN

# Without a few faulty antennas, the others' gains settle again this quickly.
_AFTER_FLAGGING = ROUGH.within(2)


def fit_real_sky(session: Session) -> tuple[Fit, Array]:
    """Also returns the sources' (source, 2) shifts: as fitted, or as measured if they were held."""
    start, freedom = best_real_start(session), freedom_for(session.used_band)
    estimate = refer_to_brightest(session, _with_usual_flare(session, start.fit.estimate))
    # Without the sky, more sources would only stand in for it, and sound antennas look faulty.
    found = start.confirmation.confirmed or session.band.nominal.diffuse is None
    if found:
        estimate = add_weak_sources(session, estimate, freedom)
    for _ in range(MOST_PASSES):
        revision = revise(session, estimate, freedom, sky_complete=found, free_gains=True)
        estimate = revision.estimate
        if not (found and revision.changed):
            break
        estimate = calibrate(session, estimate, freedom, _AFTER_FLAGGING).estimate
    return measure_shifts(session, converge(session, estimate, freedom, roughly=not found), freedom)


def _with_usual_flare(session: Session, estimate: Estimate) -> Estimate:
    """The Sun's directional gain takes over what the rows have fitted of its power."""
    nominal = session.band.nominal
    if not nominal.own_flares:
        return estimate
    usual = float(np.median(gather_own_gains(session, estimate).rows.flare[session.used]))
    if not usual > 0:
        return estimate
    parameters = estimate.sources.parameters.copy()
    parameters[nominal.flaring, GAIN] *= usual
    parameters[:, GAIN] /= parameters[estimate.sources.reference, GAIN]
    return estimate.with_parameters(parameters)
