"""Whether the data were stored with the other phase sign."""

from typing import NamedTuple

import numpy as np

from paracal_center.fit.outliers import CHANCE_SIGMA
from paracal_center.fit.session import Session
from paracal_center.verdict.findings import SIGN, Findings, poor

MIRROR = -np.eye(3)
# Two fits whose scores are closer than this are alike but for the sky model's errors.
_CLEARLY_BETTER = 0.05
# Gains that agree this well scatter by under 48°, which a wrong lock on the sky never gives.
_IN_PHASE = 0.5


class Reading(NamedTuple):
    """A fit of the data under one sign."""

    score: float
    """Deviance for each entry."""
    confirmed: bool
    in_phase: float
    """`phase_agreement` of its gains."""


def nearly_in_phase(agreement: float, antennas: int) -> bool:
    """Random phases agree to one over the number of antennas."""
    return agreement > max(_IN_PHASE, CHANCE_SIGMA / antennas)


def check_sign(session: Session, stated: Reading, mirrored: Reading) -> Findings:
    entries = session.n_rows * session.n_antennas**2
    # Each fit has its own gains, which take up noise of their own.
    margin = max(
        _CLEARLY_BETTER, CHANCE_SIGMA * np.sqrt(2 * session.n_rows * session.n_antennas) / entries
    )
    advantage = stated.score - mirrored.score
    # With one or two sources both signs fit, but the wrong one twists the gains' phases.
    # Beside random phases, even a loose agreement is telling.
    least = min(_IN_PHASE, 2 * CHANCE_SIGMA / session.n_antennas)
    saner = mirrored.in_phase > max(least, CHANCE_SIGMA / session.n_antennas, 2 * stated.in_phase)
    if (mirrored.confirmed and advantage > margin) or (saner and advantage > -margin):
        change = "without" if session.band.options.conjugate else "with"
        return poor(f"{SIGN}. Run again {change} --conjugate.")
    return Findings()
