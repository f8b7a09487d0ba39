"""A solution, CalTable or H5parm in the one form in which they are compared."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from paracal._export.gains import one_set
from paracal._export.trust import distrusted, trusted_slots
from paracal._solutions import hands, usable_gains
from paracal_common.arrays import Array
from paracal_common.medians import median
from paracal_common.solution.whole import Solution


class Input(NamedTuple):
    """One antenna's signal in one polarisation."""

    antenna: str | None
    polarisation: str
    rcu: int | None
    fault: str = ""

    @property
    def label(self) -> str:
        if self.antenna is None:
            return f"RCU {self.rcu}"
        name = f"{self.antenna} {self.polarisation}"
        return name if self.rcu is None else f"RCU {self.rcu} ({name})"


@dataclass(frozen=True)
class Table:
    name: str
    kind: str
    """`solution`, `caltable` or `h5parm`."""
    inputs: tuple[Input, ...]
    frequency_hz: Array | None
    """(subband,), rising. None for a CalTable that does not say its receiver mode."""
    gain: Array
    """(subband, input): `g`, and NaN where there is none."""
    error: Array | None = None
    """(subband, input): the standard error of the phase, and of the amplitude's logarithm."""
    has_amplitudes: bool = True
    station: str = ""
    antenna_set: str | None = None
    east_north_m: Array | None = None
    """(input, 2)."""
    sample_s: float | None = None
    """The receivers' sampling interval."""
    conjugate_in_file: bool = False
    """The gains for the visibility file that was solved are the conjugates of these."""
    poor: bool = False
    warnings: tuple[str, ...] = ()


def from_solution(name: str, solution: Solution) -> Table:
    """Take the gains that a CalTable of the solution would hold."""
    station, combined = solution.station, solution.combined
    used, remarks = trusted_slots(solution, keep_poor=False)
    gain, _, found = one_set(solution, used)
    pols = range(len(gain))
    if combined:
        error = combined.gain_sigma / abs(gain)
        faults = combined.antenna_faults
    else:
        error = np.stack([_typical_error(solution, used[:, pol], pol) for pol in pols])
        faults = np.array([_last_faults(solution.antenna_faults[used[:, p], p]) for p in pols])
    inputs = tuple(
        Input(
            antenna,
            polarisation,
            None if station.rcu is None else int(station.rcu[pol, index]),
            str(faults[pol, index]),
        )
        for pol, polarisation in enumerate(hands(station))
        for index, antenna in enumerate(station.antenna_names)
    )
    if not combined and not used.all():
        found = ("its poor time slots are left out.", *found)
    return Table(
        name=name,
        kind="solution",
        inputs=inputs,
        frequency_hz=solution.frequency_hz,
        gain=np.hstack(list(gain)),
        # A complex error falls half on the phase and half on the amplitude.
        error=np.hstack(list(error)) / np.sqrt(2),
        station=station.name,
        antenna_set=station.antenna_set,
        east_north_m=np.tile(station.antenna_enu_m[:, :2], (len(gain), 1)),
        sample_s=1e-6 / station.clock_mhz if station.clock_mhz else None,
        conjugate_in_file=bool(station.origin and station.origin.conjugated),
        poor=distrusted(remarks),
        warnings=tuple(f"{name}: {remark}" for remark in found),
    )


def _typical_error(solution: Solution, used: Array, pol: int) -> Array:
    """Slots share the sky model's errors, so merging them is not trusted to reduce theirs."""
    gain = usable_gains(solution.gain[used, pol], solution.flag[used, pol])
    return np.asarray(median(solution.gain_sigma[used, pol] / abs(gain), axis=0)[0])


def _last_faults(faults: Array) -> list[str]:
    """Of (time, antenna) faults, return each antenna's latest."""
    return [next(filter(None, reversed(column)), "") for column in faults.T]
