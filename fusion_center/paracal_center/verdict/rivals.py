"""Rival explanations of the data: another time, another frequency and another north.

Gains absorb any error toward one source, but not toward a whole sky. Each rival is a linear map on
the antennas' positions, whose size is fitted.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from paracal_center.fit.algorithm import calibrate
from paracal_center.fit.convergence import ROUGH
from paracal_center.fit.outliers import CHANCE_SIGMA
from paracal_center.fit.session import Session
from paracal_center.fit.unknowns import Freedom
from paracal_center.stages.real_starts import RealStart, best_real_start
from paracal_center.verdict.findings import CLOCK, FITS, Findings, poor
from paracal_common.arrays import Array

_SIDEREAL_RAD_PER_S = 7.292115e-5
# A trial moves the sky by this share of a beam. The misfit is then still a parabola.
_STEP_BEAMS = 0.15
# A rival that is still improving after this many steps is far enough out to be named.
_MOST_STEPS = 6
# The sky model's own errors favour one rival or another by up to this share of the residual. A
# small array averages them over fewer beams, and there it is this many times a beam's area.
_SKY_ERRORS = 0.035
_SKY_ERRORS_PER_BEAM = 2.0
# Scores can be compared closely only under the same weights. This settles them to 0.003.
_SAME_WEIGHTS = Freedom(shifts=False, weights=False)
_TRIAL = replace(ROUGH, of_unexplained=0.05)


class _Rival(NamedTuple):
    frame: Callable[[float], Array]
    reason: Callable[[Session, float, str], str]
    least: float = 0.0
    """On sound data from real stations, the sky model's errors mimic nearly this size."""
    moves: float = 0.0
    """The share of its size by which it moves a typical source along one axis."""
    far: tuple[float, ...] = ()
    """Common slips, which are tried from nothing where the sky is not found at all."""


class _Offset(NamedTuple):
    advantage: float
    """The deviance that it saves, for each entry, less what chance and sky errors could."""
    likely: float
    """The part of its size that is more than those would mimic."""
    beyond_chance: bool
    reason: str


def near_rivals(session: Session, start: RealStart) -> Findings:
    """Of a fit that the sky confirms. What is too small to name widens the error bars."""
    walker, (*usual, north) = _Walker(session, start), _rivals(session)
    found = [(rival, walker.best(rival)) for rival in usual]
    large = sorted((x for rival, x in found if x.likely > rival.least), reverse=True)
    if large and large[0].advantage > 0:
        # One mistake makes other rivals fit a little better too, so only the best is named.
        return poor(max(large[0], walker.best(north)).reason)
    displacement = max(rival.moves * x.likely for rival, x in found)
    suspected = [x.reason for x in large if x.beyond_chance]
    return Findings(displacement=displacement, suspected=tuple(suspected[:1]))


def far_rivals(session: Session) -> Findings:
    """Of a fit that the sky does not confirm: the first under which it does."""
    for rival in _rivals(session):
        for size in (sign * size for size in rival.far for sign in (1, -1)):
            start = best_real_start(session, rival.frame(size), thorough=False)
            if start.confirmation.confirmed:
                found = _Walker(session, start).best(rival, size)
                return poor(found.reason) if found.likely > rival.least else Findings()
    return Findings()


def _rivals(session: Session) -> tuple[_Rival, ...]:
    site = session.band.problem.sky.site
    assert site is not None
    least, *slips = (_SIDEREAL_RAD_PER_S * seconds for seconds in (90, 1200, 2400, 3600, 7200))
    return (
        _Rival(partial(_turn_about_pole, site.latitude_deg), _clock, least, 0.7, tuple(slips)),
        _Rival(lambda share: (1 + share) * np.eye(3), _frequency, 0.011, 1 / 3, (0.04, 0.08)),
        _Rival(partial(_turn_about_pole, 90.0), _north),
    )


def _turn_about_pole(latitude_deg: float, angle: float) -> Array:
    north, up = np.cos(np.radians(latitude_deg)), np.sin(np.radians(latitude_deg))
    cross = np.array([[0, -up, north], [up, 0, 0], [-north, 0, 0]])
    return np.asarray(np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross)


class _Walker:
    """Each trial carries on from the last one's gains, and none is made twice."""

    def __init__(self, session: Session, start: RealStart) -> None:
        self._session, self._estimate = session, start.fit.estimate
        self._scores: dict[bytes, float] = {}
        # Noise favours no rival, so the sky's errors count only as far as they fill the residual.
        self._sky_share = min(1.0, 2 * start.confirmation.unexplained / self._estimate.inflation)

    def best(self, rival: _Rival, origin: float = 0.0) -> _Offset:
        beam = float(np.median(self._session.used_band.beam))
        step, pairs = _STEP_BEAMS * beam, self._session.n_antennas * (self._session.n_antennas - 1)

        def score(steps: int) -> float:
            return self._score(rival.frame(origin + steps * step))

        at, direction = 0, 1 if score(0) > score(1) else -1
        while abs(at) < _MOST_STEPS and score(at + direction) < score(at):
            at += direction
        best, size = score(at), origin + at * step
        if abs(at) < _MOST_STEPS and (bend := score(at + 1) + score(at - 1) - 2 * best) > 0:
            slope = (score(at + 1) - score(at - 1)) / 2
            best, size = best - slope**2 / bend / 2, size - step * slope / bend
        # Few antennas average the sky's errors over few baselines, as few entries do the noise.
        by_sky = self._sky_share * max(_SKY_ERRORS, _SKY_ERRORS_PER_BEAM * beam**2)
        few, noise = CHANCE_SIGMA**2 / np.array([pairs / 2, max(self._estimate.misfit.thermal, 1)])
        saved, margin = score(0) - best, max(by_sky, few) + noise
        likely = abs(size) * (1.0 if origin else (saved / (saved + margin)) ** 0.5)
        words = rival.reason(self._session, size, "at least " * (abs(at) == _MOST_STEPS))
        return _Offset(saved - margin, likely, saved > few + noise, words)

    def _score(self, frame: Array) -> float:
        if (key := (frame + 0.0).tobytes()) not in self._scores:
            moved = replace(self._estimate, sources=replace(self._estimate.sources, frame=frame))
            self._estimate = calibrate(self._session, moved, _SAME_WEIGHTS, _TRIAL).estimate
            self._scores[key] = self._estimate.score
        return self._scores[key]


def _clock(_: Session, angle: float, bound: str) -> str:
    seconds = abs(angle) / _SIDEREAL_RAD_PER_S
    amount = f"{seconds / 60:.0f} minutes" if seconds >= 120 else f"{seconds:.0f} seconds"
    late, before = ("late", "before") if angle < 0 else ("early", "after")
    return (
        f"{CLOCK} {bound}{amount} {late}: the sky fits better at a time that much {before} the "
        "stamp. Check the station's clock, the file's name and the site's longitude."
    )


def _frequency(session: Session, share: float, bound: str) -> str:
    problem, frequency_hz = session.band.problem, float(np.median(session.used_band.frequency_hz))
    shift = f"at a frequency {bound}{abs(share):.1%} {'higher' if share > 0 else 'lower'}"
    if problem.subband_spacing_hz is None or problem.subband_number is None:
        return f"{FITS} better {shift}. Check it, and the positions."
    stated = int(problem.subband_number[np.abs(problem.frequency_hz - frequency_hz).argmin()])
    better = stated + round(share * frequency_hz / problem.subband_spacing_hz)
    return (
        f"{FITS} subband {better} better than {stated}, {shift}. Check the subband, the receiver "
        "mode and the sampling clock."
    )


def _north(_: Session, angle: float, bound: str) -> str:
    turn = f"{bound}{abs(np.degrees(angle)):.1f}° {'anticlockwise' if angle > 0 else 'clockwise'}"
    return (
        f"{FITS} better with the antennas turned {turn} about their centre. Check which north the "
        "positions use, and the clock."
    )
