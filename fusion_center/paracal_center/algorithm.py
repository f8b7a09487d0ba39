"""The outer loop of the Parallel Calibration Algorithm (Algorithm 1)."""

from dataclasses import dataclass, replace

from paracal_center.gain_fit import GainFit
from paracal_center.source_fit import SourceFit, choose_unknowns, source_residual
from paracal_center.state import Change, State
from paracal_common.arrays import Array

_MAX_SOURCE_STEPS = 10


@dataclass(frozen=True)
class Tolerance:
    """A change is small enough if it is below either figure."""

    in_sigma: float = 0.0
    relative: float = 0.0
    nested: bool = False
    """Run each inner loop to the tolerance, as the paper does, rather than interleave them."""

    def for_noise(self, noise_share: float) -> "Tolerance":
        """Data that are less noisy than they claim are fitted that much more closely."""
        return replace(self, in_sigma=self.in_sigma * noise_share**0.5)

    def excess(self, change: Change) -> float:
        """The change in units of the tolerance."""
        return min(
            change.in_sigma / self.in_sigma if self.in_sigma else float("inf"),
            change.relative / self.relative if self.relative else float("inf"),
        )


@dataclass(frozen=True)
class Outcome:
    converged: bool
    unknown: Array
    gain_sigma: Array
    """(source,): the error of each directional gain, at fixed antenna gains."""


def calibrate(state: State, tolerance: Tolerance, max_iterations: int) -> Outcome:
    """Estimate gains and sources in turn. Agents refresh their noise weights with the sources."""
    unknown = choose_unknowns(
        state.band, state.sources, not state.shifts_held, not state.weak_shapes_held
    )
    gains, sources = GainFit(state), SourceFit(state, unknown)
    excess = least_deviance = float("inf")
    for _ in range(max_iterations):
        state.history.iteration += 1
        before = state.sources.parameters
        scaled = tolerance.for_noise(state.noise_share)
        # Gains need only keep ahead of the sources, which are about to move again.
        goal = 1.0 if tolerance.nested else max(1.0, 0.7 * excess)

        gain_change = gains.estimate(lambda change: scaled.excess(change) <= goal)  # noqa: B023

        source_change = latest = sources.step(gain_change.relative)
        noise_residual = sources.noise_residual
        for inner in range(2, _MAX_SOURCE_STEPS + 1):
            if not tolerance.nested or scaled.excess(latest) <= 1:
                break
            latest = sources.step(0.0, inner)

        residuals = {
            "gain": gain_change.relative,
            "sources": source_residual(state.band, before, state.sources.parameters),
            "noise": noise_residual,
        }
        for name, value in (*residuals.items(), ("parameters", sum(residuals.values()))):
            state.history.record(name, value)
        excess = max(scaled.excess(gain_change), scaled.excess(source_change))
        least_deviance = min(least_deviance, state.misfit.deviance)
        if excess <= 1:
            break
    # Steps also become small where a fit has run away.
    lost = (
        state.misfit.deviance - least_deviance > 0.1 * abs(least_deviance)
        and state.explained < 0.99
    )
    return Outcome(excess <= 1 and not lost, unknown, sources.gain_sigma)


def rough_tolerance(state: State) -> Tolerance:
    """Close enough to look for faults and weak sources in what is left."""
    return Tolerance(in_sigma=0.5, relative=1e-2 if state.sky_unmodelled else 1e-4)


def final_tolerance(state: State) -> Tolerance:
    tolerance = state.band.options.tolerance
    if tolerance is not None:
        # Finer than this, noisy data only creep along directions that they do not constrain.
        return Tolerance(in_sigma=0.004, relative=tolerance, nested=True)
    # A sky that the model leaves unexplained costs far more than this, whatever the noise.
    return Tolerance(in_sigma=0.05, relative=3e-3 if state.sky_unmodelled else 0.0)
