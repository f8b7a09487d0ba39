"""Every row's own best gains, gathered at the center.

Near a solution the cost is Σ weight |gain - model|² over these. So gain models can be compared,
and faults found, without another pass over the data. Arrays are (row, antenna).
"""

from dataclasses import replace

import numpy as np

from paracal_center.fit.estimate import Estimate
from paracal_center.fit.session import Session
from paracal_common.arrays import Array
from paracal_common.bundles import bundle
from paracal_common.model.signal_model import ratio, squared_modulus
from paracal_common.steps.messages import Misfit, OwnGainsRequest, SubbandFit, join_own_gains


@bundle
class OwnGains:
    gain: Array
    """Of unit weighted RMS in each row."""
    weight: Array
    """Inverse variance; zero where a sample is left out."""
    scale: Array
    """(row,): what `gain` was divided by."""
    rows: SubbandFit
    antenna_excess: Array
    """(antenna,): its baselines' energy above the noise."""
    antenna_model: Array
    """(antenna,): the part of their energy that its gains explain."""
    distance: float
    """Of these gains from the estimate's, squared, in σ²."""
    faintest_share: Array
    """(row,): the least measured over modelled power, among the prominent calibrators."""
    misfit: Misfit

    @property
    def signal(self) -> Array:
        """Each gain's squared signal-to-noise ratio."""
        result: Array = self.weight * squared_modulus(self.gain)
        return result

    @property
    def count(self) -> Array:
        """(antenna,): the rows in which it has a gain."""
        return np.asarray(np.count_nonzero(self.weight, axis=0))

    def without(self, left_out: Array) -> "OwnGains":
        return replace(self, weight=self.weight * ~left_out)


def gather_own_gains(session: Session, estimate: Estimate) -> OwnGains:
    """Rows that are left out are measured too, and still have their weights."""
    reply = join_own_gains(session.ask(OwnGainsRequest(), at=estimate))
    gains, rows = session.in_order(reply.gains), session.in_order(reply.subbands)
    real = gains.gain.real.dtype
    weight = gains.precision.astype(real) ** 2
    size = np.sqrt(ratio(np.vecdot(weight, squared_modulus(gains.gain)), weight.sum(axis=1)))
    weight *= ((gains.precision_scale * size) ** 2).astype(real)[:, None]
    return OwnGains(
        gains.gain * ratio(1.0, size).astype(real)[:, None],
        weight,
        rows.bandpass * size,
        rows,
        reply.antenna_excess,
        reply.antenna_model,
        reply.distance,
        session.in_order(reply.faintest_share),
        reply.misfit,
    )


def phase_agreement(gain: Array) -> float:
    """How far (row, antenna) gains agree in phase: 1 if wholly, and about 0 if they are random.

    It is the mean cosine between two different antennas, so it does not depend on their number.
    """
    phases = ratio(np.nan_to_num(gain), np.abs(np.nan_to_num(gain)))
    solved = np.count_nonzero(phases, axis=1)
    pairs = np.sum(solved * (solved - 1))
    return float(ratio(float(np.sum(squared_modulus(phases.sum(axis=1)) - solved)), float(pairs)))
