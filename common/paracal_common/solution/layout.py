"""The axes and types of a solution's arrays: one table for assembling, writing and checking.

To add an array that every solve gives, add a column with `optional=True` here, and a field of its
name to `SlotResult` and to `Solution` or `Slots` (for a source, to `FittedSources` and `Sources`).
To add one with other axes, or one that only some runs have, add it to `EXTRA_ARRAYS`.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from paracal_common.arrays import Array


class Column(NamedTuple):
    """An array whose first axes are time and polarisation."""

    dtype: type
    """`object` holds text."""
    blank: Any
    """Its value in a slot that has no solution."""
    axes: tuple[str, ...] = ()
    """Those after time and polarisation."""
    optional: bool = False
    """Older files lack it, and are read as if it were blank."""

    def shape(self, sizes: Mapping[str, int], per_slot: bool = False) -> tuple[int, ...]:
        axes = self.axes if per_slot else ("time", "pol", *self.axes)
        return tuple(sizes[axis] for axis in axes)

    def blanks(self, sizes: Mapping[str, int], per_slot: bool = False) -> Array:
        return np.full(self.shape(sizes, per_slot), self.blank, self.dtype)


class Extra(NamedTuple):
    """An array that a solution may lack."""

    dtype: type
    axes: tuple[str, ...]
    """All of them. Those in `LISTS` are as long as the file makes them."""
    blank: Any = np.nan

    def shape(self, sizes: Mapping[str, int]) -> tuple[int, ...]:
        return tuple(sizes.get(axis, 0) if axis in LISTS else sizes[axis] for axis in self.axes)

    def blanks(self, sizes: Mapping[str, int]) -> Array:
        return np.full(self.shape(sizes), self.blank, self.dtype)


_BAND = ("subband", "antenna")

LISTS = {
    "change": "combined/changes/kind",
    "reason": "combined/reasons",
    "note": "combined/notes",
}
"""Axes of free length, and the dataset that sets each."""

SLOT_ARRAYS = {
    "gain": Column(complex, complex(np.nan, np.nan), _BAND),
    "flag": Column(bool, True, _BAND),
    "gain_sigma": Column(float, np.nan, _BAND),
    "noise_power": Column(float, np.nan, _BAND),
    "noise_power_sigma": Column(float, np.nan, _BAND),
    "interpolated": Column(bool, False, ("subband",)),
    "delay_s": Column(float, np.nan, ("antenna",)),
    "delay_sigma_s": Column(float, np.nan, ("antenna",)),
    "antenna_faults": Column(object, "", ("antenna",)),
    "subband_faults": Column(object, "", ("subband",)),
}

SLOT_FIGURES = {
    "verdict": Column(object, "poor"),
    "converged": Column(bool, False),
    "rounds": Column(int, 0),
    "gain_model": Column(object, ""),
    "terms": Column(int, 0),
    "reference_antenna": Column(int, -1),
    "reference_source": Column(object, ""),
    "invalid_entries": Column(int, 0),
    "explained_power": Column(float, np.nan),
    "error_inflation": Column(float, np.nan),
}

SOURCE_ARRAYS = {
    "direction_lm": Column(float, np.nan, ("source", "lm")),
    "shift_lm": Column(float, np.nan, ("source", "lm")),
    "shift_sigma": Column(float, np.nan, ("source", "lm")),
    "directional_gain": Column(float, np.nan, ("source",)),
    "directional_gain_sigma": Column(float, np.nan, ("source",)),
    "spectral_slope": Column(float, np.nan, ("source",)),
    "significance": Column(float, np.nan, ("source",)),
}

IMAGE_PLANES = ("before", "after", "model", "residual")
"""A slot's images may lack the last two."""

ORIGIN_ARRAYS = {
    "antenna_numbers": int,
    "antenna_earth_m": float,
    "antenna_index": int,
    "frequency_hz": float,
    "channel_width_hz": float,
    "time_unix_s": float,
}

EXTRA_ARRAYS = {
    "xy_phase_rad": Extra(float, ("time", "subband")),
    "xy_phase_sigma_rad": Extra(float, ("time", "subband")),
    "combined/gain": Extra(complex, ("pol", *_BAND)),
    "combined/flag": Extra(bool, ("pol", *_BAND), True),
    "combined/gain_sigma": Extra(float, ("pol", *_BAND)),
    "combined/interpolated": Extra(bool, ("pol", "subband"), False),
    "combined/delay_s": Extra(float, ("pol", "antenna")),
    "combined/antenna_faults": Extra(object, ("pol", "antenna"), ""),
    "combined/reference_antenna": Extra(int, ("pol",), -1),
    "combined/used": Extra(bool, ("time", "pol"), False),
    "combined/stretches": Extra(int, ("pol",), 0),
    "combined/offset_enu_m": Extra(float, ("antenna", "enu")),
    "combined/offset_sigma_m": Extra(float, ("antenna", "enu")),
    "combined/xy_phase_rad": Extra(float, ("subband",)),
    "combined/xy_phase_sigma_rad": Extra(float, ("subband",)),
    "combined/changes/polarisation": Extra(int, ("change",), -1),
    "combined/changes/antenna": Extra(int, ("change",), -1),
    "combined/changes/kind": Extra(object, ("change",), ""),
    "combined/changes/slot_before": Extra(int, ("change",), -1),
    "combined/changes/slot_after": Extra(int, ("change",), -1),
    "combined/changes/delay_s": Extra(float, ("change",)),
    "combined/changes/phase_rad": Extra(float, ("change",)),
    "combined/changes/amplitude": Extra(float, ("change",)),
    "combined/reasons": Extra(object, ("reason",), ""),
    "combined/notes": Extra(object, ("note",), ""),
}
"""By path in the file, which is also the key in `Solution.extras`."""
