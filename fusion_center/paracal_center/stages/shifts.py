"""The calibrators' shifts, where the gains were solved without them.

Emission around a calibrator displaces it more than a quiet ionosphere does. Fitting such shifts
would leave the gains' phase gradient to the reference calibrator alone, rather than to all.
"""

from dataclasses import replace

import numpy as np

from paracal_center.fit.algorithm import Fit
from paracal_center.fit.band import Band
from paracal_center.fit.session import Session
from paracal_center.fit.source_step import SourceStep
from paracal_center.fit.unknowns import FREE, HELD, Freedom, apparent_power, choose_unknowns
from paracal_center.stages.settle import converge
from paracal_common.arrays import Array
from paracal_common.model.signal_model import SHIFT

# Shifts that move the calibrators' mean position by this many beams tilt the gains by 5° at the
# station's edge. That is more than the sky model's errors do, so they are fitted after all.
_LARGE_SHIFT_BEAMS = 0.03
_SHIFTS_ONLY = Freedom(weak_shapes=False)


def freedom_for(band: Band) -> Freedom:
    """Shifts are held, unless the user asked for a sector."""
    return FREE if band.options.sector else HELD


def measure_shifts(session: Session, fit: Fit, freedom: Freedom) -> tuple[Fit, Array]:
    """The fit to report, and the (source, 2) shifts."""
    if not freedom.shifts:
        band, held = session.used_band, fit.estimate.sources
        unknown = choose_unknowns(band, held, _SHIFTS_ONLY)
        moved, _ = SourceStep(session, unknown).step(fit.estimate)
        shift_lm = moved.sources.parameters[:, SHIFT]
        share = apparent_power(band, held) ** 2
        pull = np.linalg.norm(share @ shift_lm) / share.sum()
        if pull < _LARGE_SHIFT_BEAMS * np.median(band.beam_as_shift):
            return replace(fit, unknown=unknown, measured=fit.estimate), shift_lm
        fit = converge(session, fit.estimate, _SHIFTS_ONLY)
    return fit, fit.estimate.sources.parameters[:, SHIFT]
