"""The center's side of the gain estimation (Algorithm 1.2)."""

from collections.abc import Callable

import numpy as np

from paracal_center.consensus import (
    NormalEquations,
    consensus_step,
    delay_prior_weight,
)
from paracal_center.state import Change, State
from paracal_common.model.gain_model import Consensus, Curvature
from paracal_common.steps.messages import GainStepRequest, GainStepResponse, Update
from paracal_common.steps.parts import total

_MAX_ROUNDS = 40
# A step this large, against the gains, changes ρ.
_LARGE_STEP = 0.02
_LARGEST_SCALE = 100.0


class GainFit:
    """Rounds of ADMM under the state's current gain model."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._penalty: Curvature | None = None
        self._refresh = True

    def estimate(self, settled: Callable[[Change], bool]) -> Change:
        """Go on until a round is `settled`. Returns the largest change of a round."""
        largest = Change(0.0, 0.0)
        for inner in range(1, _MAX_ROUNDS + 1):
            change = self.round(inner)
            largest = max(largest, change)
            if settled(change) or not self._state.has_signal:
                break
        return largest

    def round(self, inner: int = 1) -> Change:
        state = self._state
        reply = total(state.session.ask(GainStepRequest(state.update(), self._refresh)))
        if reply.drifted_subbands:
            # Asked again with nothing new, agents reuse their pass and add the sums of ρ.
            reply = total(state.session.ask(GainStepRequest(Update(), refresh_penalty=True)))
        state.misfit = reply.misfit
        for local, residual in enumerate(reply.local_residuals, 1):
            state.history.record("local_gain", residual / state.n_subbands, inner, local)
        samples = state.n_subbands * state.n_antennas
        if state.consensus is None:
            squared, parameters = reply.distance, samples
        else:
            parameters = state.model.terms * state.n_antennas
            squared = max(self._agree(reply, inner), reply.distance * parameters / samples)
        return Change(
            float(np.sqrt(squared / parameters)), float(np.sqrt(squared / (reply.signal or 1)))
        )

    def _agree(self, reply: GainStepResponse, inner: int) -> float:
        """Update the consensus. Returns its squared distance from where it is heading, in σ²."""
        state, options = self._state, self._state.band.options
        self._penalty = reply.penalty or self._penalty
        old = state.consensus
        assert old is not None and reply.gradient is not None and self._penalty is not None
        model, basis = state.model, state.band.basis
        # Beside a polynomial, delays lie in a curved valley, and only a survey moves them.
        state.consensus, length = consensus_step(
            old,
            NormalEquations.of(self._penalty),
            reply.gradient,
            model.free_delay if model.terms == 1 else None,
            state.noise_share * options.rho_scale * delay_prior_weight(basis),
            model.searched_delay_s,
        )
        squared = length / (2 * options.rho_scale)
        self._refresh = bool(squared > _LARGE_STEP**2 * reply.signal)
        dual = np.linalg.norm(state.consensus.coefficients - old.coefficients)
        state.history.record("primal", reply.primal_residual / state.n_subbands, inner)
        state.history.record("dual", float(dual) / np.sqrt(state.n_antennas), inner)
        # Away from the best ρ and relaxation, a round covers only part of the way.
        pace = options.relaxation * min(options.rho_scale, 1) / (1 + options.rho_scale)
        size = np.linalg.norm(state.consensus.coefficients) / np.sqrt(state.n_antennas)
        if model.free_bandpass and size > _LARGEST_SCALE:
            # On noise, the coefficients grow without end while the bandpass shrinks to match.
            coefficients = state.consensus.coefficients / float(size)
            state.consensus = Consensus(coefficients, state.consensus.delay_s)
        return squared / pace**2
