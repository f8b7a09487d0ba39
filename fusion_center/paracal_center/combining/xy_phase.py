"""The X-Y phase that goes with the combined gains."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from paracal_center.combining.alignment import common_phase
from paracal_common.arrays import Array
from paracal_common.model.signal_model import phasors, ratio

# A stretch's weight is halved when it is this many of its errors from the mean.
_HALF_SAY_SIGMA = 3.0
_ITERATIONS = 3


class SlotPhase(NamedTuple):
    stretch: int
    gain: Array
    """(pol, subband, antenna)."""
    phase_rad: Array
    """(subband,)."""
    sigma_rad: Array


def combine_xy_phase(slots: Iterable[SlotPhase], gain: Array) -> tuple[Array, Array]:
    """(subband,) phases and errors for the (pol, subband, antenna) `gain`; NaN where unknown."""
    sums: dict[int, Array] = {}
    with np.errstate(invalid="ignore", divide="ignore"):
        for slot in slots:
            # A slot's X-Y phase includes the difference between its two reference phases.
            x, y = slot.gain / gain
            turn = phasors(slot.phase_rad + common_phase(y / x)[:, 0])
            known = np.isfinite(turn) & (slot.sigma_rad > 0)
            terms = np.array([turn / slot.sigma_rad**2, slot.sigma_rad**-2.0, 1 / slot.sigma_rad])
            sums[slot.stretch] = sums.get(slot.stretch, 0) + np.where(known, terms, 0)
    if not sums:
        return np.full(gain.shape[1], np.nan), np.full(gain.shape[1], np.nan)
    turn, weight, root = np.stack(list(sums.values()), axis=1)
    # Slots of one stretch share their errors, so together they count as one.
    stated = ratio(weight.real, root.real) ** 2
    phase, weight = np.angle(turn), stated
    for _ in range(_ITERATIONS):
        mean = np.angle(np.sum(weight * phasors(phase), axis=0))
        squared = stated * np.angle(phasors(phase - mean)) ** 2
        weight = stated / (1 + (squared / _HALF_SAY_SIGMA**2) ** 2)
    freedom = np.count_nonzero(stated, axis=0) - 1
    widening = (1 + squared.sum(axis=0)) / (1 + np.maximum(freedom, 0))
    sigma = np.sqrt(ratio(widening, stated.sum(axis=0)))
    return np.where(freedom >= 0, mean, np.nan), np.where(freedom >= 0, sigma, np.nan)
