"""Which subbands to look for a first solution on, and whether the phase sign is right."""

import numpy as np

from paracal_center.band import spread
from paracal_center.screening import INTERFERENCE, Flags, typical_subbands
from paracal_center.session import Session
from paracal_center.start import Start, find_start
from paracal_center.thresholding import SEARCH_SUBBANDS
from paracal_common.arrays import Array

_MORE_EXPLAINED = 0.02
_CLEARLY_BETTER = 0.05
_LOUDER = 5.0


def search(session: Session, flags: Flags) -> tuple[Start, bool]:
    """The best start, and whether the other phase sign would give a better one."""
    band, coherence = session.band, session.opened.coherence
    n_samples = band.problem.n_samples[band.subbands]
    usable = session.used & ~band.galaxy_bound
    usable = usable if usable.any() else session.used
    start, mirrored = _search_on(session, typical_subbands(session.opened, n_samples, usable))
    # Interference in half the subbands or more passes for typical. The quiet ones may still do.
    loud = coherence > _LOUDER * np.quantile(coherence[usable], 0.25, method="lower")
    if start.seen.missing and np.any(usable & loud):
        quiet = typical_subbands(session.opened, n_samples, usable & ~loud)
        quieter, quieter_mirrored = _search_on(session, quiet)
        # A bright Sun also makes some subbands loud, but leaves the gains in phase.
        sunlit = start.aligned and band.problem.sky.variable[start.sources.reference]
        if quieter.convincing and not sunlit:
            flags.flag_subbands(loud, INTERFERENCE)
            session.exclude(flags.samples, flags.subband_mask)
            return quieter, quieter_mirrored
    return start, mirrored


def _search_on(session: Session, chosen: Array) -> tuple[Start, bool]:
    rows = spread(np.flatnonzero(chosen), SEARCH_SUBBANDS)
    if len(rows) == session.used.sum() and len(session.used) <= 2 * SEARCH_SUBBANDS:
        return _with_both_signs(session)
    with session.narrowed(rows) as few:
        return _with_both_signs(few)


def _with_both_signs(session: Session) -> tuple[Start, bool]:
    start = find_start(session)
    if start.convincing and start.aligned:
        return start, False
    return start, _mirror_is_better(start, find_start(session, mirrored=True))


def _mirror_is_better(start: Start, mirror: Start) -> bool:
    """Whether the other phase sign fits clearly better, or as well with far saner gains."""
    chance = 10 / start.entries**0.75
    advantage = start.deviance - mirror.deviance
    sound = start.aligned or (start.convincing and start.consensus is not None)
    sees_more = len(mirror.seen.confirming) > len(start.seen.confirming)
    explains_more = mirror.explained > start.explained + _MORE_EXPLAINED
    if (
        (sees_more or explains_more)
        and not (sound or mirror.seen.missing)
        and advantage > max(_CLEARLY_BETTER, chance)
    ):
        return True
    # With one or two sources both signs fit, but the wrong one twists the gains' phases.
    saner = mirror.aligned and mirror.alignment > 4 * start.alignment
    return saner and mirror.explained > start.explained - _MORE_EXPLAINED - chance
