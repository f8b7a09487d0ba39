"""Ways in which a simulated station and its sky can differ from what the solver assumes.

Inputs are numbered like LOFAR's RCUs at every station: twice the antenna, plus one for Y.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple, TypeAlias

import numpy as np

from paracal_common.arrays import Array

InputFactor: TypeAlias = Callable[[float, float, Array], Array]
"""Takes a Unix time, a frequency in Hz and the inputs' numbers, and gives a factor for each."""

IONOSPHERE_HZ = 50e6


class Span(NamedTuple):
    """A stretch of time and frequency, which includes its lower ends."""

    start_unix_s: float = -inf
    end_unix_s: float = inf
    low_hz: float = 0.0
    high_hz: float = inf

    def holds(self, time_unix_s: float, frequency_hz: float) -> bool:
        during = self.start_unix_s <= time_unix_s < self.end_unix_s
        return during and self.low_hz <= frequency_hz < self.high_hz


ALWAYS = Span()


def change(
    inputs: Iterable[int], span: Span = ALWAYS, *, factor: complex = 1.0, delay_s: float = 0.0
) -> InputFactor:
    """A slip is a `delay_s`, a half turn is a `factor` of -1, and a failure is one of 0."""
    chosen = list(inputs)

    def factors(time_unix_s: float, frequency_hz: float, numbers: Array) -> Array:
        changed = np.isin(numbers, chosen) & span.holds(time_unix_s, frequency_hz)
        return np.where(changed, factor * np.exp(-2j * np.pi * frequency_hz * delay_s), 1)

    return factors


@dataclass(frozen=True)
class Burst:
    """A bursting Sun, or a polarised transmitter on the horizon."""

    strength: float
    """Its median power, over that of the sky and the receiver. Cas A is about 0.01 at an LBA."""
    span: Span = ALWAYS
    azimuth_deg: float | None = None
    """A transmitter's, clockwise from north. None for the Sun, which must be up to be seen."""
    scatter_db: float = 4.0
    """The power is drawn anew for each subband and time, with this standard deviation."""


@dataclass(frozen=True)
class Troubles:
    """By default, only the sky and the beam differ from the built-in ones."""

    sky_error: float = 0.1
    """The RMS relative error of the map's brightness and of the catalogue's fluxes. Spectral
    indices are wrong by half as much."""
    beam_error: float = 0.1
    """The RMS relative error of the power pattern that all elements share."""
    pattern_scatter: float = 0.0
    """The RMS by which each element's own voltage pattern differs, through mutual coupling."""
    ionosphere_deg: float = 0.0
    """The RMS shift of the whole sky along each axis at `IONOSPHERE_HZ`. Each bright source moves
    by half as much again. Shifts go as the wavelength squared, and wander within the hour."""
    bursts: tuple[Burst, ...] = ()
    interfered_share: float = 0.0
    """The share of the subbands that hold a strong transmitter, each in another direction."""
    gain_factors: tuple[InputFactor, ...] = ()
    """They multiply the gains, and so the truth, but not the receivers' noise."""
    coherences: tuple[InputFactor, ...] = ()
    """Their sizes, from 0 to 1, multiply an input's correlations, but not its power."""
    dead_inputs: tuple[int, ...] = ()
    """These record zeros."""
    swapped_inputs: tuple[tuple[int, int], ...] = ()
    """Pairs whose cables are exchanged ahead of the receivers."""
    turned_deg: Mapping[int, float] = field(default_factory=dict)
    """By input, how far its dipole is turned clockwise. 180 reverses it."""
    misplaced_m: Mapping[int, tuple[float, float, float]] = field(default_factory=dict)
    """By antenna, how far east, north and up it stands from its listed place."""
    clock_error_s: float = 0.0
    """The files' time stamps are this much later than the truth."""


NO_TROUBLES = Troubles()
