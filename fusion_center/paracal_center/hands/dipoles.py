"""Dipoles that are exchanged, turned or reversed."""

from dataclasses import replace

import numpy as np

from paracal_center.fit.outliers import CHANCE_SIGMA, beyond_chance
from paracal_center.fit.own_gains import phase_agreement
from paracal_center.flagging.misplaced import SWAPPED
from paracal_center.verdict.phase_sign import nearly_in_phase
from paracal_common.arrays import Array
from paracal_common.model.problem import Problem
from paracal_common.model.signal_model import phasors, ratio
from paracal_common.solution.slot_result import SlotResult

EXCHANGED = "X and Y are exchanged"
# Coupling between antennas leaks as much as a dipole that is turned by a few degrees.
_LEAST_TURN_DEG = 15.0
# A turn is named only if it is this many errors larger than that.
_SURE_SIGMA = 2.0
# Past this, an input sees more of the other hand's sky than of its own.
_EXCHANGED_DEG = 45.0
# A flagged input that sees this share of the other hand's usual amplitude is exchanged.
_EXCHANGED_SHARE = 0.5
# An input is half a turn from the others if it is within this of that.
_HALF_TURN_RAD = np.radians(40)
# Over this ratio of frequencies, a delay can be told from a phase that is the same at all of them.
_WIDE_BAND = 1.3


def diagnose_leakage(
    results: list[SlotResult], problems: list[Problem], leakage: Array
) -> list[SlotResult]:
    """`leakage` is (2, pol, antenna): the χ² of the other hand's sky, as seen and if whole."""
    seen, whole = leakage
    squared = ratio(np.maximum(seen, 0), whole)
    plain = np.stack(
        [
            (beyond_chance(np.sqrt(hand), known > 0) > 0) & (signal > CHANCE_SIGMA**2)
            if known.any()
            else np.zeros(len(hand), bool)
            for hand, known, signal in zip(squared, whole, seen, strict=True)
        ]
    )
    flagged = np.array([result.flag.all(axis=0) for result in results])
    turn_deg = np.degrees(np.arctan(np.sqrt(squared))) * plain
    other_hand = np.where(
        flagged, plain & (squared > _EXCHANGED_SHARE**2), turn_deg > _EXCHANGED_DEG
    )
    at_least = ratio(np.sqrt(np.maximum(seen, 0)) - _SURE_SIGMA, np.sqrt(whole))
    turned = plain & (at_least > np.tan(np.radians(_LEAST_TURN_DEG)))
    exchanged = other_hand.any(axis=0) & (other_hand | flagged | turned).all(axis=0)
    diagnosed = []
    for hand, (result, problem) in enumerate(zip(results, problems, strict=True)):
        notes = [
            f"{problem.name_inputs(np.array([at]))}: {EXCHANGED}."
            for at in np.flatnonzero(exchanged)
        ]
        result = _flagged(result, exchanged, EXCHANGED)
        result = _flagged(result, other_hand[hand] & ~exchanged, "it sees the other polarisation")
        for antenna in np.flatnonzero(turned[hand] & ~result.flag.all(axis=0)):
            name = problem.name_inputs(np.array([antenna]))
            notes.append(
                f"{name}: the dipole is turned by about {5 * round(turn_deg[hand, antenna] / 5)}°."
            )
        diagnosed.append(replace(result, notes=(*result.notes, *notes)))
    return diagnosed


def _flagged(result: SlotResult, antennas: Array, reason: str) -> SlotResult:
    """The reference antenna keeps its place in the phases, even if it is flagged here."""
    if not antennas.any():
        return result
    blanked = {
        name: np.where(antennas, np.nan, getattr(result, name))
        for name in (
            "gain",
            "gain_sigma",
            "noise_power",
            "noise_power_sigma",
            "delay_s",
            "delay_sigma_s",
        )
    }
    faults = tuple(
        reason if hit else old for hit, old in zip(antennas, result.antenna_faults, strict=True)
    )
    return replace(result, **blanked, flag=result.flag | antennas, antenna_faults=faults)  # type: ignore[arg-type]


def share_swaps(results: list[SlotResult]) -> list[SlotResult]:
    """Where whole antennas are swapped, a faint sky may show some of them in one hand only."""
    swapped = np.array([[x.startswith(SWAPPED) for x in one.antenna_faults] for one in results])
    if not swapped.all(axis=0).any():
        return results
    reason = "the cable of its other polarisation is swapped"
    either = np.asarray(swapped.any(axis=0))
    return [_flagged(x, either & ~x.flag.all(axis=0), reason) for x in results]


def diagnose_polarity(results: list[SlotResult], problems: list[Problem]) -> list[SlotResult]:
    """A reversed input has a right gain, half a turn from what its station's others have.

    That shows only where the inputs are otherwise in phase, or an antenna's X is with its Y.
    """
    phases, sure = zip(
        *(_phase_without_delay(result, problems[0]) for result in results), strict=True
    )
    reversed_ = np.array([_half_turned(phase) for phase in phases])
    either = np.zeros(reversed_.shape[1], bool)
    if len(results) == 2:
        either = _half_turned(phases[0] * phases[1].conj()) & ~reversed_.any(axis=0)
    diagnosed = []
    for result, problem, own, certain in zip(results, problems, reversed_, sure, strict=True):
        finding = (
            "the polarity is reversed"
            if certain
            else "half a turn from the others; the polarity may be reversed"
        )
        notes = [f"{problem.name_inputs(np.flatnonzero(own))}: {finding}."] if own.any() else []
        notes += [
            f"Antenna {problem.antenna_names[antenna]}: X is half a turn from Y; the polarity of "
            "one may be reversed."
            for antenna in np.flatnonzero(either)
        ]
        diagnosed.append(replace(result, notes=(*result.notes, *notes)))
    return diagnosed


def _phase_without_delay(result: SlotResult, problem: Problem) -> tuple[Array, bool]:
    """(antenna,) phasors, zero where flagged; and whether delays could be taken out of them."""
    rows = np.flatnonzero(~result.flag.all(axis=1) & ~result.interpolated)
    gain, frequency_hz = np.nan_to_num(result.gain[rows]), problem.frequency_hz[rows]
    wide = bool(
        np.isfinite(result.delay_s).any() and frequency_hz[-1] > _WIDE_BAND * frequency_hz[0]
    )
    if wide:
        gain = gain * phasors(2 * np.pi * np.outer(frequency_hz, np.nan_to_num(result.delay_s)))
    # Without delays, only inputs that keep their phase over the band can be judged.
    mean = ratio(ratio(gain, np.abs(gain)).sum(axis=0), np.count_nonzero(gain, axis=0))
    return ratio(mean, np.abs(mean)) * (np.abs(mean) > np.cos(_HALF_TURN_RAD)), wide


def _half_turned(phase: Array) -> Array:
    known = phase != 0
    if not nearly_in_phase(phase_agreement(phase[None]), max(int(known.sum()), 1)):
        return np.zeros(len(phase), bool)
    apart = np.angle(phase * phase.sum().conj())
    unusual = (beyond_chance(apart, known) > 0) | (beyond_chance(-apart, known) > 0)
    return np.asarray(known & unusual & (np.abs(apart) > np.pi - _HALF_TURN_RAD))
