"""When each input changed, and which slots show its latest state.

Every slot starts as a state of its own. Neighbouring states are merged, the most alike first, until
those that are left differ both by much and beyond doubt.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from paracal_center.combining.alignment import MEDIAN_OVER_MEAN
from paracal_center.combining.history import History
from paracal_center.combining.offsets import Offsets
from paracal_center.combining.snapshots import Series
from paracal_center.combining.template import complex_median
from paracal_common.arrays import Array
from paracal_common.model.signal_model import phasors, ratio, squared_modulus
from paracal_common.solution.combined import Change

LEAST_STEP = 0.25
"""A smaller relative step, under 14° or 2.5 dB, is taken for drift."""
STEP_SIGMA = 5.0
# An input's own restlessness is judged from at least this many steps between stretches.
_LEAST_STEPS = 5
# An input that keeps less of its amplitude than this has failed.
_FAILED = 0.25
# A run of flags is a failure if the input's other flags would give one this seldom.
_BY_CHANCE = 0.05
# A slip or half turn keeps the amplitude within this factor, and matches the phases this well.
_SAME_AMPLITUDE = 1.4
_PHASE_MATCH_RAD = np.radians(15)
# Slips of up to this many samples are tried; in a narrow band more would match any phase.
_MOST_SAMPLES = 8
_MOST_SAMPLES_IN_NARROW_BAND = 2


@dataclass(frozen=True)
class States:
    latest: Array
    """(slot, antenna) bool: the slot shows the input in its latest state."""
    faults: Array
    """(antenna,) text: why it has no gain; empty if it has."""
    changes: tuple[Change, ...]
    """Their polarisation is 0."""


class _State(NamedTuple):
    slots: Array
    """Indices into the series."""
    level: Array
    """(piece,); NaN where unknown."""


def find_states(series: Series, history: History, offsets: Offsets) -> States:
    level = offsets.removed_from(history)
    latest = np.asarray(np.isfinite(level).any(axis=1))
    faults = np.full(level.shape[2], "", object)
    changes = []
    for antenna in range(level.shape[2]):
        faults[antenna], flagged = _from_flags(series, history, antenna)
        changes += flagged
        slots = np.flatnonzero(latest[:, antenna])
        if faults[antenna] or not len(slots):
            faults[antenna] = (
                faults[antenna] or history.faults[antenna] or "has no gain in any slot"
            )
            continue
        variance = history.variance[..., antenna] + offsets.wander(history.piece_hz, antenna)
        states = _states(series, history, slots, level[..., antenna], variance)
        steps = [_describe(series, history, antenna, *pair) for pair in pairwise(states)]
        changes += steps
        latest[:, antenna] = np.isin(np.arange(len(level)), states[-1].slots)
        if steps and steps[-1].kind == "failure":
            faults[antenna] = "lost its sky signal"
        elif steps and steps[-1].kind == "step" and len(states[-1].slots) == 1:
            faults[antenna] = "differs in the last slot, and no later one shows which is right"
    return States(latest & (faults == ""), faults, tuple(changes))


def _from_flags(series: Series, history: History, antenna: int) -> tuple[str, list[Change]]:
    """Why the slots' own flags rule an input out, and when it failed or came back."""
    slots = np.flatnonzero(history.judged & history.agrees)
    flagged = ~history.present[slots, antenna]
    if not flagged.any():
        return "", []
    fault = history.faults[antenna] or "has no gain"
    if flagged.all():
        return fault, []
    number, changes = series.slots[slots].tolist(), []
    first, end = int(flagged.argmin()), len(flagged) - int(flagged[::-1].argmin())
    rate = flagged[first:end].mean()
    if first > 1 and rate**first < _BY_CHANCE:
        changes.append(Change(0, antenna, "recovery", number[first - 1], number[first]))
    if end < len(flagged) and rate ** (len(flagged) - end) < _BY_CHANCE:
        return fault, [*changes, Change(0, antenna, "failure", number[end - 1], number[end])]
    if 2 * flagged.sum() > len(flagged):
        return f"flagged in {flagged.sum()} of {len(flagged)} slots: {fault}", changes
    return "", changes


def _states(
    series: Series, history: History, slots: Array, level: Array, variance: Array
) -> list[_State]:
    """An input's states in order. A lone slot that differs is left out, unless it is at an end."""
    stretch = series.stretch
    # Within half a step of one level, no two states can be a step apart.
    middle = complex_median(level[slots])
    if not np.any(abs(level[slots] - middle) > LEAST_STEP / 2 * abs(middle)):
        return [_State(slots, middle)]
    variance = variance * _restlessness(level[slots], variance[slots], stretch[slots])
    starts = np.arange(len(slots))
    while True:
        starts, mean = _merge(level[slots], variance[slots], stretch[slots], starts, history)
        parts = np.split(slots, starts[1:])
        lone = np.array([len(part) == 1 for part in parts])
        lone[[0, -1]] = False
        if not lone.any():
            return [_State(*state) for state in zip(parts, mean, strict=True)]
        parts = [part for part, alone in zip(parts, lone, strict=True) if not alone]
        slots, starts = np.concatenate(parts), np.cumsum([0, *map(len, parts[:-1])])


def _restlessness(level: Array, variance: Array, stretch: Array) -> float:
    """How much more than the others an input varies between stretches, apart from a few steps."""
    edges = np.flatnonzero(np.diff(stretch))
    steps = squared_modulus(level[edges + 1] - level[edges])
    steps = steps / (variance[edges + 1] + variance[edges])
    if np.isfinite(steps).any(axis=1).sum() < _LEAST_STEPS:
        return 1.0
    return max(float(np.nanmedian(steps)) / MEDIAN_OVER_MEAN, 1.0)


def _merge(
    level: Array, variance: Array, stretch: Array, starts: Array, history: History
) -> tuple[Array, Array]:
    """Merge the runs of slots that begin at `starts`. Also returns their (run, piece) means."""
    known = np.isfinite(level)
    weight = np.where(known, 1 / variance, 0).astype(float)
    weighted = np.where(known, weight * level, 0)
    passed = np.cumsum(np.diff(stretch, prepend=stretch[0]) != 0)
    while True:
        total, count = np.add.reduceat(weight, starts), np.add.reduceat(known.astype(int), starts)
        mean = np.add.reduceat(weighted, starts) / total
        if len(starts) == 1:
            return starts, mean
        stretches = 1 + passed[np.append(starts[1:], len(level)) - 1] - passed[starts]
        lasting = np.maximum(count / stretches[:, None], 1) * (1 - history.fleeting_share)
        error = (history.fleeting_share + lasting) / total
        step = squared_modulus(np.diff(mean, axis=0))
        size = step / np.maximum(squared_modulus(mean[1:]), squared_modulus(mean[:-1]))
        certainty = np.nan_to_num(step / (error[1:] + error[:-1])) / STEP_SIGMA**2
        alike = np.minimum(certainty, np.nan_to_num(size) / LEAST_STEP**2).max(axis=1) < 1
        if not alike.any():
            return starts, mean
        # Each round merges every pair that is more alike than the pairs on either side.
        cost = np.where(alike, certainty.max(axis=1), np.inf)
        around = np.pad(cost, 1, constant_values=np.inf)
        chosen = alike & (cost <= around[:-2]) & (cost <= around[2:])
        # The least alike wait, or a step's two sides could be merged before either has grown.
        chosen &= cost <= np.quantile(cost[alike], 0.5, method="lower")
        starts = np.delete(starts, 1 + np.flatnonzero(chosen))


def _describe(series: Series, history: History, antenna: int, old: _State, new: _State) -> Change:
    turn = new.level / old.level
    known = np.isfinite(turn)
    when = int(series.slots[old.slots[-1]]), int(series.slots[new.slots[0]])
    if not known.any():
        return Change(0, antenna, "step", *when)
    turn, frequency_hz = turn[known], history.piece_hz[known]
    amplitude, phase = float(np.median(abs(turn))), np.unwrap(np.angle(turn))
    middle = float(np.angle(phasors(phase.mean(keepdims=True))[0]))
    kind, delay_s = "step", np.nan
    if amplitude < _FAILED:
        kind = "failure"
    elif amplitude > 1 / _FAILED and abs(np.nanmedian(abs(new.level)) - 1) < LEAST_STEP:
        kind = "recovery"
    elif 1 / _SAME_AMPLITUDE < amplitude < _SAME_AMPLITUDE:
        kind, delay_s = recognise(turn, frequency_hz, series.sample_s)
    return Change(0, antenna, kind, *when, delay_s, middle, amplitude)


def recognise(turn: Array, frequency_hz: Array, sample_s: float | None) -> tuple[str, float]:
    """The kind of a step in phase, and its delay."""
    rivals = [("half turn", 0.0, -np.ones(len(turn)))]
    if sample_s is not None:
        wide = 2 * np.pi * np.ptp(frequency_hz) * sample_s > _PHASE_MATCH_RAD
        most = _MOST_SAMPLES if wide else _MOST_SAMPLES_IN_NARROW_BAND
        for samples in sorted({*range(-most, most + 1)} - {0}, key=abs):
            delay_s = samples * sample_s
            rivals.append(("slip", delay_s, phasors(-2 * np.pi * frequency_hz * delay_s)))
    misses = [np.sqrt(np.mean(np.angle(turn / model) ** 2)) for *_, model in rivals]
    if min(misses) < _PHASE_MATCH_RAD:
        return rivals[int(np.argmin(misses))][:2]
    lever = frequency_hz - frequency_hz.mean()
    slope = float(ratio(float(lever @ np.unwrap(np.angle(turn))), float(lever @ lever)))
    return "step", -slope / (2 * np.pi) if len(turn) > 1 else np.nan
