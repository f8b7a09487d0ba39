"""One set of gains from all time slots, and what changed or was found along the way."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

import numpy as np

from paracal_common.arrays import Array
from paracal_common.solution.layout import EXTRA_ARRAYS


class Change(NamedTuple):
    """One input's step from one state to another, between two time slots."""

    polarisation: int
    antenna: int
    kind: str
    """`slip` (whole samples), `half turn`, `step` (any other), `failure` or `recovery`."""
    slot_before: int
    """The last slot that shows the old state."""
    slot_after: int
    """The first that shows the new one."""
    delay_s: float = np.nan
    """New less old, with the sign of `Solution.delay_s`; NaN if the band cannot tell."""
    phase_rad: float = np.nan
    """New less old, in the middle of the band."""
    amplitude: float = np.nan
    """New over old."""


@dataclass(frozen=True, eq=False, repr=False)
class Combined:
    """Arrays are (pol, subband, antenna) unless they say otherwise, and NaN where unknown."""

    gain: Array
    """Each input's latest state. The reference antenna's phase is zero."""
    flag: Array
    gain_sigma: Array
    interpolated: Array
    """(pol, subband) bool: measured in no slot, and covered by the smooth model."""
    delay_s: Array
    """(pol, antenna), against the reference antenna."""
    antenna_faults: Array
    """(pol, antenna) text: why it is flagged; empty if it is not."""
    reference_antenna: Array
    """(pol,): -1 if nothing was solved."""
    used: Array
    """(time, pol) bool: the slot contributed."""
    stretches: Array
    """(pol,): the independent stretches of time whose disagreement gave the errors."""
    offset_enu_m: Array
    """(antenna, 3): where it stands less where it is listed. NaN unless it is out of place."""
    offset_sigma_m: Array
    xy_phase_rad: Array
    """(subband,): goes with these gains as `xy_phase_rad` goes with a slot's."""
    xy_phase_sigma_rad: Array
    changes: tuple[Change, ...]
    reasons: tuple[str, ...]
    """Why these gains should not be trusted; empty if they are good."""
    notes: tuple[str, ...]
    """The changes, the flagged inputs and the offsets in words, and what else to know."""

    def as_extras(self) -> dict[str, Array]:
        values: dict[str, Any] = {field.name: getattr(self, field.name) for field in fields(self)}
        changes = values.pop("changes")
        for name in Change._fields:
            values[f"changes/{name}"] = [getattr(change, name) for change in changes]
        return {
            f"combined/{name}": np.asarray(value, EXTRA_ARRAYS[f"combined/{name}"].dtype)
            for name, value in values.items()
        }

    @classmethod
    def from_extras(cls, extras: Mapping[str, Array], sizes: Mapping[str, int]) -> Self:
        """What `extras` lack is blank."""
        values: dict[str, Any] = {
            name.removeprefix("combined/"): extras[name] if name in extras else extra.blanks(sizes)
            for name, extra in EXTRA_ARRAYS.items()
            if name.startswith("combined/")
        }
        columns = [values.pop(f"changes/{name}").tolist() for name in Change._fields]
        values["changes"] = tuple(Change(*row) for row in zip(*columns, strict=True))
        values |= {name: tuple(values[name]) for name in ("reasons", "notes")}
        return cls(**values)
