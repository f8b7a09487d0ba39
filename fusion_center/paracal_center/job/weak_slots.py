"""Measure the slots that were too weak to solve alone, from the gains of the others."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from paracal_center.combining.alignment import common_phase
from paracal_center.combining.standing import Standing
from paracal_center.combining.table import Table
from paracal_center.job.day import Day
from paracal_center.stages.revisit import Revisit
from paracal_common.arrays import Array
from paracal_common.medians import median
from paracal_common.model.signal_model import phasors, ratio

# Without a sound slot, the passes are a power iteration on all slots together. It has settled when
# the gains move by this share of their errors.
_SETTLED = 0.2
_MOST_PASSES = 12
# A sky that holds less than this beside its brightest source cannot confirm anything.
_LEAST_REST = 0.1
UNCHECKED = np.inf
"""The confirmation that such a sky is given."""
_NONE = np.zeros(0, int)


class Visit(NamedTuple):
    start: Array
    """(subband, antenna)."""
    brightest_only: bool = False
    confirmation: float = np.nan
    """To be kept with the result."""


Revisitor: TypeAlias = Callable[[int, int, Visit], Revisit | None]
"""Measures a slot and polarisation again, and adds the result to the journal, unless it fails."""


def revisit_weak_slots(day: Day, revisit: Revisitor) -> None:
    for pol in range(day.standing.shape[1]):
        weak = day.weak_slots(pol).tolist()
        if day.all_faint(pol):
            _from_each_other(day, pol, revisit)
        elif pending := [slot for slot in weak if day.journal.revisit(slot, pol) is None]:
            start = day.table(pol, day.slots(pol, Standing.SOUND), _NONE).gain
            for slot in pending:
                revisit(slot, pol, Visit(start))


def _from_each_other(day: Day, pol: int, revisit: Revisitor) -> None:
    """Gains can make any data look like one source. So the yardstick, as for a single slot, is a
    fit of the brightest source alone."""
    weak = day.weak_slots(pol)

    def one_pass(visit: Visit) -> tuple[float, float]:
        """The χ² that the start predicts, and that it explains at its best scale."""
        energy = overlap = 0.0
        for slot in weak.tolist():
            found = revisit(slot, pol, visit)
            energy += found.energy if found else np.nan
            overlap += found.overlap if found else np.nan
        return energy, float(ratio(overlap**2, energy))

    def settle(visit: Visit) -> tuple[Array, list[tuple[float, float]]]:
        passes = [one_pass(visit)]
        while len(passes) < _MOST_PASSES:
            gain = _next_start(day.table(pol, _NONE, weak), visit.start)
            if gain is None:
                break
            visit = visit._replace(start=gain)
            passes.append(one_pass(visit))
        return visit.start, passes

    start, whole = settle(Visit(_first_guess(day, pol, weak)))
    _, alone = settle(Visit(start, brightest_only=True))
    with np.errstate(invalid="ignore", divide="ignore"):
        rest = np.divide(whole[-1][0], alone[0][0]) - 1
        seen = whole[-1][1] / np.max(alone, axis=0)[1] - 1
    one_pass(
        Visit(start, confirmation=UNCHECKED if abs(rest) < _LEAST_REST else float(seen / abs(rest)))
    )


def _next_start(table: Table, start: Array) -> Array | None:
    """None once the gains have settled, or are lost."""
    with np.errstate(invalid="ignore"):
        scale = median(abs(table.gain), axis=1) / median(abs(start), axis=1)
        moved = abs(table.gain - start * scale * phasors(common_phase(table.gain / start)))
        if not median((moved / table.sigma).ravel(), axis=0)[0] > _SETTLED:
            return None
        # A step overshoots a subband's common scale by as much again.
        gain = table.gain / np.sqrt(scale)
    # An input that noise has cost its gain gets another chance.
    return np.where(np.isnan(gain), start, gain)


def _first_guess(day: Day, pol: int, weak: Array) -> Array:
    """The phases of the slots' own mean, or else of the slot that explains most in a subband.

    No input is left out for its noise.
    """
    explained = [day.journal.result(slot, pol).explained_power for slot in weak]
    start = day.table(pol, weak, _NONE).gain
    for slot in weak[np.argsort(-np.nan_to_num(explained), kind="stable")]:
        result = day.journal.result(slot, pol)
        rows = np.isnan(start).all(axis=1) & ~result.flag.all(axis=1) & ~result.interpolated
        start[rows] = result.gain[rows]
    return np.asarray(median(abs(start), axis=1) * phasors(np.nan_to_num(np.angle(start))))
