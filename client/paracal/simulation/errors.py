"""How far a solution is from the truth."""

from dataclasses import dataclass, fields
from typing import Protocol

import numpy as np

from paracal.simulation.truth import Truth
from paracal_common.arrays import Array
from paracal_common.errors import InputError


@dataclass(frozen=True)
class Errors:
    """Sizes of errors: actual ones, stated ones, or their bound. Leading axes may be added."""

    gain: Array
    """(subband, antenna): of the complex gain, apart from each subband's common phase."""
    shift: Array
    """(calibrator - 1, 2): at the reference frequency; the reference calibrator has none."""
    directional_gain: Array
    """(calibrator - 1,)."""
    noise_power: Array
    """(subband, antenna), relative to the true power."""

    def rms(self) -> dict[str, float]:
        """The root mean square of each kind; NaN if any value is missing or there is none."""
        return {field.name: rms(getattr(self, field.name)) for field in fields(self)}


class _Sources(Protocol):
    @property
    def shift_lm(self) -> Array: ...
    @property
    def directional_gain(self) -> Array: ...


class Estimate(Protocol):
    """A `Solution`, with time and pol axes, or one slot's result, without them."""

    @property
    def gain(self) -> Array: ...
    @property
    def noise_power(self) -> Array: ...
    @property
    def sources(self) -> _Sources: ...


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2))) if np.size(values) else float("nan")


def align_phase(gain: Array, target: Array) -> Array:
    """Turn each subband of (..., antenna) gains by the one phase that brings it nearest."""
    overlap = np.nansum(gain.conj() * target, axis=-1, keepdims=True)
    return np.asarray(gain * np.exp(1j * np.angle(overlap)))


def measure_errors(solution: Estimate, truth: Truth) -> Errors:
    """Actual errors, with leading (time, pol) axes; NaN where the solution is flagged."""
    others = slice(1, truth.n_calibrators)
    sources = solution.sources
    shape = solution.gain.shape[-3:]
    too_few_sources = sources.directional_gain.shape[-1] < truth.n_calibrators
    if shape != truth.gain.shape[-len(shape) :] or too_few_sources:
        raise InputError(
            "The solution has other antennas, subbands or calibrators than the simulation. "
            "Give the observation that it was solved from."
        )
    return Errors(
        gain=np.abs(align_phase(solution.gain, truth.gain) - truth.gain),
        shift=np.abs(sources.shift_lm[..., others, :] - truth.shift_lm[others]),
        directional_gain=np.abs(
            sources.directional_gain[..., others] - truth.directional_gain[others]
        ),
        noise_power=np.abs(solution.noise_power / truth.noise_power - 1),
    )
