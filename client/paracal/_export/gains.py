"""The gains that an export holds: one set for a table, or a series over time."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from paracal._export.combine import combine_slots
from paracal._export.trust import ExportWarning
from paracal._solutions import slot_times, usable_gains
from paracal_common.arrays import Array
from paracal_common.solution.whole import Solution


class GainSet(NamedTuple):
    gain: Array
    """(pol, subband, antenna); NaN where there is none."""
    delay_s: Array
    """(pol, antenna); NaN where unknown."""
    remarks: tuple[str, ...] = ()
    """What merging the slots found, such as an input that changed."""


def one_set(solution: Solution, used: Array) -> GainSet:
    """Return the combined gains, or else a merger of the (time, pol) slots that are `used`."""
    if combined := solution.combined:
        return GainSet(usable_gains(combined.gain, combined.flag), combined.delay_s)
    with warnings.catch_warnings(record=True, action="always", category=ExportWarning) as caught:
        merged = [combine_slots(solution, pol, np.flatnonzero(at)) for pol, at in enumerate(used.T)]
    gain, delay_s = map(np.stack, zip(*merged, strict=True))
    return GainSet(gain, delay_s, tuple(str(warning.message) for warning in caught or ()))


@dataclass(frozen=True)
class Series:
    """Gains against time, on the channels of the file that was read."""

    time_unix_s: Array
    """(time,): the middle of each slot, in the solution's order; NaN where unknown."""
    frequency_hz: Array
    """(channel,), in the file's order."""
    trusted: Array
    """(time, pol) bool."""
    _gain: Array
    _flag: Array
    _delay_s: Array
    _y_turn_rad: Array | None
    _subband_hz: Array

    def take(self, times: Array) -> Array:
        """Return (time, pol, channel, antenna) gains, NaN where flagged.

        Each channel takes the nearest subband's gain, or its flag, and follows the antenna's delay
        from there.
        """
        gain = usable_gains(self._gain[times], self._flag[times])
        if self._y_turn_rad is not None:
            gain[:, 1] *= np.exp(1j * self._y_turn_rad[times, :, None])
        if np.array_equal(self.frequency_hz, self._subband_hz):
            return gain
        rows = nearest(self._subband_hz, self.frequency_hz)
        offset_hz = (self.frequency_hz - self._subband_hz[rows])[:, None]
        turns = offset_hz * np.nan_to_num(self._delay_s[times, :, None])
        return np.asarray(gain[:, :, rows] * np.exp(-2j * np.pi * turns))


def series_of(solution: Solution, used: Array, y_turn_rad: Array | None) -> Series:
    """Combined gains make a series of one. `y_turn_rad` is (time of the series, subband)."""
    origin, time = solution.station.origin, slot_times(solution)
    arrays = solution.gain, solution.flag, solution.delay_s
    if combined := solution.combined:
        arrays = combined.gain[None], combined.flag[None], combined.delay_s[None]
        time = np.array([(np.fmin.reduce(time) + np.fmax.reduce(time)) / 2])
        used = np.ones((1, len(combined.gain)), bool)
    channels = origin.frequency_hz if origin else solution.frequency_hz
    return Series(time, channels, used, *arrays, y_turn_rad, solution.frequency_hz)


def nearest(rising: Array, values: Array) -> Array:
    """Return, for each of `values`, the index of the nearest of `rising`."""
    return np.searchsorted((rising[1:] + rising[:-1]) / 2, values)


def on_listed_antennas(solution: Solution, gain: Array) -> Array:
    """Spread the last axis over the file's whole antenna table, with NaN for those without data."""
    if (origin := solution.station.origin) is None:
        return gain
    listed = np.full((*gain.shape[:-1], len(origin.antenna_names)), np.nan, complex)
    listed[..., origin.antenna_index] = gain
    return listed
