"""What combining is given: each slot's gains, and what all slots have in common."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from paracal_common.arrays import Array
from paracal_common.model.signal_model import squared_modulus

_SIDEREAL_DAY_S = 86_164.09
STRETCH_S = 2 * 3600.0
"""What the sky model and the element patterns get wrong stays alike for about this long."""
# A stretch may be this much shorter or longer, so as not to part slots that lie close together.
_STRETCH_RANGE = (0.75, 1.25)
# Independent slots are dealt into this many stretches, which bounds the memory.
_MOST_STRETCHES = 12
# Travelling disturbances tilt the phases one way for about this long on either side of a slot.
_IONOSPHERE_S = 600.0
# No error is taken as below this share of the gain, which keeps weights finite in single precision.
_LEAST_RELATIVE_ERROR = 1e-7


@dataclass(frozen=True)
class Snapshot:
    """One slot's gains in one polarisation. Arrays are (subband, antenna), NaN where unknown."""

    gain: Array
    variance: Array
    measured: Array
    """(subband,) bool: false where a smooth model supplied the gains, or there are none."""
    smooth: bool
    """Whether one model spans the subbands, so that they share their errors."""
    delay_s: Array | float = np.nan
    """(antenna,)."""
    faults: tuple[str, ...] = ()
    """(antenna,): why it is flagged, if that is known."""
    start: Array | None = None
    """For a slot too weak to solve alone: the gains from which these are one linear step."""

    @classmethod
    def of(
        cls, gain: Array, sigma: Array, interpolated: Array, recorded: Array, *, smooth: bool
    ) -> "Snapshot":
        """A slot's model may bridge subbands that it left out, but not those of other slots."""
        gain, variance = usable(np.where((interpolated & ~recorded)[:, None], np.nan, gain), sigma)
        return cls(gain, variance, ~interpolated & np.isfinite(gain).any(axis=1), smooth)

    @property
    def guide(self) -> Array:
        """Gains with this slot's common phases and scales that are precise enough to show them."""
        return self.gain if self.start is None else self.start


def recorded_rows(time_unix_s: Array) -> Array:
    """Which subbands a slot has, from their (subband,) times; all, if it has no times."""
    return np.asarray(np.isfinite(time_unix_s) | np.isnan(time_unix_s).all())


def usable(gain: Array, sigma: Array) -> tuple[Array, Array]:
    """Gains that can be divided by, and their variances. An unknown error is the whole gain."""
    gain = np.where(np.isfinite(gain) & (gain != 0), gain, np.nan).astype(complex)
    power = squared_modulus(gain)
    known = np.maximum(sigma.astype(float) ** 2, _LEAST_RELATIVE_ERROR**2 * power)
    return gain, np.where(np.isfinite(sigma), known, power)


@dataclass(frozen=True)
class Series:
    """The slots of one polarisation. They are read one at a time, and several times over."""

    read: Callable[[int], Snapshot]
    slots: Array
    """(slot,): the numbers to read, in order of time."""
    time_unix_s: Array
    """(slot,): the middle of each; NaN where unknown."""
    frequency_hz: Array
    antenna_enu_m: Array
    sample_s: float | None = None
    """The time between the digitisers' samples, if it is known."""
    exact_sky: bool = False
    """The sky is listed, so each slot's errors are its own noise."""
    toward: Callable[[int], Array] | None = None
    """Gives the (3,) mean direction of the sky that a slot was fitted to, if that sky turns."""
    subband_time_unix_s: Array | None = None
    """(slot number, subband): each integration's own time, if a slot's subbands differ in it."""

    def part(self, which: slice) -> "Series":
        return replace(self, slots=self.slots[which], time_unix_s=self.time_unix_s[which])

    @cached_property
    def independent(self) -> bool:
        return self.exact_sky or not np.isfinite(self.time_unix_s).all()

    @cached_property
    def turn_s(self) -> Array:
        """(slot,): sidereal time from the first part of the sky's turn that any slot sees.

        The sky comes round again each day, and the model's errors with it.
        """
        turn = (self.time_unix_s - self.time_unix_s[0]) % _SIDEREAL_DAY_S
        ordered = np.sort(turn)
        gaps = np.diff(ordered, prepend=ordered[-1] - _SIDEREAL_DAY_S)
        return np.asarray((turn - ordered[gaps.argmax()]) % _SIDEREAL_DAY_S)

    @cached_property
    def neighbours(self) -> Array:
        """(slot,): how many slots, with itself, see the same ionosphere."""
        if self.independent:
            return np.ones(len(self.slots))
        ordered, time = np.sort(self.time_unix_s), self.time_unix_s
        return np.asarray(
            np.searchsorted(ordered, time + _IONOSPHERE_S)
            - np.searchsorted(ordered, time - _IONOSPHERE_S)
        )

    @cached_property
    def stretch(self) -> Array:
        """(slot,): labels from 0. Slots that share one may share their errors."""
        count = len(self.slots)
        if self.independent or not count:
            return np.arange(count) * min(count, _MOST_STRETCHES) // max(count, 1)
        return np.searchsorted(_stretch_starts(np.sort(self.turn_s)), self.turn_s, side="right")


def _stretch_starts(turn_s: Array) -> list[float]:
    """Where each stretch but the first begins: at the widest gap near the end of the one before."""
    starts: list[float] = []
    start = 0.0
    while True:
        first, last = np.searchsorted(turn_s, start + STRETCH_S * np.array(_STRETCH_RANGE))
        cuts = np.arange(first, min(last + 1, len(turn_s)))
        # What is left must reach well beyond the stretch before, or it belongs to that.
        cuts = cuts[turn_s[-1] - turn_s[cuts - 1] > STRETCH_S / 2]
        if not len(cuts):
            return starts
        gap = (turn_s[cuts] - turn_s[cuts - 1]) / (
            STRETCH_S + abs(turn_s[cuts] - start - STRETCH_S)
        )
        start = float(turn_s[cuts[gap.argmax()]])
        starts.append(start)
