"""Which samples belong in one time slot, judged by when they were taken.

A station records its subbands all at once, or visits them in turn and dwells on each for one or
more integrations. A sweep is a run of dwells in which no subband comes twice, and its k-th time
slot holds the k-th integration of each dwell.
"""

import math
from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby, pairwise
from statistics import median_low
from typing import NamedTuple

import numpy as np

from paracal_common.arrays import Array

_SIMULTANEOUS_S = 1e-3
"""Allows for the rounding of stored times."""
_DWELL_GAP = 1.5
"""Samples of one subband that lie this much farther apart than their neighbours are two visits."""
_PROMPT_S = 120.0
"""A recorder that reaches the next subband this soon is working through a list."""
_STEADY = 0.1
"""Slower steps that agree this well, and go one way in frequency, are plainly a sweep too."""
_MOST_IDLE_S = 1800.0
"""The most that other steps may add up to in one slot. The sky turns 7.5° meanwhile."""
_BETWEEN_SWEEPS = 0.75
"""A pause that fills this much of the time from one visit of a subband to the next."""
_TURNING_BACK = 3.0
"""Of two pauses, the one where the frequency turns back ends a sweep, unless this much shorter."""


class Reading(NamedTuple):
    """Samples that their file puts together."""

    start_s: float
    end_s: float
    subbands: int
    """Bit n is set if it holds the n-th subband of the whole band."""


@dataclass
class _Instant:
    """Readings of different subbands, made together."""

    start_s: float
    end_s: float
    subbands: int = 0
    readings: list[int] = field(default_factory=list)


_Dwell = list[_Instant]


def slot_numbers(readings: Sequence[Reading]) -> Array:
    """For each reading, its slot. Slots are in order of time, and none has a subband twice."""
    dwells = _dwells(_instants(readings))
    slots, first = np.empty(len(readings), int), 0
    for start, stop in pairwise(_sweep_bounds(dwells)):
        for dwell in dwells[start:stop]:
            for rank, instant in enumerate(dwell):
                slots[instant.readings] = first + rank
        first += max(map(len, dwells[start:stop]))
    return slots


def _instants(readings: Sequence[Reading]) -> list[_Instant]:
    instants: list[_Instant] = []
    now, first, tried = -math.inf, 0, dict[int, int]()
    for index in sorted(range(len(readings)), key=lambda index: readings[index].start_s):
        start_s, end_s, subbands = readings[index]
        if start_s > now + _SIMULTANEOUS_S:
            now, first, tried = start_s, len(instants), {}
        place = tried.get(subbands, first)
        while place < len(instants) and instants[place].subbands & subbands:
            place += 1
        if place == len(instants):
            instants.append(_Instant(start_s, end_s))
        instant, tried[subbands] = instants[place], place
        instant.subbands |= subbands
        instant.end_s = max(instant.end_s, end_s)
        instant.readings.append(index)
    return instants


def _dwells(instants: list[_Instant]) -> list[_Dwell]:
    runs = [list(run) for _, run in groupby(instants, lambda instant: instant.subbands)]
    gaps = [math.inf, *(b[0].start_s - a[-1].start_s for a, b in pairwise(runs)), math.inf]
    dwells = []
    for run, around in zip(runs, pairwise(gaps), strict=True):
        dwells.append(run[:1])
        for before, instant in pairwise(run):
            if instant.start_s - before.start_s > _DWELL_GAP * min(around):
                dwells.append([])
            dwells[-1].append(instant)
    return dwells


def _sweep_bounds(dwells: list[_Dwell]) -> list[int]:
    """The fewest sweeps that are allowed, and among those the ones with the clearest ends."""
    if len(dwells) == 1:
        return [0, 1]
    pause = np.array([b[0].start_s - a[-1].end_s for a, b in pairwise(dwells)]).clip(0)
    direction = np.sign(np.diff([dwell[0].subbands.bit_length() for dwell in dwells]))
    turning_back = direction != (1 if direction.sum() >= 0 else -1)
    clarity = [0.0, *(pause * np.where(turning_back, _TURNING_BACK, 1)), 0.0]
    idle = _idle_seconds(dwells, direction)
    idle[pause > _BETWEEN_SWEEPS * _revisit_seconds(dwells)] = 2 * _MOST_IDLE_S
    earliest = _earliest_starts(dwells, np.r_[0, idle.cumsum()].tolist())

    # cost[n] is that of the best split of the first n dwells. The queue holds the places where
    # the last sweep may start, cheapest first.
    cost, start_of, queue = [(0, 0.0)], [0], deque([0])
    for stop in range(1, len(dwells) + 1):
        while queue[0] < earliest[stop - 1]:
            queue.popleft()
        count, doubt = cost[queue[0]]
        cost.append((count + 1, doubt - clarity[stop]))
        start_of.append(queue[0])
        while queue and cost[queue[-1]] >= cost[stop]:
            queue.pop()
        queue.append(stop)
    bounds = [len(dwells)]
    while bounds[-1]:
        bounds.append(start_of[bounds[-1]])
    return bounds[::-1]


def _idle_seconds(dwells: list[_Dwell], direction: Array) -> Array:
    """The step from each dwell to the next, or zero where it is plainly part of a sweep."""
    step = np.array([b[0].start_s - a[0].end_s for a, b in pairwise(dwells)])
    alike = (abs(np.diff(step)) <= _STEADY * step[1:]) & (direction[1:] * direction[:-1] > 0)
    steady = np.r_[alike, False] | np.r_[False, alike]
    return np.where(steady | (step <= _PROMPT_S), 0.0, step)


def _revisit_seconds(dwells: list[_Dwell]) -> float:
    """The usual time until the same subbands come again; infinite if most never do."""
    visits = defaultdict(list)
    for dwell in dwells:
        visits[dwell[0].subbands].append(dwell[0].start_s)
    return median_low(float(np.diff(times).min(initial=math.inf)) for times in visits.values())


def _earliest_starts(dwells: list[_Dwell], idle_so_far_s: list[float]) -> list[int]:
    """For each dwell, the first that could be in one sweep with it."""
    earliest, start, held = [], 0, 0
    for dwell, idle_s in zip(dwells, idle_so_far_s, strict=True):
        while held & dwell[0].subbands or idle_s - idle_so_far_s[start] > _MOST_IDLE_S:
            held ^= dwells[start][0].subbands
            start += 1
        held |= dwell[0].subbands
        earliest.append(start)
    return earliest
