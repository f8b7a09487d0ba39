"""How far the sky confirms a fit, beyond what its gains could absorb.

Gains can make any one source look like the model's. So the yardstick is a rival with no sky at all:
one source whose response at each antenna is as free as a gain, beside the fit's own interferers.
"""

from dataclasses import dataclass

import numpy as np

from paracal_center.fit.algorithm import Fit
from paracal_center.fit.band import spread
from paracal_center.fit.outliers import CHANCE_SIGMA
from paracal_center.fit.session import Session
from paracal_common.arrays import Array
from paracal_common.model.problem import Sky
from paracal_common.model.signal_model import GAIN
from paracal_common.steps.messages import ExamineRequest
from paracal_common.steps.parts import total

# On real stations right solutions explain 0.45 to 0.9 of what the rival leaves. With a wrong site,
# time or antenna table they mostly explain under 0.2.
_LEAST_SHARE = 0.3
# This many baselines settle the matter. More rows are examined until they are reached.
_ENOUGH_ENTRIES = 2**15
# The bulk of a residual's eigenvalues scatters by this much, over their number.
_BULK_SCATTER = 2.0
# Catalogues and beams are each good to a factor of two. A calibrator that is this much brighter
# than expected, beside the rest of the sky, has caught something else.
_PLAUSIBLE_FACTOR = 5.0


@dataclass(frozen=True)
class Confirmation:
    """Variances of what the rival leaves, over the thermal noise."""

    explained: float
    """The part that the sky model explains."""
    unexplained: float
    """The part above the noise that it does not."""
    by_chance: float
    """How far noise alone makes the two fits differ."""
    interferers: float
    """How many the fit has in a row."""

    @property
    def share(self) -> float:
        explained = max(self.explained - self.by_chance, 0.0)
        return explained / max(explained + self.unexplained, self.by_chance)

    @property
    def least_share(self) -> float:
        """Interferers can take up the true sky, source by source, until the gains find one that
        resembles the model. So for each past the first, it must explain that share twice more."""
        return float(1 - (1 - _LEAST_SHARE) ** max(1, 2 * self.interferers - 1))

    @property
    def confirmed(self) -> bool:
        return bool(self.share >= self.least_share)

    @property
    def decisive(self) -> bool:
        """Whether the data hold enough, beside the brightest source and noise, to confirm a fit."""
        return self.explained + self.unexplained > self.by_chance / _LEAST_SHARE


def rows_to_examine(session: Session) -> Array:
    count = -(-_ENOUGH_ENTRIES // session.n_antennas**2)
    return spread(np.flatnonzero(session.used), count, to_the_ends=False)


def confirm(session: Session, fit: Fit) -> Confirmation:
    antennas, rows = session.n_antennas, rows_to_examine(session)
    chosen = np.isin(np.arange(len(session.used)), rows)
    requests = [ExamineRequest(chosen[share], np.zeros(0, int)) for share in session.shares]
    reply = total(session.ask_each(requests, at=fit.measured))
    residual, rival = reply.residual / len(rows), reply.without_sky / len(rows)
    # Files may overstate their noise, which must not hide what is left.
    floor = min(1.0, reply.bulk / len(rows) * (1 + _BULK_SCATTER / antennas))
    misfit = fit.estimate.misfit
    foreign = _foreign_energy(session.band.problem.sky, fit) / max(misfit.thermal, 1.0)
    foreign *= max(residual, 1.0)
    # Each fit takes up noise with one parameter for each antenna and row.
    scatter = np.sqrt(2 * antennas * len(rows)) / (antennas**2 * len(rows) / 2)
    return Confirmation(
        rival - residual - foreign,
        max(residual - floor, 0.0) + foreign,
        float(CHANCE_SIGMA * scatter * residual),
        misfit.interferers / max(misfit.thermal, 1.0),
    )


def _foreign_energy(sky: Sky, fit: Fit) -> float:
    """Of sources that the sky model does not predict, apart from the brightest source of all."""
    energy, count = fit.source_energy.copy(), len(sky.names)
    relative = fit.estimate.sources.parameters[:count, GAIN] / sky.expected_gain
    usual = relative[(energy[:count] * ~sky.variable).argmax()]
    energy[energy.argmax()] = 0
    energy[:count] *= ~sky.variable & (relative > _PLAUSIBLE_FACTOR * usual)
    return float(energy.sum())
