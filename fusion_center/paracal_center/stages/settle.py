"""From a first solution to the last: flags, the gain model and weak sources settle in turn."""

from paracal_center.fit.algorithm import Fit, calibrate
from paracal_center.fit.convergence import ROUGH, final_tolerance
from paracal_center.fit.estimate import Estimate
from paracal_center.fit.session import Session
from paracal_center.fit.thresholding import search_sectors
from paracal_center.fit.unknowns import Freedom
from paracal_center.stages.calibrator_check import sightings
from paracal_center.stages.flags_and_model import ModelErrors, Revision, revise
from paracal_center.stages.weak_sources import (
    add_weak_sources,
    brightest_first,
    find_weak_sources,
    pruned,
)
from paracal_common.bundles import bundle
from paracal_common.steps.messages import SubbandFit

# Flags and models that still change after this many passes are on a threshold, where either will
# do.
MOST_PASSES = 4


@bundle
class Settled:
    fit: Fit
    model_errors: ModelErrors
    rows: SubbandFit
    """How each row fitted at the last revision."""


def settle(session: Session, estimate: Estimate, freedom: Freedom, *, confirmed: bool) -> Settled:
    """`confirmed` says that the first solution showed every calibrator that it should."""
    revision = revise(session, estimate, freedom, sky_complete=False)
    estimate, found = revision.estimate, None
    if confirmed and not revision.changed:
        # Converge first, so that the fit's errors are not mistaken for weak sources.
        fit = converge(session, estimate, freedom)
        estimate, found = fit.estimate, find_weak_sources(session, fit.measured)
        if not len(found):
            return _finished(session, fit, revision, freedom)
    for _ in range(MOST_PASSES):
        if not confirmed:
            estimate = _find_missing_calibrators(session, estimate, freedom)
        estimate = add_weak_sources(session, estimate, freedom, found)
        revision = revise(session, estimate, freedom, sky_complete=True)
        estimate, found = revision.estimate, None
        if not revision.changed:
            break
    return _finished(session, converge(session, estimate, freedom), revision, freedom)


def converge(
    session: Session,
    estimate: Estimate,
    freedom: Freedom,
    *,
    roughly: bool = False,
    widening: float = 1.0,
) -> Fit:
    """Algorithm 1 to the end, and again if a weak source fades away.

    `widening` is the gains' variance over that which their weights imply.
    """
    session.progress.stage = "last fit"
    tolerance = ROUGH if roughly else final_tolerance(session.band.options, widening)
    while True:
        if not freedom.powers:
            return calibrate(session, estimate, freedom, tolerance)
        fit = calibrate(session, brightest_first(session, estimate), freedom, tolerance)
        estimate = pruned(session, fit)
        if estimate is fit.estimate:
            return fit


def _finished(session: Session, fit: Fit, revision: Revision, freedom: Freedom) -> Settled:
    """Covariances that turn out to be exact can tell a finer gain model than was chosen."""
    if fit.estimate.exact and not revision.estimate.exact:
        revision = revise(session, fit.estimate, freedom, sky_complete=True)
        fit = converge(session, revision.estimate, freedom)
    return Settled(fit, revision.model_errors, revision.rows)


def _find_missing_calibrators(session: Session, estimate: Estimate, freedom: Freedom) -> Estimate:
    """Search again, since better gains may show a calibrator that the first solution did not."""
    session.progress.stage = "fit"
    fit = calibrate(session, estimate, freedom, ROUGH)
    missing = sightings(session.used_band, fit).missing
    if not missing:
        return fit.estimate
    estimate = search_sectors(session, fit.estimate, list(missing), session.band.sector)
    return calibrate(session, estimate, freedom, ROUGH).estimate
