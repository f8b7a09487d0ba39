"""Rival explanations of the data: the other phase sign, another frequency and another time.

Gains absorb any error toward one source, but not toward a whole sky. Each rival is a linear map on
the antennas' positions: a negation, a scale, or a turn about the celestial pole.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from paracal_center.fit.algorithm import calibrate
from paracal_center.fit.convergence import ROUGH
from paracal_center.fit.estimate import Estimate
from paracal_center.fit.outliers import CHANCE_SIGMA
from paracal_center.fit.session import Session
from paracal_center.fit.unknowns import Freedom
from paracal_center.stages.real_starts import best_real_start
from paracal_common.arrays import Array

SIDEREAL_RAD_PER_S = 7.292115e-5

# A trial moves the sky by this share of a beam. The misfit is then still a parabola.
_STEP_BEAMS = 0.15
# A rival that is still improving after this many steps is far enough out to be named.
_MOST_STEPS = 6
# Where the sky is not found at all, these offsets are tried from nothing: common slips of a clock
# and a time zone, in seconds, and of a subband number, as a share of the frequency.
_FAR_CLOCKS_S = (1200, 2400, 3600, 7200)
_FAR_SCALES = (0.04, 0.08)
# The sky model's own errors favour one rival or another by up to this share of the residual. A
# small array averages them over fewer beams, and there it is this many times a beam's area. One of
# few antennas averages them over few baselines, and there it is this many over their number.
_SKY_ERRORS = 0.03
_SKY_ERRORS_PER_BEAM = 2.0
_SKY_ERRORS_PER_BASELINE = CHANCE_SIGMA**2

# Scores can be compared closely only under the same weights.
_SAME_WEIGHTS = Freedom(shifts=False, weights=False)

Frames = Callable[[float], Array]


@dataclass(frozen=True)
class Offset:
    """The size of a rival that fits best: an angle in radians, or a share of the frequency."""

    size: float = 0.0
    advantage: float = 0.0
    """The deviance that it saves, for each entry, less what chance and sky errors could."""
    or_more: bool = False
    """The fit was still improving where the search ended."""
    likely: float = 0.0
    """The part of the size that is more than the sky model's errors would mimic."""


def turn_about_pole(latitude_deg: float) -> Frames:
    """For a sky that has turned further, by some radians, than the clock says."""
    north, up = np.cos(np.radians(latitude_deg)), np.sin(np.radians(latitude_deg))
    cross = np.array([[0, -up, north], [up, 0, 0], [-north, 0, 0]])
    return lambda angle: np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross


turn_about_zenith = turn_about_pole(90.0)
"""For antennas that stand further anticlockwise, seen from above, than their table says."""


def scale_of_baselines(share: float) -> Array:
    """For a frequency that is higher, by some share, than stated."""
    return (1 + share) * np.eye(3)


def _margin(estimate: Estimate, beam: float, antennas: int) -> float:
    """By how much a score must be lower to be better, where one parameter was tried."""
    by_chance = CHANCE_SIGMA**2 / max(estimate.misfit.thermal, 1.0)
    by_baselines = _SKY_ERRORS_PER_BASELINE / (antennas * (antennas - 1) / 2)
    return by_chance + max(_SKY_ERRORS, _SKY_ERRORS_PER_BEAM * beam**2, by_baselines)


def best_offset(
    session: Session, estimate: Estimate, frames: Frames, size: float = 0.0
) -> tuple[Estimate, Offset]:
    """Walk downhill from `size`. Also returns the estimate that the agents are left at."""
    beam = float(np.median(session.used_band.beam))
    step = _STEP_BEAMS * beam
    scores: dict[int, float] = {}

    def score(steps: int) -> float:
        nonlocal estimate
        if steps not in scores:
            sources = replace(estimate.sources, frame=frames(size + steps * step))
            estimate = calibrate(
                session, replace(estimate, sources=sources), _SAME_WEIGHTS, ROUGH
            ).estimate
            scores[steps] = estimate.score
        return scores[steps]

    at, direction = 0, 1 if score(0) > score(1) else -1
    while abs(at) < _MOST_STEPS and score(at + direction) < score(at):
        at += direction
    best, between = scores[at], 0.0
    if at - 1 in scores and at + 1 in scores:
        slope, bend = (
            (scores[at + 1] - scores[at - 1]) / 2,
            scores[at + 1] + scores[at - 1] - 2 * best,
        )
        between = -slope / bend if bend > 0 else 0.0
        best += slope * between / 2
    saved, margin = max(scores[0] - best, 0.0), _margin(estimate, beam, session.n_antennas)
    size += (at + between) * step
    likely = abs(size) * (saved / (saved + margin)) ** 0.5
    return estimate, Offset(size, saved - margin, abs(at) == _MOST_STEPS, likely)


def far_clock(session: Session, frames: Frames) -> Offset:
    return _far_offset(session, frames, [SIDEREAL_RAD_PER_S * s for s in _FAR_CLOCKS_S])


def far_scale(session: Session) -> Offset:
    return _far_offset(session, scale_of_baselines, list(_FAR_SCALES))


def _far_offset(session: Session, frames: Frames, sizes: list[float]) -> Offset:
    """An offset at which the sky is confirmed, where it is not at none."""
    for size in (sign * size for size in sizes for sign in (1, -1)):
        start = best_real_start(session, frames(size), thorough=False)
        if start.confirmation.confirmed:
            _, near = best_offset(session, start.fit.estimate, frames, size)
            return replace(near, advantage=start.confirmation.share, likely=abs(near.size))
    return Offset()
