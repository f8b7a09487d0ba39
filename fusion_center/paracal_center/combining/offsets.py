"""Antennas that stand elsewhere than listed: their phases follow the sky as it turns.

An offset `d` adds the phase `k d·s` to a gain that was fitted to a sky in the mean direction `s`.
"""

from dataclasses import dataclass

import numpy as np

from paracal_center.combining.history import History
from paracal_center.combining.snapshots import Series
from paracal_common.arrays import Array
from paracal_common.model.signal_model import phasors, ratio, wavenumber

ZENITH = np.array([0.0, 0.0, 1.0])
# Three coordinates and a constant need more independent stretches than that.
_LEAST_STRETCHES = 5
# Offsets are taken to be within this, which holds what the sky's turning does not show.
_PRIOR_M = 1.0
# The sky rises and sinks as it turns, so a height mimics an offset on the ground. One is fitted
# only if it leaves no more than this share of what the ground leaves.
_HEIGHT_LEAVES = 0.25
# An offset must explain this many times more than it does for a typical antenna.
_STANDS_OUT = 12.0
# It must also explain this share of the antenna's wandering, and turn the phase by this RMS.
_LEAST_EXPLAINED = 0.6
_LEAST_SWING_RAD = np.radians(5)
# The sky's mean direction is known to about this, and so an offset to about this share.
_DIRECTION_ERROR = 0.12
_MEDIAN_OVER_SIGMA = 0.6745


@dataclass(frozen=True)
class Offsets:
    enu_m: Array
    """(antenna, 3), as fitted to every antenna; NaN if the slots cannot show offsets."""
    sigma_m: Array
    """(antenna, 3)."""
    misplaced: Array
    """(antenna,) bool."""
    toward: Array
    """(slot, 3): the mean direction of each slot's sky; NaN where unknown."""

    @classmethod
    def none(cls, slots: int, antennas: int) -> "Offsets":
        enu_m, sigma_m = np.full((2, antennas, 3), np.nan)
        return cls(enu_m, sigma_m, np.zeros(antennas, bool), np.full((slots, 3), np.nan))

    def variance(self, frequency_hz: Array) -> Array:
        """(frequency, antenna): what an offset's error adds, in carrying a phase to the zenith."""
        path_m = np.zeros(len(self.misplaced))
        if self.misplaced.any():
            lever = np.nanmean(self.toward, axis=0) - ZENITH
            path_m[self.misplaced] = np.linalg.norm(self.sigma_m[self.misplaced] * lever, axis=1)
        return 2 * np.outer(wavenumber(frequency_hz), path_m) ** 2

    def phase(self, frequency_hz: Array, slot: int) -> Array:
        """(frequency, antenna): what the misplaced ones add in a slot, beyond the zenith's."""
        path_m = np.where(self.misplaced, self.enu_m @ (self.toward[slot] - ZENITH), 0)
        return np.outer(wavenumber(frequency_hz), np.nan_to_num(path_m))

    def wander(self, frequency_hz: Array, antenna: int) -> Array:
        """(frequency,): the variance that is left in one slot, whose direction is not exact."""
        size_m = np.linalg.norm(self.enu_m[antenna]) if self.misplaced[antenna] else 0.0
        return np.asarray((wavenumber(frequency_hz) * size_m * _DIRECTION_ERROR) ** 2)

    def removed_from(self, history: History) -> Array:
        """The history's levels, as if every antenna stood where it is listed."""
        if not self.misplaced.any():
            return history.level
        level = history.level.copy()
        for slot in range(len(level)):
            level[slot] *= phasors(-self.phase(history.piece_hz, slot))
        return level


def fit_offsets(series: Series, history: History) -> Offsets:
    antennas = history.level.shape[2]
    enu_m, (explained, share, swing) = np.full((antennas, 3), np.nan), np.zeros((3, antennas))
    if series.toward is None or series.independent or series.stretch.max() + 1 < _LEAST_STRETCHES:
        return Offsets.none(len(series.slots), antennas)
    toward = np.array([series.toward(slot) for slot in series.slots.tolist()])
    aimed = np.isfinite(toward).all(axis=1)
    for antenna in range(antennas):
        slots = np.flatnonzero(aimed & np.isfinite(history.level[..., antenna]).any(axis=1))
        if len(np.unique(series.stretch[slots])) >= _LEAST_STRETCHES:
            enu_m[antenna], explained[antenna], share[antenna], swing[antenna] = _fit(
                history, slots, antenna, series.stretch[slots], toward[slots]
            )
    fitted = np.isfinite(enu_m[:, 0])
    if not fitted.any():
        return Offsets.none(len(series.slots), antennas)
    misplaced = explained > _STANDS_OUT * np.median(explained[fitted])
    misplaced &= (share > _LEAST_EXPLAINED) & (swing > _LEAST_SWING_RAD)
    # Antennas that stand where they should show what the sky model's errors alone give.
    sigma_m = np.median(abs(enu_m[fitted]), axis=0) / _MEDIAN_OVER_SIGMA
    size_m = np.linalg.norm(enu_m, axis=1, keepdims=True)
    return Offsets(enu_m, np.hypot(sigma_m, _DIRECTION_ERROR * size_m), misplaced, toward)


def _fit(
    history: History, slots: Array, antenna: int, stretch: Array, toward: Array
) -> tuple[Array, float, float, float]:
    """The offset, the χ² and the share of it that it explains, and its RMS phase."""
    level, variance = history.level[slots, :, antenna], history.variance[slots, :, antenna]
    known = np.isfinite(level)
    weight = np.where(known, 2 / variance, 0) / np.bincount(stretch)[stretch, None]
    level, total = np.nan_to_num(level), weight.sum(axis=0)
    phase = np.angle(level * np.sum(weight * level, axis=0).conj())
    phase -= ratio(np.sum(weight * phase, axis=0), total)
    design = wavenumber(history.piece_hz)[:, None] * toward[:, None]
    design -= ratio(np.einsum("tk,tkc->kc", weight, design), total[:, None])
    normal = np.einsum("tk,tkc,tkd->cd", weight, design, design) + np.eye(3) / _PRIOR_M**2
    pull = np.einsum("tk,tkc->c", weight * phase, design)
    on_ground = np.append(np.linalg.solve(normal[:2, :2], pull[:2]), 0)
    offsets = on_ground, np.linalg.solve(normal, pull)
    left = [float(np.sum(weight * (phase - design @ offset) ** 2)) for offset in offsets]
    raised = int(left[1] < _HEIGHT_LEAVES * left[0])
    offset, whole = offsets[raised], float(np.sum(weight * phase**2))
    model, explained = design @ offset, whole - left[raised]
    # A step also goes with the sky's direction, but is then the better explanation.
    before, summed = np.cumsum(weight, axis=0)[:-1], np.cumsum(weight * phase, axis=0)[:-1]
    by_step = ratio(summed**2 * total, before * np.maximum(total - before, 1e-6 * total))
    share = float(ratio(explained, whole)) * (explained > by_step.sum(axis=1).max())
    return offset, explained, share, float(np.sqrt(np.sum(weight * model**2) / total.sum()))
