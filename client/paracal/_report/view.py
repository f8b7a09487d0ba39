"""One slot's gains in the form that a person reads them, and the way numbers are written."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from paracal._solutions import usable_gains
from paracal_common.arrays import Array
from paracal_common.medians import median
from paracal_common.solution.combined import Combined
from paracal_common.solution.precision import typical_phase_error_deg
from paracal_common.solution.whole import Solution, Sources

ABSENT = "–"
SEEN_SIGMA = 3
"""A source whose gain is under this many of its errors is not called seen."""


@dataclass(frozen=True)
class SlotView:
    """Arrays are (subband, antenna) unless they say otherwise, and NaN where flagged."""

    solution: Solution
    at: tuple[int, int]
    """Time slot and polarisation."""

    @cached_property
    def gain(self) -> Array:
        return usable_gains(self.solution.gain[self.at], self.solution.flag[self.at])

    @cached_property
    def solved(self) -> Array:
        """The indices of the subbands that have any gain."""
        return np.flatnonzero(~np.isnan(self.gain).all(axis=1))

    @cached_property
    def flagged(self) -> Array:
        """(antenna,) bool: has no gain in any subband."""
        return np.asarray(np.isnan(self.gain).all(axis=0))

    @cached_property
    def bandpass(self) -> Array:
        """(subband, 1): the median amplitude."""
        return median(abs(self.gain), axis=1)

    @cached_property
    def amplitude(self) -> Array:
        """With the bandpass divided out."""
        return np.asarray(abs(self.gain) / self.bandpass)

    @cached_property
    def delay_ns(self) -> Array:
        """(antenna,)."""
        return np.where(self.flagged, np.nan, 1e9 * self.solution.delay_s[self.at])

    @cached_property
    def has_delays(self) -> bool:
        return bool(np.isfinite(self.delay_ns).any())

    @cached_property
    def phase_deg(self) -> Array:
        """With any delay taken out."""
        turns = self.solution.frequency_hz[:, None] * np.nan_to_num(self.delay_ns) / 1e9
        return np.asarray(np.angle(self.gain * np.exp(2j * np.pi * turns), deg=True))

    @cached_property
    def error(self) -> Array:
        """RMS of the complex error, over the amplitude."""
        error = self.solution.gain_sigma[self.at] / abs(self.gain)
        return np.where(np.isfinite(error), error, np.nan)

    @cached_property
    def antenna_error(self) -> Array:
        """(antenna,): the median `error` over the band."""
        return np.asarray(median(self.error, axis=0)[0])

    @property
    def typical_error(self) -> float:
        return float(median(self.antenna_error, axis=0)[0])

    @cached_property
    def phase_error_deg(self) -> float:
        return typical_phase_error_deg(self.gain, self.solution.gain_sigma[self.at])

    # A complex error falls half on the amplitude and half on the phase.
    @cached_property
    def amplitude_sigma(self) -> Array:
        return np.asarray(self.amplitude * self.error / np.sqrt(2))

    @cached_property
    def phase_sigma_deg(self) -> Array:
        return np.asarray(np.degrees(self.error / np.sqrt(2)))

    @cached_property
    def fitted(self) -> Array:
        """The solved subbands that had data of their own, or else all that are solved."""
        fitted = self.solved[~self.solution.interpolated[self.at][self.solved]]
        return fitted if len(fitted) else self.solved

    @property
    def middle(self) -> int:
        return int(self.fitted[len(self.fitted) // 2])


def combined_views(solution: Solution, combined: Combined) -> list[SlotView]:
    """Return the combined gains of each polarisation as a slot. They have no sources or noise."""
    no_noise = np.broadcast_to(np.nan, combined.gain[None].shape)
    as_slot = replace(
        solution,
        gain=combined.gain[None],
        flag=combined.flag[None],
        gain_sigma=combined.gain_sigma[None],
        noise_power=no_noise,
        noise_power_sigma=no_noise,
        interpolated=combined.interpolated[None],
        delay_s=combined.delay_s[None],
        delay_sigma_s=np.full(combined.delay_s[None].shape, np.nan),
        antenna_faults=combined.antenna_faults[None],
        subband_faults=np.full(combined.interpolated[None].shape, "", object),
        slots=replace(solution.slots, reference_antenna=combined.reference_antenna[None]),
    )
    return [SlotView(as_slot, (0, pol)) for pol in range(len(combined.gain))]


def seen_at(sources: Sources, at: Any) -> Array:
    """Return each source's gain over its stated error. The reference's is fixed, and infinite."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(sources.directional_gain[at] / sources.directional_gain_sigma[at])


def is_map(sources: Sources, at: Any) -> Array:
    """Return which source is the Galaxy's map, which has no direction."""
    named = np.array([name == "Galaxy" for name in sources.name], bool)
    return np.asarray(named & (sources.direction_lm[at] == 0).all(axis=-1))


def degrees(value: float) -> str:
    if not math.isfinite(value):
        return ABSENT
    return f"{value:.0f}°" if value >= 9.95 else f"{value:.2g}°"


def measured(value: float, sigma: float) -> str:
    """Write `value ± sigma`, to two figures of the error."""
    if not math.isfinite(value):
        return ABSENT
    if not (math.isfinite(sigma) and sigma > 0):
        return f"{value:z.4g}"
    place = math.floor(math.log10(sigma)) - 1
    size = math.floor(math.log10(max(abs(value), sigma)))
    if -4 <= size <= 4:
        digits = max(0, -place)
        return f"{value:z.{digits}f} ± {sigma:.{digits}f}"
    digits = size - place
    return f"({value / 10.0**size:z.{digits}f} ± {sigma / 10.0**size:.{digits}f})e{size}"


def percent(share: float) -> str:
    if not math.isfinite(share):
        return ABSENT
    return f"{100 * share:z.0f}%" if abs(share) >= 0.0995 else f"{100 * share:z.2g}%"


def megahertz(frequency_hz: Array) -> str:
    """Write the span of rising frequencies."""
    ends = dict.fromkeys(
        f"{end / 1e6:.2f}".rstrip("0").rstrip(".") for end in frequency_hz[[0, -1]]
    )
    return f"{'–'.join(ends)} MHz"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * int(count != 1)}"
