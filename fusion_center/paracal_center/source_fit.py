"""Off-grid refinement of the sources: Newton steps on their powers and directions.

The reference calibrator's power, slope and shift belong to the gains. Each step lets them float
all the same, and keeps only what the others do relative to them. Without that, sources and gains
would hand a common shift back and forth for many rounds.
"""

from dataclasses import dataclass, replace

import numpy as np

from paracal_center.band import Band
from paracal_center.state import Change, State
from paracal_common.arrays import Array
from paracal_common.model.signal_model import (
    DIRECTION,
    GAIN,
    N_PARAMETERS,
    SHIFT,
    SLOPE,
    Sources,
    ratio,
)
from paracal_common.steps.messages import SourceStepRequest
from paracal_common.steps.parts import total

# Ratios of highest to lowest frequency that tell a slope, or a shift from a direction.
_SLOPE_BAND = 1.3
TRACK_BAND = 1.15
_SLOPE_PRIOR = 1.0
_MAX_SLOPE = 6.0
MAX_DIRECTIONAL_GAIN = 1e6
SECTOR_MARGIN = 1.25
# A catalogue source fainter than this against the reference would follow the Galaxy, not a shift.
_SHIFTABLE_SHARE = 0.1
# The largest step of one source, as the RMS change that it makes to the source's fringes.
_MAX_STEP_RAD = 0.7


def apparent_power(band: Band, sources: Sources) -> Array:
    """(source,): typical power over the band, against the reference calibrator's."""
    nominal = band.nominal
    spectra = [nominal.spectrum(calibrator) for calibrator in range(nominal.n_calibrators)]
    spectra += [spectra[sources.reference]] * (len(sources.parameters) - len(spectra))
    slopes = nominal.relative_frequency ** sources.parameters[:, SLOPE, None]
    power = np.median(ratio(np.array(spectra) * slopes, spectra[sources.reference]), axis=1)
    result: Array = power * sources.parameters[:, GAIN]
    return result


def weak_sources_shift(band: Band) -> bool:
    """Whether the band can tell a weak source's λ² shift from its direction."""
    reach = band.sector * np.ptp(band.nominal.relative_frequency**-2.0)
    return band.frequency_ratio > TRACK_BAND and bool(reach > 0.5 * band.beam.min())


def choose_unknowns(band: Band, sources: Sources, shifts: bool, weak_shapes: bool) -> Array:
    """(source, parameter) bool: what is fitted, or, in the reference's row, floats."""
    calibrators, listed = band.nominal.n_calibrators, band.problem.sky.listed
    unknown = np.zeros(sources.parameters.shape, bool)
    unknown[:, GAIN] = True
    unknown[calibrators if listed else 0 :, SLOPE] = band.frequency_ratio > _SLOPE_BAND
    unknown[calibrators:, DIRECTION] = True
    if shifts and band.sector > 0:
        shiftable = listed | (apparent_power(band, sources) > _SHIFTABLE_SHARE)
        unknown[:calibrators, SHIFT] = shiftable[:calibrators, None]
        unknown[calibrators:, SHIFT] = weak_sources_shift(band)
    if not weak_shapes:
        unknown[calibrators:, SLOPE:] = False
    return unknown


@dataclass(frozen=True)
class Linearisation:
    """The unknowns as one vector, in which the reference's entries move all sources together."""

    index: Array
    """Flat indices into `Sources.parameters`."""
    transform: Array
    """From this vector to each source's own change."""
    prior_weight: Array
    floats: Array

    @classmethod
    def of(cls, state: State, unknown: Array) -> "Linearisation":
        band, sources = state.used_band, state.sources
        index = np.flatnonzero(unknown)
        source, column = np.divmod(index, N_PARAMETERS)
        floats = source == sources.reference
        transform = np.eye(len(index))
        for entry in np.flatnonzero(floats):
            same = column == column[entry]
            transform[same, entry] = (
                sources.parameters[source[same], GAIN] if column[entry] == GAIN else 1
            )
        weight = np.zeros(N_PARAMETERS)
        weight[SLOPE] = _SLOPE_PRIOR**-2
        weight[SHIFT] = ratio(3.0, band.sector**2)
        return cls(index, transform, weight[column] * ~floats * state.noise_share, floats)

    def curvature(self, information: Array) -> Array:
        result: Array = self.transform.T @ information @ self.transform + np.diag(self.prior_weight)
        return result


def stable_inverse(matrix: Array) -> Array:
    """Of a positive matrix whose rows differ widely in scale, or are empty."""
    scale = np.sqrt(ratio(1.0, np.diag(matrix)))
    outer = np.outer(scale, scale)
    result: Array = np.linalg.inv(matrix * outer + 1e-6 * np.eye(len(scale))) * outer
    return result


class SourceFit:
    def __init__(self, state: State, unknown: Array) -> None:
        self._state, self._unknown = state, unknown
        self._information: Array | None = None
        self._deviance = 0.0
        self._pace = np.ones(len(unknown))
        self._last_step = np.zeros(int(unknown.sum()))
        self.noise_residual = 0.0
        self.gain_sigma = np.full(len(unknown), np.inf)
        """(source,): the error of each directional gain, at fixed antenna gains."""

    def step(self, gains_moved: float, inner: int = 1) -> Change:
        """One round. The curvature is asked for again only when the model has moved."""
        state = self._state
        vector = Linearisation.of(state, self._unknown)
        reweighted = abs(state.misfit.deviance - self._deviance) > 0.05 * state.misfit.thermal
        refresh = self._information is None or gains_moved > 0.02 or reweighted
        reply = total(state.session.ask(SourceStepRequest(state.update(), vector.index, refresh)))
        state.misfit = reply.misfit
        self.noise_residual = reply.noise_residual / state.n_subbands
        if reply.information is not None:
            rows, columns = np.triu_indices(len(vector.index))
            full = np.empty((len(vector.index),) * 2)
            full[rows, columns] = full[columns, rows] = reply.information
            self._information, self._deviance = full, reply.misfit.deviance
        information = self._information
        assert information is not None

        old = state.sources.parameters
        powers = vector.index % N_PARAMETERS == GAIN
        variance = np.diag(stable_inverse(information[np.ix_(powers, powers)]))
        self.gain_sigma = np.where(variance > 0, np.sqrt(np.abs(variance)), np.inf)
        energy = np.diag(information)[powers] * old[:, GAIN] ** 2
        curvature = vector.curvature(information)
        pull = vector.transform.T @ reply.score - vector.prior_weight * old.flat[vector.index]
        step = self._restrain(
            self._bounded_step(vector, curvature, pull), vector, curvature, energy
        )

        new = old.copy()
        moves = step * ~vector.floats
        common_scale = max(1 + step[vector.floats & powers][0], 0.2)
        new.flat[vector.index] += np.where(powers, moves / common_scale, moves)
        new = np.clip(new, *self._bounds())
        state.sources = replace(state.sources, parameters=new)

        moved = (new - old).flat[vector.index]
        squared = float(np.sum(moved**2 * np.diag(curvature)))
        squared = min(squared, float(moved @ curvature @ moved))
        if np.any(moved**2 * np.diag(information) > 0.1**2 * energy[vector.index // N_PARAMETERS]):
            self._information = None
        state.history.record("thresholding", source_residual(state.used_band, old, new), inner)
        fitted = max(int(np.sum(~vector.floats)), 1)
        return Change(np.sqrt(squared / fitted), np.sqrt(squared / (energy.sum() or 1)))

    def _bounds(self) -> tuple[Array, Array]:
        upper = np.full(self._unknown.shape, np.inf)
        upper[:, GAIN] = MAX_DIRECTIONAL_GAIN
        upper[:, SLOPE] = _MAX_SLOPE
        upper[:, SHIFT] = SECTOR_MARGIN * self._state.used_band.sector
        upper[:, DIRECTION] = 1.5
        lower = -upper
        lower[:, GAIN] = 0
        return lower, upper

    def _bounded_step(self, vector: Linearisation, curvature: Array, pull: Array) -> Array:
        """The Newton step, with unknowns held where it would push them through a bound."""
        values = self._state.sources.parameters.flat[vector.index]
        lower, upper = (bound.flat[vector.index] for bound in self._bounds())
        moving = np.ones(len(pull), bool)
        while True:
            step = np.zeros(len(pull))
            step[moving] = stable_inverse(curvature[np.ix_(moving, moving)]) @ pull[moving]
            blocked = ((values <= lower) & (step < 0)) | ((values >= upper) & (step > 0))
            blocked &= ~vector.floats
            if not blocked.any():
                return step
            moving &= ~blocked

    def _restrain(
        self, step: Array, vector: Linearisation, curvature: Array, energy: Array
    ) -> Array:
        """Shorten the step of a source that would leave its beam, or that swings to and fro."""
        source, column = np.divmod(vector.index, N_PARAMETERS)
        own = (curvature - np.diag(vector.prior_weight)) * (source[:, None] == source)

        def overlap(first: Array, second: Array) -> Array:
            return np.bincount(source, first * (own @ second), len(energy))

        swings = overlap(step, self._last_step) < -0.5 * overlap(self._last_step, self._last_step)
        self._pace = np.clip(self._pace * np.where(swings, 0.5, 1.2), 0.02, 1)
        self._pace[self._state.sources.reference] = 1
        shape = step * (column != GAIN)
        turn = np.sqrt(ratio(np.abs(overlap(shape, shape)), energy))
        shorten = np.where(column == GAIN, 1, 1 / np.maximum(turn / _MAX_STEP_RAD, 1)[source])
        self._last_step = step * shorten
        result: Array = self._last_step * self._pace[source]
        return result


def source_residual(band: Band, old: Array, new: Array) -> float:
    """The paper's residual of Algorithm 1.3, between two sets of source parameters."""
    change = new - old
    gains = ratio(float(np.linalg.norm(change[:, GAIN])), float(np.linalg.norm(new[:, GAIN])))
    stretch = np.mean(band.nominal.relative_frequency**-2.0)
    moved = np.linalg.norm(change[:, DIRECTION] + stretch * change[:, SHIFT], axis=1)
    return float(gains + moved.mean())


def with_reference(sources: Sources, reference: int) -> Sources:
    """The same sky, seen from another calibrator; the gains take up the difference."""
    parameters = sources.parameters.copy()
    own = sources.parameters[reference]
    parameters[:, GAIN] /= own[GAIN]
    parameters[:, SLOPE] -= own[SLOPE]
    parameters[:, SHIFT] -= own[SHIFT]
    return replace(sources, parameters=parameters, reference=reference)
