"""The few rows on which the sky is looked for."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from paracal_center.fit.band import FEW_ROWS, has_many_rows, spread
from paracal_center.fit.outliers import SOUND_SHARE
from paracal_center.fit.session import Session
from paracal_center.flagging.before_fit import INTERFERENCE, typical_rows
from paracal_common.arrays import Array

# Rows with this many times the correlated power of the quietest quarter may hold interference.
_LOUDER = 5.0
# A real sky's own errors limit its fit, and this many entries reach that limit. It also takes this
# many rows to follow the sources' spectra.
_ENOUGH_ENTRIES = 2**16
_FEWEST_ROWS = 6


Found = TypeVar("Found")


def on_typical_rows(session: Session, search: Callable[[Session], tuple[Found, bool]]) -> Found:
    """Run `search` on typical rows; and if it finds no sky there, on the quiet ones.

    `search` returns what it found, and whether that is the sky.
    """
    session.progress.stage = "search"
    band, coherence, usable = session.band, session.opened.coherence, session.used
    n_samples = band.problem.n_samples[band.rows]
    # Interference in half the rows or more passes for typical.
    loud = coherence > _LOUDER * np.quantile(coherence[usable], SOUND_SHARE, method="lower")
    rows = _few(session, typical_rows(session.opened, n_samples, usable))
    second_try = np.any(usable & loud)
    # A search revises the flags of its session, which a second one must not inherit.
    if len(rows) == session.n_rows and not (second_try or has_many_rows(len(usable))):
        return search(session)[0]
    with session.narrowed(rows) as few:
        found, succeeded = search(few)
    if not succeeded and second_try:
        quiet = typical_rows(session.opened, n_samples, usable & ~loud)
        with session.narrowed(_few(session, quiet)) as few:
            quieter, succeeded = search(few)
        if succeeded:
            session.set_flags(session.flags.with_rows(loud, INTERFERENCE))
            return quieter
    return found


def _few(session: Session, chosen: Array) -> Array:
    count = FEW_ROWS
    if not session.band.policy.exact:
        count = int(np.clip(_ENOUGH_ENTRIES // session.n_antennas**2, _FEWEST_ROWS, FEW_ROWS))
    return spread(np.flatnonzero(chosen), count)
