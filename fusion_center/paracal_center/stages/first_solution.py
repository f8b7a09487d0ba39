"""A first solution, from a few typical rows, and whether the phase sign is right."""

import numpy as np

from paracal_center.fit.algorithm import calibrate
from paracal_center.fit.band import FEW_ROWS, has_many_rows, spread
from paracal_center.fit.convergence import ROUGH
from paracal_center.fit.estimate import Estimate
from paracal_center.fit.gain_step import start_gains
from paracal_center.fit.session import Session
from paracal_center.fit.unknowns import Freedom
from paracal_center.flagging.after_fit import flag_galaxy_bound
from paracal_center.flagging.before_fit import INTERFERENCE, typical_rows
from paracal_center.stages.starts import Start, best_start
from paracal_common.arrays import Array

_MORE_EXPLAINED = 0.02
_CLEARLY_BETTER = 0.05
# Rows with this many times the correlated power of the quietest quarter may hold interference.
_LOUDER = 5.0
_QUIETEST = 0.25


def find_first_solution(session: Session) -> tuple[Start, bool]:
    """The best start, and whether the other phase sign would give a better one."""
    session.progress.stage = "search"
    band, coherence = session.band, session.opened.coherence
    n_samples = band.problem.n_samples[band.rows]
    usable = session.used & ~band.galaxy_bound
    usable = usable if usable.any() else session.used
    start, mirrored = _search_on(session, typical_rows(session.opened, n_samples, usable))
    # Interference in half the rows or more passes for typical. The quiet ones may still do.
    loud = coherence > _LOUDER * np.quantile(coherence[usable], _QUIETEST, method="lower")
    if start.seen.missing and np.any(usable & loud):
        quiet = typical_rows(session.opened, n_samples, usable & ~loud)
        quieter, quieter_mirrored = _search_on(session, quiet)
        # A bright Sun also makes some rows loud, but leaves the gains in phase.
        sunlit = start.aligned and band.problem.sky.variable[start.estimate.sources.reference]
        if quieter.convincing and not sunlit:
            session.set_flags(session.flags.with_rows(loud, INTERFERENCE))
            return quieter, quieter_mirrored
    return start, mirrored


def extend_to_band(session: Session, first: Estimate, freedom: Freedom) -> Estimate:
    """Start every row's gains from the first solution."""
    session.progress.stage = "first fit"
    session.progress.forget_residuals()
    if first.sky_errors_dominate:
        session.set_flags(flag_galaxy_bound(session.flags, session.band))
    estimate = Estimate(first.sources, first.model, first.consensus)
    start_gains(session, estimate, cold=first.consensus is None)
    if first.consensus is None:
        return estimate
    # A fit on a few rows leaves errors that would seem to call for more terms.
    return calibrate(session, estimate, freedom, ROUGH.within(1)).estimate


def _search_on(session: Session, chosen: Array) -> tuple[Start, bool]:
    rows = spread(np.flatnonzero(chosen), FEW_ROWS)
    if len(rows) == session.n_rows and not has_many_rows(len(session.used)):
        return _with_both_signs(session)
    with session.narrowed(rows) as few:
        return _with_both_signs(few)


def _with_both_signs(session: Session) -> tuple[Start, bool]:
    start = best_start(session)
    if start.convincing and start.aligned:
        return start, False
    return start, _mirror_is_better(start, best_start(session, mirrored=True))


def _mirror_is_better(start: Start, mirror: Start) -> bool:
    """Whether the other phase sign fits clearly better, or as well with far saner gains."""
    chance = 10 / max(start.estimate.misfit.thermal, 1.0) ** 0.75
    advantage = start.deviance - mirror.deviance
    sound = start.aligned or (start.convincing and start.estimate.consensus is not None)
    sees_more = len(mirror.seen.confirming) > len(start.seen.confirming)
    explains_more = mirror.estimate.explained > start.estimate.explained + _MORE_EXPLAINED
    if (
        (sees_more or explains_more)
        and not (sound or mirror.seen.missing)
        and advantage > max(_CLEARLY_BETTER, chance)
    ):
        return True
    # With one or two sources both signs fit, but the wrong one twists the gains' phases.
    saner = mirror.aligned and mirror.alignment > 4 * start.alignment
    return saner and mirror.estimate.explained > start.estimate.explained - _MORE_EXPLAINED - chance
