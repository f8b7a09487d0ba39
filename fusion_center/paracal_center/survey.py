"""Every subband's own best gains, gathered at the center.

Near a solution the cost is Σ weight |gain - model|² over these, so gain models can be compared,
and faults found, without another pass over the data. Arrays are (subband, antenna).
"""

from dataclasses import dataclass, replace

import numpy as np

from paracal_center.state import State
from paracal_common.arrays import Array
from paracal_common.model.signal_model import ratio, squared_modulus
from paracal_common.steps.messages import SubbandFit, SurveyRequest, join_surveys


@dataclass(frozen=True)
class Survey:
    gain: Array
    """Of unit weighted RMS in each subband."""
    weight: Array
    """Inverse variance; zero where a sample or its subband is left out."""
    scale: Array
    """(subband,): what `gain` was divided by."""
    subbands: SubbandFit
    antenna_excess: Array
    """(antenna,): its baselines' energy above the noise."""
    antenna_model: Array
    """(antenna,): the part of their energy that its gains explain."""
    distance: float
    """Of these gains from the ones that the survey was taken at, squared, in σ²."""
    faintest_share: Array
    """(subband,): the least measured over modelled power, among the prominent calibrators."""

    def without(self, left_out: Array) -> "Survey":
        return replace(self, weight=self.weight * ~left_out)


def take_survey(state: State) -> Survey:
    """Subbands that are left out are surveyed too, and still have their weights."""
    session = state.session
    reply = join_surveys(session.ask(SurveyRequest(state.update())))
    gains, subbands = session.in_order(reply.gains), session.in_order(reply.subbands)
    state.misfit = reply.misfit
    real = gains.gain.real.dtype
    weight = gains.precision.astype(real) ** 2
    size = np.sqrt(ratio(np.vecdot(weight, squared_modulus(gains.gain)), weight.sum(axis=1)))
    weight *= ((gains.precision_scale * size) ** 2).astype(real)[:, None]
    return Survey(
        gains.gain * ratio(1.0, size).astype(real)[:, None],
        weight,
        subbands.bandpass * size,
        subbands,
        reply.antenna_excess,
        reply.antenna_model,
        reply.distance,
        session.in_order(reply.faintest_share),
    )
