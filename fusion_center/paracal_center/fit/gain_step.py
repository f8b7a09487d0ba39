"""The center's side of the gain estimation (Algorithm 1.2)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from paracal_center.fit.consensus import NormalEquations, consensus_step, delay_prior_weight
from paracal_center.fit.convergence import Change
from paracal_center.fit.estimate import Estimate
from paracal_center.fit.session import Session
from paracal_common.arrays import Array
from paracal_common.model.gain_model import Basis, Consensus, Curvature
from paracal_common.steps.messages import GainStepRequest, GainStepResponse, StartGainsRequest
from paracal_common.steps.parts import to_seven_digits, total

# Gains that take more rounds than this are waiting for the sources to move.
_MOST_ROUNDS = 40
# A start from nothing is a power iteration, which has found its direction after this many steps.
_COLD_ITERATIONS = 8
LARGE_STEP = 0.02
"""A relative change of the gains from which curvatures are out of date."""
# On noise, polynomials grow without end while the bandpass shrinks to match. They are put back
# to unit size long before that costs precision.
_LARGEST_SIZE = 100.0


def start_gains(
    session: Session,
    estimate: Estimate,
    *,
    bandpass: Array | None = None,
    cold: bool = False,
    turned_from: Array | None = None,
    interferers: bool = False,
) -> None:
    """Switch the agents to the estimate's gain model.

    Gains that are free in every row carry on from the last ones, unless they are started `cold`.
    `turned_from` is the true direction of a source that they have so far put at the zenith. With
    `interferers`, the agents fit those from now on.
    """
    model = estimate.model
    whole = model.basis(session.band)
    basis = Basis(whole.polynomial[:, : model.terms], whole.phase_per_delay)
    start = estimate.consensus
    start = start and Consensus(to_seven_digits(start.coefficients), start.delay_s)
    requests = [
        StartGainsRequest(
            start,
            basis.take(rows) if model.terms else None,
            None if bandpass is None else bandpass[rows],
            model.free_bandpass,
            _COLD_ITERATIONS * cold,
            turned_from,
            interferers,
        )
        for rows in session.shares
    ]
    session.ask_each(requests, at=estimate)


class GainStep:
    """Rounds of ADMM under one gain model. It keeps the sums of ρ from round to round."""

    measured_at: Consensus | None
    """The consensus before the last round."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._penalty: Curvature | None = None
        self._refresh = True

    def estimate(
        self, estimate: Estimate, settled: Callable[[Estimate, Change], bool]
    ) -> tuple[Estimate, Change]:
        """Go on until a round is `settled`. Also returns the largest change of a round."""
        largest = Change(0.0, 0.0)
        for inner in range(1, _MOST_ROUNDS + 1):
            estimate, change = self.round(estimate, inner)
            largest = max(largest, change)
            if settled(estimate, change):
                break
        return estimate, largest

    def round(self, estimate: Estimate, inner: int = 1) -> tuple[Estimate, Change]:
        session, self.measured_at = self._session, estimate.consensus
        reply = total(session.ask(GainStepRequest(self._refresh), at=estimate))
        if reply.drifted_subbands:
            # Asked again with nothing new, agents reuse their pass and add the sums of ρ.
            reply = total(session.ask(GainStepRequest(refresh_penalty=True)))
        estimate = replace(estimate, misfit=reply.misfit)
        for local, residual in enumerate(reply.local_residuals, 1):
            session.progress.record("local_gain", residual / session.n_rows, inner, local)
        samples = session.n_rows * session.n_antennas
        if estimate.consensus is None:
            squared, parameters = reply.distance, samples
        else:
            parameters = estimate.model.terms * session.n_antennas
            consensus, squared = self._agree(estimate, reply, inner)
            estimate = replace(estimate, consensus=consensus)
            squared = max(squared, reply.distance * parameters / samples)
        in_sigma, relative = np.sqrt([squared / parameters, squared / (reply.signal or 1)])
        return estimate, Change(float(in_sigma), float(relative))

    def _agree(
        self, estimate: Estimate, reply: GainStepResponse, inner: int
    ) -> tuple[Consensus, float]:
        """The next consensus, and its squared distance from where it is heading, in σ²."""
        session, model, old = self._session, estimate.model, estimate.consensus
        options = session.band.options
        self._penalty = reply.penalty or self._penalty
        assert old is not None and reply.gradient is not None and self._penalty is not None
        # Beside a polynomial, delays lie in a curved valley. They are then left where the choice
        # of the gain model put them.
        new, length = consensus_step(
            old,
            NormalEquations.of(self._penalty),
            reply.gradient,
            model.delays if model.terms == 1 else None,
            estimate.noise_share * options.rho_scale * delay_prior_weight(session.band.basis),
        )
        squared = length / (2 * options.rho_scale)
        self._refresh = bool(squared > LARGE_STEP**2 * reply.signal)
        root = np.sqrt(session.n_antennas)
        dual = np.linalg.norm(new.coefficients - old.coefficients) / root
        session.progress.record("primal", reply.primal_residual / session.n_rows, inner)
        session.progress.record("dual", float(dual), inner)
        terms = session.used_band.basis.polynomial[:, : model.terms]
        on_band = np.linalg.qr(terms, mode="r") @ new.coefficients
        size = float(np.linalg.norm(on_band) / (root * np.sqrt(session.n_rows)))
        if model.free_bandpass and size > _LARGEST_SIZE:
            new = self.measured_at = Consensus(new.coefficients / size, new.delay_s)
        # Away from the best ρ and relaxation, a round covers only part of the way.
        covered = options.relaxation * min(options.rho_scale, 1) / (1 + options.rho_scale)
        return new, squared / covered**2
