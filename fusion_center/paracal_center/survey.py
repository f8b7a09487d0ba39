"""Every subband's own best gains, and smooth models fitted to them at the center.

Near a solution the cost is Σ weight |gain - model|² over these, so gain models can be compared,
and faults found, without another pass over the data. Arrays are (subband, antenna).
"""

from dataclasses import dataclass, replace

import numpy as np

from paracal_center.consensus import advance
from paracal_center.state import GainModel, State
from paracal_common.arrays import Array
from paracal_common.gain_model import Basis, Consensus, SmoothGains
from paracal_common.messages import SubbandFit, SurveyRequest, join_surveys
from paracal_common.signal_model import ratio, squared_modulus

_MAX_ITERATIONS = 25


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

    def without(self, left_out: Array) -> "Survey":
        return replace(self, weight=self.weight * ~left_out)


def take_survey(state: State) -> Survey:
    """Subbands that are left out are surveyed too, and still have their weights."""
    session = state.session
    reply = join_surveys(session.ask(SurveyRequest(state.update())))
    gains, subbands = session.in_order(reply.gains), session.in_order(reply.subbands)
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
    )


@dataclass(frozen=True)
class SmoothFit:
    model: GainModel
    consensus: Consensus
    common: Array
    """(subband,), complex: the model is this times the consensus, in the survey's units."""
    residual: Array
    chi_squared: float
    first_common: Array
    """(subband,): the guess that the fit started from."""

    def misfit(self, survey: Survey) -> Array:
        """Each sample's squared residual in σ²; 1 on average where the model holds."""
        result: Array = survey.weight * squared_modulus(self.residual)
        return result


def align_neighbours(survey: Survey, turn: Array | None = None) -> Array:
    """(subband,): common phases that carry each subband's gains on from the ones before it."""
    weighted = np.sqrt(survey.weight) * survey.gain
    if turn is not None:
        weighted = weighted * turn.conj()
    live = np.flatnonzero(survey.weight.any(axis=1))
    common = np.ones(len(weighted), np.complex128)
    # A running mean rides over a noisy subband, where one neighbour alone would lose the phase.
    memory = np.zeros(weighted.shape[1], np.complex128)
    keep = 1 - 1 / max(1.5, len(live) / 32)
    for row in live:
        overlap = np.vdot(memory, weighted[row])
        common[row] = overlap / abs(overlap) if overlap else 1
        memory = keep * memory + weighted[row] * common[row].conjugate()
    return common


def fit_smooth(survey: Survey, basis: Basis, model: GainModel, common: Array) -> SmoothFit:
    """Weighted least squares, from a first guess at each subband's common factor."""
    gain, weight = survey.gain, survey.weight
    weighted_gain, first_common = weight * gain, common
    if not model.free_bandpass:
        live = weight.any(axis=1)
        amplitude = ratio(float(np.median(survey.scale[live])), survey.scale)
        common = amplitude * np.exp(1j * np.angle(common))
    consensus = Consensus(
        np.zeros((model.terms, gain.shape[1]), gain.dtype), model.searched_delay_s
    )
    smooth, residual = SmoothGains(basis, consensus), gain
    chi_squared, samples = np.inf, max(np.count_nonzero(weight), 1)
    for iteration in range(_MAX_ITERATIONS):
        column = common.astype(gain.dtype)[:, None]
        penalty = weight * (2 * squared_modulus(column))
        consensus, _, _ = advance(
            consensus,
            model,
            basis,
            smooth.curvature(penalty),
            smooth.gradient(weight * residual * (2 * column.conj())),
            penalty.sum(axis=1, dtype=float) if iteration else None,
            min(1.0, chi_squared / (2 * samples)),
        )
        smooth = SmoothGains(basis, consensus)
        overlap = np.vecdot(smooth.shape, weighted_gain)
        if model.free_bandpass:
            common = ratio(overlap, np.vecdot(weight, squared_modulus(smooth.shape)))
        else:
            common = np.abs(common) * np.exp(1j * np.angle(overlap))
        residual = gain - common.astype(gain.dtype)[:, None] * smooth.shape
        last = chi_squared
        chi_squared = 2 * float(np.vecdot(weight, squared_modulus(residual)).sum(dtype=float))
        if iteration and abs(last - chi_squared) < max(2.0, 0.05 * gain.shape[1]) * max(
            1.0, chi_squared / (2 * samples)
        ):
            break
    return SmoothFit(model, consensus, common, residual, chi_squared, first_common)
