"""When the loops of the algorithm stop."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from paracal_center.fit.estimate import Estimate
from paracal_center.fit.session import Session
from paracal_common.options import SolveOptions

# Relative changes below these are rounding.
_DOUBLE_ROUNDING = 1e-8
_SINGLE_ROUNDING = 2e-6
# Gains need only keep this far ahead of the sources, which are about to move again.
_GAIN_LEAD = 0.7
# Each step is taken to be between these shares of the one before, which bounds what is left to go.
_FASTEST_DECAY = 0.3
_SLOWEST_DECAY = 0.5
# The sources are measured over all antennas, so gains that are this far off do not mislead them.
_SHARED_PASS_STEP = 0.02
# A fit that shows no signal after this many iterations never will.
_HOPELESS_ITERATIONS = 8
# A fit has run away if it gives up this share of its best likelihood, unless it is still nearly
# perfect: there the likelihood is mostly rounding.
_RUNAWAY_LOSS = 0.1
_NEARLY_PERFECT = 0.99


class Change(NamedTuple):
    """The size of a step."""

    in_sigma: float
    """RMS over the parameters, in units of their statistical error."""
    relative: float


@dataclass(frozen=True)
class Tolerance:
    """A change is small enough if it is below any of the three bounds."""

    iterations: int
    """The most outer iterations."""
    in_sigma: float = 0.0
    relative: float = 0.0
    of_unexplained: float = 0.0
    """A relative change, as a share of the sky's amplitude that is left unexplained."""
    source_leniency: float = 1.0
    """A factor on `in_sigma` for the sources, whose steps move the gains but little."""
    nested: bool = False
    """Run each inner loop to the tolerance, as the paper does, rather than interleave them."""

    def within(self, iterations: int) -> "Tolerance":
        return replace(self, iterations=iterations)


BRIEF = Tolerance(iterations=8, in_sigma=0.5, relative=0.02)
"""Enough to tell a right start from a wrong one."""
ROUGH = Tolerance(iterations=12, in_sigma=0.5, of_unexplained=2e-2)
"""Close enough to look for faults and weak sources in what is left."""
_FINAL = Tolerance(iterations=0, in_sigma=0.05, of_unexplained=1e-2, source_leniency=4)
"""What is then left to go adds under 1% to the gains' error."""
_FINEST_SIGMA = 0.004
"""Finer than this, noisy data only creep along directions that they do not constrain."""


def final_tolerance(options: SolveOptions, widening: float = 1.0) -> Tolerance:
    if options.tolerance is None:
        in_sigma = _FINAL.in_sigma * widening**0.5
        return replace(_FINAL, iterations=options.max_iterations, in_sigma=in_sigma)
    return Tolerance(options.max_iterations, _FINEST_SIGMA, options.tolerance, nested=True)


class Convergence:
    """Follows the steps of one fit, and says when each of its loops is done."""

    def __init__(self, session: Session, tolerance: Tolerance) -> None:
        self._session, self._tolerance = session, tolerance
        self._iterations = 0
        self._excess = self._least_deviance = float("inf")
        self._small_steps = self._hopeless = False
        self.diverged = False

    @property
    def done(self) -> bool:
        return self._small_steps or self._hopeless or self._iterations >= self._tolerance.iterations

    @property
    def converged(self) -> bool:
        # Steps also become small where a fit has run away.
        return self._small_steps and not self.diverged

    def gains_settled(self, estimate: Estimate, change: Change) -> bool:
        goal = 1.0 if self._tolerance.nested else max(1.0, _GAIN_LEAD * self._excess)
        return self._in_units(estimate, change) <= goal or not self._session.has_signal(estimate)

    def may_share_pass(self, gains: Change) -> bool:
        """Whether the sources may take their step from the pass that gave the gains theirs."""
        return not self._tolerance.nested and gains.relative < _SHARED_PASS_STEP

    def sources_settled(self, estimate: Estimate, change: Change) -> bool:
        return not self._tolerance.nested or self._in_units(estimate, change) <= 1

    def end_iteration(self, estimate: Estimate, gains: Change, sources: Change) -> None:
        last = self._excess
        self._excess = max(
            self._in_units(estimate, gains),
            self._in_units(estimate, sources, self._tolerance.source_leniency),
        )
        decay = _SLOWEST_DECAY
        if self._iterations and not self._tolerance.nested:
            decay = float(np.clip(self._excess / last, _FASTEST_DECAY, _SLOWEST_DECAY))
        self._small_steps = self._excess * decay / (1 - decay) <= 1
        self._iterations += 1
        late = self._iterations > _HOPELESS_ITERATIONS
        self._hopeless = late and not self._session.has_signal(estimate)
        deviance = estimate.misfit.deviance
        self._least_deviance = least = min(self._least_deviance, deviance)
        lost = deviance - least > _RUNAWAY_LOSS * abs(least)
        self.diverged = lost and estimate.explained < _NEARLY_PERFECT

    def _in_units(self, estimate: Estimate, change: Change, leniency: float = 1.0) -> float:
        """The change over the tolerance. Data with less noise than stated are fitted closer."""
        tolerance = self._tolerance
        unexplained = (1 - estimate.explained) ** 0.5 if estimate.sky_errors_dominate else 0.0
        rounding = _DOUBLE_ROUNDING if self._session.band.double_precision else _SINGLE_ROUNDING
        relative = max(tolerance.relative, tolerance.of_unexplained * unexplained, rounding)
        in_sigma = leniency * tolerance.in_sigma * estimate.noise_share**0.5
        return float(min(change.in_sigma / max(in_sigma, 1e-300), change.relative / relative))
