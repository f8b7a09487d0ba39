"""The outer loop of the Parallel Calibration Algorithm (Algorithm 1)."""

from dataclasses import replace

from paracal_center.fit.convergence import Convergence, Tolerance
from paracal_center.fit.estimate import Estimate
from paracal_center.fit.gain_step import GainStep
from paracal_center.fit.session import Session
from paracal_center.fit.source_step import SourceStep, source_residual
from paracal_center.fit.unknowns import Freedom, choose_unknowns
from paracal_common.arrays import Array
from paracal_common.bundles import bundle


@bundle
class Fit:
    estimate: Estimate
    converged: bool
    diverged: bool
    unknown: Array
    """(source, parameter) bool: what was fitted."""
    power_sigma: Array
    """(source,): the error of each directional gain, at fixed antenna gains."""
    source_energy: Array
    """(source,): each one's squared signal-to-noise ratio, if it were alone."""
    measured: Estimate
    """Where to measure the residual. Once converged, the last steps are too small to be worth
    another pass over the data, and so this may lack them."""


def calibrate(session: Session, estimate: Estimate, freedom: Freedom, tolerance: Tolerance) -> Fit:
    """Estimate the gains, the sources and the noise weights in turn."""
    unknown = choose_unknowns(session.used_band, estimate.sources, freedom)
    convergence = Convergence(session, tolerance)
    gains, sources = GainStep(session), SourceStep(session, unknown)
    while not convergence.done:
        session.progress.begin_iteration()
        before = estimate.sources

        estimate, gain_change = gains.estimate(estimate, convergence.gains_settled)
        stepped = estimate.consensus
        if convergence.may_share_pass(gain_change):
            estimate = replace(estimate, consensus=gains.measured_at)
        estimate, source_change = sources.estimate(
            estimate, gain_change, convergence.sources_settled
        )
        estimate = estimate.reweighted() if freedom.weights else estimate
        measured = replace(estimate, sources=sources.measured_at)
        estimate = replace(estimate, consensus=stepped)

        convergence.end_iteration(estimate, gain_change, source_change)
        moved = source_residual(session.band, before.parameters, estimate.sources.parameters)
        _record(session, gain=gain_change.relative, sources=moved, noise=sources.noise_change)
    return Fit(
        estimate,
        convergence.converged,
        convergence.diverged,
        unknown,
        sources.power_sigma,
        sources.energy,
        measured if convergence.converged else estimate,
    )


def _record(session: Session, **residuals: float) -> None:
    for name, value in (*residuals.items(), ("parameters", sum(residuals.values()))):
        session.progress.record(name, value)
