"""One reference antenna for all of a run's slots, so that phases can be compared over time."""

from dataclasses import replace

import numpy as np

from paracal_common.arrays import Array
from paracal_common.solution.slot_result import SlotResult

# How much less precise than a typical antenna the reference may become before it is given up.
_MOST_ERROR_RATIO = 3.0


class PhaseReference:
    """Keeps each polarisation to its first good slot's reference, wherever that is still sound."""

    def __init__(self) -> None:
        self._antenna: dict[int, int] = {}
        self._turn_rad: dict[int, Array | float] = {}

    def applied_to(self, result: SlotResult, polarisation: int) -> SlotResult:
        """Takes a time slot's X before its Y, since the X-Y phase changes with both references."""
        moved = self._moved(result, polarisation)
        turn = np.angle(result.gain[:, moved.reference_antenna]) if moved is not result else 0.0
        self._turn_rad[polarisation] = turn
        if moved.xy_phase_rad is None:
            return moved
        xy_phase_rad = moved.xy_phase_rad + turn - self._turn_rad.get(0, 0.0)
        return replace(moved, xy_phase_rad=np.angle(np.exp(1j * xy_phase_rad)))

    def _moved(self, result: SlotResult, polarisation: int) -> SlotResult:
        if result.verdict == "good":
            self._antenna.setdefault(polarisation, result.reference_antenna)
        antenna = self._antenna.get(polarisation, result.reference_antenna)
        if antenna == result.reference_antenna or not _is_sound(result, antenna):
            return result
        gain = result.gain * np.exp(-1j * np.angle(result.gain[:, [antenna]]))
        gain[:, antenna] = np.abs(gain[:, antenna])
        return replace(
            result,
            gain=gain,
            delay_s=result.delay_s - result.delay_s[antenna],
            delay_sigma_s=_delay_sigma(result, antenna),
            reference_antenna=antenna,
        )


def _is_sound(result: SlotResult, antenna: int) -> bool:
    solved = ~result.flag.all(axis=1)
    if not solved.any() or result.flag[solved, antenna].any():
        return False
    error = result.gain_sigma[solved] / np.maximum(np.abs(result.gain[solved]), 1e-300)
    return bool(np.all(error[:, antenna] < _MOST_ERROR_RATIO * np.nanmedian(error, axis=1)))


def _delay_sigma(result: SlotResult, antenna: int) -> Array:
    """Each variance is the antenna's own plus the reference's, which is taken as typical."""
    variance = result.delay_sigma_s**2
    if np.isnan(variance).all():
        return result.delay_sigma_s
    typical = np.nanmedian(variance) / 2
    own = np.maximum(variance - typical, typical / 4)
    own[result.reference_antenna] = typical
    sigma: Array = np.sqrt(own + own[antenna]) * (np.arange(len(own)) != antenna)
    return sigma
