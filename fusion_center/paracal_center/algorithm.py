"""The outer loop of the Parallel Calibration Algorithm (Algorithm 1)."""

from dataclasses import dataclass

from paracal_center.gain_fit import GainFit
from paracal_center.source_fit import SourceFit, choose_unknowns, source_residual
from paracal_center.state import Change, State
from paracal_common.arrays import Array
from paracal_common.options import SolveOptions

_MAX_SOURCE_STEPS = 10
_HOPELESS_ITERATIONS = 8


@dataclass(frozen=True)
class Tolerance:
    """A change is small enough if it is below any of these."""

    in_sigma: float = 0.0
    relative: float = 0.0
    of_unexplained: float = 0.0
    """A relative change, as a share of the sky's amplitude that is left unexplained."""
    source_leniency: float = 1.0
    """A factor on `in_sigma` for the sources, whose steps move the gains but little."""
    nested: bool = False
    """Run each inner loop to the tolerance, as the paper does, rather than interleave them."""

    def at(self, state: State) -> "Tolerance":
        """Data that are less noisy than they claim are fitted that much more closely."""
        unexplained = (1 - state.explained) ** 0.5 if state.sky_unmodelled else 0.0
        rounding = 1e-8 if state.band.double_precision else 2e-6
        return Tolerance(
            self.in_sigma * state.noise_share**0.5,
            max(self.relative, self.of_unexplained * unexplained, rounding),
        )

    def excess(self, change: Change, leniency: float = 1.0) -> float:
        """The change in units of the tolerance."""
        return min(
            change.in_sigma / max(leniency * self.in_sigma, 1e-300),
            change.relative / self.relative,
        )


ROUGH = Tolerance(in_sigma=0.5, of_unexplained=2e-2)
"""Close enough to look for faults and weak sources in what is left."""


@dataclass(frozen=True)
class Outcome:
    converged: bool
    unknown: Array
    gain_sigma: Array
    """(source,): the error of each directional gain, at fixed antenna gains."""


def calibrate(state: State, tolerance: Tolerance, max_iterations: int) -> Outcome:
    """Estimate gains and sources in turn. Agents refresh their noise weights with the sources."""
    unknown = choose_unknowns(
        state.used_band, state.sources, not state.shifts_held, not state.weak_shapes_held
    )
    gains, sources = GainFit(state), SourceFit(state, unknown)
    excess = least_deviance = float("inf")
    for iteration in range(max_iterations):
        state.history.iteration += 1
        before = state.sources.parameters
        scaled = tolerance.at(state)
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
        scaled = tolerance.at(state)
        last, excess = (
            excess,
            max(
                scaled.excess(gain_change), scaled.excess(source_change, tolerance.source_leniency)
            ),
        )
        # When each step is a small part of the one before, less than a step is left to go.
        pace = 0.5 if tolerance.nested or not iteration else min(max(excess / last, 0.3), 0.5)
        converged = excess * pace / (1 - pace) <= 1
        least_deviance = min(least_deviance, state.misfit.deviance)
        if converged or (iteration >= _HOPELESS_ITERATIONS and not state.has_signal):
            break
    # Steps also become small where a fit has run away.
    lost = (
        state.misfit.deviance - least_deviance > 0.1 * abs(least_deviance)
        and state.explained < 0.99
    )
    return Outcome(converged and not lost, unknown, sources.gain_sigma)


def final_tolerance(options: SolveOptions) -> Tolerance:
    if options.tolerance is None:
        return Tolerance(in_sigma=0.05, of_unexplained=1e-2, source_leniency=4)
    # Finer than this, noisy data only creep along directions that they do not constrain.
    return Tolerance(in_sigma=0.004, relative=options.tolerance, nested=True)
