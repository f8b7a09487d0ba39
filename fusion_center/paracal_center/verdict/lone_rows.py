"""Rows that no smooth model ties to the others must each answer to the sky themselves."""

import numpy as np

from paracal_center.fit.session import Session
from paracal_center.stages.settle import Settled
from paracal_center.verdict.findings import Findings, noted, poor
from paracal_center.verdict.real_sky import check_real_sky
from paracal_common.arrays import Array
from paracal_common.model.noise import sky_errors_dominate
from paracal_common.model.signal_model import ratio

# Some delay fits fewer rows than this, whatever their gains. Nor can they show what is usual.
_FEW_ROWS = 4
# Of more rows, those are suspect that leave this many times the usual share unexplained.
_SUSPECT_SHARE = 2.0
# If this many fail in turn, the fault is not a row's own.
_MOST_FAILURES = 6
_UNCONFIRMED = "the sky does not confirm its gains"


def check_lone_rows(session: Session, settled: Settled) -> Findings:
    """Rows with free gains that fail are left out. Under a smooth model they spoil the rest."""
    smooth, few = bool(settled.fit.estimate.model.terms), session.n_rows < _FEW_ROWS
    if session.n_rows == 1 or (smooth and not few):
        return Findings()
    failed, reasons = np.zeros(len(session.used), bool), []
    for row in np.flatnonzero(session.used) if few else _suspects(session, settled):
        with session.narrowed(np.array([row])) as alone:
            found = check_real_sky(alone).reasons
        if found:
            failed[row] = True
            reasons.append(f"In {session.band.problem.name_rows(alone.band.rows)}: {found[0]}")
        if len(reasons) == _MOST_FAILURES or not (found or few):
            break
    if not reasons:
        return Findings()
    if smooth or len(reasons) in (_MOST_FAILURES, session.n_rows):
        return poor(reasons[0])
    session.set_flags(session.flags.with_rows(failed, _UNCONFIRMED))
    return sum(map(noted, reasons), Findings())


def _suspects(session: Session, settled: Settled) -> Array:
    """The worst first."""
    fit = settled.rows
    share = ratio(fit.residual - fit.thermal, fit.model)
    odd = session.used & sky_errors_dominate(fit.inflation)
    rows = np.flatnonzero(odd & (share > _SUSPECT_SHARE * np.median(share[session.used])))
    return np.asarray(rows[np.argsort(-share[rows])])
