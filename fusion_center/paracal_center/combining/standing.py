"""What a slot's own verdict means for the combination."""

from enum import IntEnum

from paracal_center.verdict.findings import RIVALS
from paracal_common.solution.precision import typical_phase_error_deg
from paracal_common.solution.slot_result import SlotResult

# How the reasons of a slot's verdict begin.
_IMPRECISE = "A typical phase is uncertain"
_NO_SIGNAL = "No calibrator stands out"
# Up to this error a slot's own gains are nearly unbiased, and can be averaged as they are.
_MOST_ERROR_DEG = 15.0


class Standing(IntEnum):
    EMPTY = 0
    """It has no gains, or was never solved."""
    SOUND = 1
    FAINT = 2
    """Poor for its noise. It is measured again from the other slots' gains."""
    DOUBTFUL = 3
    """Poor for another reason. It is measured again too, and counts if it then agrees."""
    MISTAKEN = 4
    """Another clock, frequency, sign or sky fits it better, so it would bias any mean."""


def rival(result: SlotResult) -> str:
    """The reason that names a rival; empty if there is none."""
    return next((reason for reason in result.reasons if reason.startswith(RIVALS)), "")


def standing(result: SlotResult) -> Standing:
    reasons = result.reasons
    if result.flag.all():
        return Standing.EMPTY
    if result.verdict == "good":
        return Standing.SOUND
    precise = typical_phase_error_deg(result.gain, result.gain_sigma) < _MOST_ERROR_DEG
    # In noise a rival often fits better by chance, so it counts only against a precise slot.
    if not precise or any(reason.startswith(_NO_SIGNAL) for reason in reasons):
        return Standing.FAINT
    if rival(result):
        return Standing.MISTAKEN
    # A limit that the user set on the phase error is for the combined gains to meet.
    limited = all(reason.startswith(_IMPRECISE) for reason in reasons)
    return Standing.SOUND if limited else Standing.DOUBTFUL
