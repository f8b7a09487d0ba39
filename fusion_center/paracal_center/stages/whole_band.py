"""From a solution on a few rows to gains for all of them."""

from dataclasses import replace

from paracal_center.fit.algorithm import calibrate
from paracal_center.fit.convergence import ROUGH
from paracal_center.fit.estimate import Estimate
from paracal_center.fit.flags import Flags
from paracal_center.fit.gain_step import start_gains
from paracal_center.fit.session import Session
from paracal_center.fit.unknowns import FREE, FROZEN
from paracal_center.flagging.before_fit import INTERFERENCE, loud_rows
from paracal_center.stages.flags_and_model import revise
from paracal_center.stages.settle import MOST_PASSES, Settled, converge, settle

# Interferers are dear to fit. So where fewer of the rows than this hold one, those are left out.
_DISTURBED_SHARE = 0.25


def solve_with_sky(session: Session, first: Estimate, *, confirmed: bool) -> Settled:
    """Fit gains and sources together, as the paper does."""
    estimate = _start(session, first)
    if first.consensus is not None:
        # A fit on a few rows leaves errors that would seem to call for more terms.
        estimate = calibrate(session, estimate, FREE, ROUGH.within(1)).estimate
    return settle(session, estimate, FREE, confirmed=confirmed)


def solve_gains(session: Session, sky: Estimate, flags: Flags) -> Settled:
    """Fit the gains alone, under a sky and antenna `flags` that a few rows have settled."""
    estimate = sky
    if flags is not session.flags:
        # Free gains may lock onto whatever makes a row loud, so a smooth model must clear it.
        loud = loud_rows(session.opened, session.used)
        flags = session.flags.with_antennas(flags.antennas, flags.antenna_reasons)
        session.set_flags(flags.with_rows(loud, INTERFERENCE))
        estimate = _start(session, sky)
    for done in range(MOST_PASSES):
        estimate = calibrate(session, estimate, FROZEN, ROUGH.within(1)).estimate
        revision = revise(session, estimate, FROZEN, sky_complete=True, provisional=not done)
        estimate = revision.estimate
        if not revision.changed:
            break
    # The gains now move too little to change the weights again.
    freedom, widening = replace(FROZEN, weights=False), revision.model_errors.widening
    fit = converge(session, estimate.reweighted(), freedom, widening=widening)
    return Settled(fit, revision.model_errors, revision.rows)


def _start(session: Session, first: Estimate) -> Estimate:
    session.progress.stage = "first fit"
    session.progress.forget_residuals()
    estimate = Estimate(first.sources, first.model, first.consensus)
    disturbed = first.misfit.interferers > _DISTURBED_SHARE * first.misfit.thermal
    start_gains(session, estimate, cold=first.consensus is None, interferers=disturbed)
    return estimate
