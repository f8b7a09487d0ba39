"""Antennas whose data fit another antenna's place better than their own: swapped cables."""

import numpy as np

from paracal_center.fit.band import spread
from paracal_center.fit.estimate import Estimate
from paracal_center.fit.flags import Flags
from paracal_center.fit.outliers import beyond_chance, chance_limit
from paracal_center.fit.own_gains import OwnGains
from paracal_center.fit.session import Session
from paracal_common.arrays import Array
from paracal_common.model.noise import sky_error_share
from paracal_common.model.signal_model import ratio
from paracal_common.steps.messages import ExamineRequest
from paracal_common.steps.parts import total

SWAPPED = "cable swapped"
# The test costs a product of two matrices for each row, and this many rows decide it.
_ROWS = 8
# Its new place must explain this share of its residual, beyond what chance gives. On a real sky
# only the part that is not noise counts, and that is taken to be at least the second share.
_LEAST_SAVING = 0.25
_LEAST_SKY_SHARE = 0.1


def flag_misplaced(flags: Flags, session: Session, estimate: Estimate, own: OwnGains) -> Flags:
    live, exact = (own.count > 0) & ~flags.antennas, session.band.policy.exact
    rows = spread(np.flatnonzero(session.used), _ROWS, to_the_ends=False)
    chosen = np.isin(np.arange(len(session.used)), rows)
    sky_share = 1.0 if exact else max(sky_error_share(own.rows.inflation[rows]), _LEAST_SKY_SHARE)
    least = _LEAST_SAVING * sky_share

    def examine(suspects: Array, least_saving: float | None = None) -> Array:
        requests = [ExamineRequest(chosen[own], suspects, least_saving) for own in session.shares]
        return total(session.ask_each(requests, at=estimate)).placed

    # An exact sky leaves so little that a misplaced antenna must stand out.
    odd = beyond_chance(own.antenna_excess - own.antenna_model, live) > 0
    if len(suspects := np.flatnonzero(live & (odd | (not exact)))):
        # A sum over agents can save that share only if one of its parts does.
        suspects = suspects[examine(suspects, least) > 0]
    if not len(suspects):
        return flags
    left, saved = examine(suspects)
    share = ratio(saved - estimate.noise_share * chance_limit(len(rows)), left)
    moved, vacant = share.max(axis=1) > least, flags.antennas.copy()
    # A neighbour's place may fit nearly as well, but an antenna that is sound stands in its own.
    vacant[suspects[moved]] = True
    place = np.argmax(share + (share > least) * vacant, axis=1)
    found = dict(zip(suspects[moved].tolist(), place[moved].tolist(), strict=True))
    # So an antenna whose place is taken needs only to fit the taker's better than its own.
    if ousted := {other: antenna for antenna, other in found.items() if not vacant[other]}:
        back = examine(np.array(list(ousted)))[1][range(len(ousted)), list(ousted.values())]
        found |= {a: b for (a, b), saving in zip(ousted.items(), back, strict=True) if saving > 0}
    # Those that claim a sound antenna's place may only be spoilt by the others, and can wait.
    found = {a: b for a, b in found.items() if vacant[b] or b in found} or found
    reasons = np.full(len(live), "", object)
    for antenna, other in found.items():
        name = session.band.problem.name_inputs(np.array([other])).replace("Antenna", "antenna", 1)
        reasons[antenna] = f"{SWAPPED}: it sees the sky from the place of {name}"
    return flags.with_antennas(reasons != "", reasons)
