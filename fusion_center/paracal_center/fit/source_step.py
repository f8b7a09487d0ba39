"""The source estimation off the grid: Newton steps on the sources' powers and directions.

They take the place of the ever finer grids of Algorithm 1.3, and are recorded as its residual,
`thresholding`.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from paracal_center.fit.band import Band
from paracal_center.fit.convergence import Change
from paracal_center.fit.damping import next_pace
from paracal_center.fit.estimate import Estimate
from paracal_center.fit.gain_step import LARGE_STEP
from paracal_center.fit.session import Session
from paracal_center.fit.unknowns import Linearisation, stable_inverse
from paracal_common.arrays import Array, upper_triangle
from paracal_common.model.signal_model import (
    BEAM,
    DIRECTION,
    GAIN,
    N_PARAMETERS,
    SHIFT,
    SLOPE,
    Sources,
    ratio,
)
from paracal_common.steps.messages import SourceStepRequest, SourceStepResponse
from paracal_common.steps.parts import total

# Sources that take more steps than this are waiting for the gains to move.
_MOST_STEPS = 10
# Bounds that no real source reaches. They keep a fit of noise from overflowing.
_MOST_DIRECTIONAL_GAIN = 1e6
_MOST_SLOPE = 6.0
_MOST_DIRECTION = 1.5
_MOST_BEAM_CORRECTION = 3.0
SECTOR_MARGIN = 1.25
"""A shift may go this far past its sector, so that one on the edge is told from one outside."""
# The largest step of one source, as the RMS change of its fringes. Past it they are not linear.
_MOST_TURN_RAD = 0.7
# One step may shrink the reference's power to this share at most.
_LEAST_COMMON_SCALE = 0.2
# The curvature is asked for again once the weights, or a source's fringes, change by this much.
_STALE_WEIGHTS = 0.05
_STALE_FRINGES = 0.1
# A step that takes back this share of the one before is swinging to and fro.
_SWING = 0.5


class SourceStep:
    """Steps on one set of unknowns. It keeps their curvature and their damping between steps."""

    measured_at: Sources
    """The sources before the last step."""

    def __init__(self, session: Session, unknown: Array) -> None:
        self._session, self._unknown = session, unknown
        self._information: Array | None = None
        self._deviance = 0.0
        self._pace = np.ones(len(unknown))
        self._last_step = np.zeros(int(unknown.sum()))
        self.power_sigma = np.full(len(unknown), np.inf)
        """(source,): the error of each directional gain, at fixed antenna gains."""
        self.energy = np.zeros(len(unknown))
        """(source,): each one's squared signal-to-noise ratio, if it were alone."""
        self.noise_change = 0.0
        """Of the noise powers that the last step found, relative to those last weighted by."""

    def estimate(
        self, estimate: Estimate, gain_change: Change, settled: Callable[[Estimate, Change], bool]
    ) -> tuple[Estimate, Change]:
        """Go on until a step is `settled`. Also returns the size of the first step."""
        if not self._unknown.any():
            self.measured_at = estimate.sources
            return estimate, Change(0.0, 0.0)
        if gain_change.relative > LARGE_STEP:
            self._information = None
        estimate, first = self.step(estimate)
        change = first
        for inner in range(2, _MOST_STEPS + 1):
            if settled(estimate, change):
                break
            estimate, change = self.step(estimate, inner)
        return estimate, first

    def step(self, estimate: Estimate, inner: int = 1) -> tuple[Estimate, Change]:
        band, self.measured_at = self._session.used_band, estimate.sources
        vector, old = Linearisation.of(band, estimate, self._unknown), estimate.sources.parameters
        reply, information = self._measure(estimate, vector)
        source, column = np.divmod(vector.index, N_PARAMETERS)
        powers = column == GAIN
        variance = np.diag(stable_inverse(information[np.ix_(powers, powers)]))
        self.power_sigma = np.where(variance > 0, np.sqrt(np.abs(variance)), np.inf)

        self.energy = energy = np.diag(information)[powers] * old[:, GAIN] ** 2
        curvature = vector.curvature(information)
        pull = vector.transform.T @ reply.score - vector.prior_weight * old.flat[vector.index]
        bounds = _bounds(band, old.shape)
        step = _bounded_step(old, bounds, vector, curvature, pull)
        step = self._damped(step, vector, curvature, energy)

        new, moves = old.copy(), step * ~vector.floats
        common_scale = max(1 + step[vector.floats & powers][0], _LEAST_COMMON_SCALE)
        new.flat[vector.index] += np.where(powers, moves / common_scale, moves)
        new = np.clip(new, *bounds)
        self._session.progress.record("thresholding", source_residual(band, old, new), inner)

        moved = (new - old).flat[vector.index]
        if np.any(moved**2 * np.diag(information) > _STALE_FRINGES**2 * energy[source]):
            self._information = None
        squared = min(float(moved**2 @ np.diag(curvature)), float(moved @ curvature @ moved))
        fitted = max(int(np.sum(~vector.floats)), 1)
        change = Change(np.sqrt(squared / fitted), np.sqrt(squared / (energy.sum() or 1)))
        return replace(estimate.with_parameters(new), misfit=reply.misfit), change

    def _measure(
        self, estimate: Estimate, vector: Linearisation
    ) -> tuple[SourceStepResponse, Array]:
        """One round, which gives the score. Also returns the Fisher information."""
        misfit = estimate.misfit
        reweighted = abs(misfit.deviance - self._deviance) > _STALE_WEIGHTS * misfit.thermal
        request = SourceStepRequest(vector.index, self._information is None or reweighted)
        reply = total(self._session.ask(request, at=estimate))
        self.noise_change = reply.noise_residual / self._session.n_rows
        if reply.information is not None:
            rows, columns = upper_triangle(len(vector.index))
            full = np.empty((len(vector.index),) * 2)
            full[rows, columns] = full[columns, rows] = reply.information
            self._information, self._deviance = full, reply.misfit.deviance
        assert self._information is not None
        return reply, self._information

    def _damped(self, step: Array, vector: Linearisation, curvature: Array, energy: Array) -> Array:
        """Shorten the step of a source that would leave its beam, or that swings to and fro."""
        source, column = np.divmod(vector.index, N_PARAMETERS)
        own = (curvature - np.diag(vector.prior_weight)) * (source[:, None] == source)

        def overlap(first: Array, second: Array) -> Array:
            return np.bincount(source, first * (own @ second), len(energy))

        last = self._last_step
        self._pace = next_pace(self._pace, overlap(step, last) < -_SWING * overlap(last, last))
        self._pace[self.measured_at.reference] = 1
        shape = step * (column != GAIN)
        turn = np.sqrt(ratio(np.abs(overlap(shape, shape)), energy))
        shorten = np.where(column == GAIN, 1, 1 / np.maximum(turn / _MOST_TURN_RAD, 1)[source])
        self._last_step = step * shorten
        result: Array = self._last_step * self._pace[source]
        return result


def _bounds(band: Band, shape: tuple[int, ...]) -> tuple[Array, Array]:
    upper = np.full(shape, np.inf)
    upper[:, GAIN] = _MOST_DIRECTIONAL_GAIN
    upper[:, SLOPE] = _MOST_SLOPE
    upper[:, SHIFT] = SECTOR_MARGIN * band.sector
    upper[:, DIRECTION] = _MOST_DIRECTION
    upper[:, BEAM] = _MOST_BEAM_CORRECTION
    lower = -upper
    lower[:, GAIN] = 0
    return lower, upper


def _bounded_step(
    parameters: Array,
    bounds: tuple[Array, Array],
    vector: Linearisation,
    curvature: Array,
    pull: Array,
) -> Array:
    """The Newton step, with unknowns held where it would push them through a bound."""
    values, lower, upper = (array.flat[vector.index] for array in (parameters, *bounds))
    moving = np.ones(len(pull), bool)
    while True:
        step = np.zeros(len(pull))
        step[moving] = stable_inverse(curvature[np.ix_(moving, moving)]) @ pull[moving]
        blocked = ((values <= lower) & (step < 0)) | ((values >= upper) & (step > 0))
        blocked &= ~vector.floats
        if not blocked.any():
            return step
        moving &= ~blocked


def source_residual(band: Band, old: Array, new: Array) -> float:
    """The paper's residual of Algorithm 1.3, between two sets of source parameters."""
    change = new - old
    gains = ratio(float(np.linalg.norm(change[:, GAIN])), float(np.linalg.norm(new[:, GAIN])))
    stretch = np.mean(band.nominal.relative_frequency**-2.0)
    moved = np.linalg.norm(change[:, DIRECTION] + stretch * change[:, SHIFT], axis=1)
    return float(gains + moved.mean())
