"""The true gains behind a simulated station's files, and a solution's errors against them."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Protocol

import numpy as np

from paracal.simulation.errors import align_phase
from paracal_common.arrays import Array
from paracal_common.errors import InputError

_FORMAT = "station truth"
_VERSION = 1


class Gains(Protocol):
    """A `Solution`."""

    @property
    def frequency_hz(self) -> Array: ...
    @property
    def gain(self) -> Array: ...


@dataclass(frozen=True)
class StationTruth:
    """What a perfect calibration of a simulated station's files would find."""

    frequency_hz: Array
    """(subband,), rising: the subbands that were simulated."""
    time_unix_s: Array
    """(time, subband): the true middle of each integration."""
    gain: Array
    """(time, pol, subband, antenna), for a sky in Jy; NaN where an input does not see the sky."""
    xy_phase_rad: Array
    """(subband,): as in a solution file, but for these gains, which have no reference antenna."""
    antenna_enu_m: Array
    """(antenna, 3): where the antennas truly stand."""
    interfered: Array
    """(subband,) bool."""

    def phase_errors_deg(self, solution: Gains) -> Array:
        """(time, pol, subband, antenna), for this truth's subbands and apart from their common
        phases. NaN where the solution has no gain."""
        return phase_errors_deg(self._at_my_subbands(solution, solution.gain), self.gain)

    def xy_phase_errors_deg(self, solution: Gains, xy_phase_rad: Array) -> Array:
        """(time, subband): the error of the (time, subband) X-Y phase that goes with a solution."""
        gain = self._at_my_subbands(solution, solution.gain)
        found = self._at_my_subbands(solution, xy_phase_rad[..., None])[..., 0]
        common = np.nansum(np.exp(1j * (np.angle(gain) - np.angle(self.gain))), axis=-1)
        turn = common[:, 1] * common[:, 0].conj() * np.exp(1j * (found - self.xy_phase_rad))
        return np.where(turn != 0, np.angle(turn, deg=True), np.nan)

    def _at_my_subbands(self, solution: Gains, values: Array) -> Array:
        """Pick this truth's subbands from (..., subband, antenna) values."""
        same = abs(self.frequency_hz[:, None] - solution.frequency_hz) < 1
        sizes = np.delete(solution.gain.shape, -2), np.delete(self.gain.shape, -2)
        if not same.any() or not np.array_equal(*sizes):
            raise InputError(
                "The solution has other times, antennas or subbands than the simulation. "
                "Give the truth of the files that it was solved from."
            )
        picked = values[..., same.argmax(axis=1), :]
        return np.where(same.any(axis=1, keepdims=True), picked, np.nan)

    def write(self, path: Path) -> None:
        import h5py

        with h5py.File(path, "w") as file:
            file.attrs.update(paracal_format=_FORMAT, format_version=_VERSION)
            for field in fields(self):
                file[field.name] = getattr(self, field.name)


def phase_errors_deg(gain: Array, true_gain: Array) -> Array:
    """The phase errors of (..., antenna) gains, apart from their common phase."""
    turn = np.exp(1j * (np.angle(gain) - np.angle(true_gain)))
    return np.asarray(np.angle(align_phase(turn, np.ones(1)), deg=True))


def read_station_truth(path: str | Path) -> StationTruth:
    """Read the `truth.h5` that `paracal simulate` puts beside a station's files."""
    import h5py

    remedy = "Give the truth.h5 that `paracal simulate` wrote beside a station's files."
    if not Path(path).is_file():
        raise InputError(f"{path}: there is no such file. {remedy}")
    try:
        with h5py.File(path, "r") as file:
            if file.attrs.get("paracal_format") != _FORMAT:
                raise InputError(f"{path}: it holds no station's true gains. {remedy}")
            if file.attrs["format_version"] != _VERSION:
                raise InputError(f"{path}: it has a newer format. Upgrade paracal.")
            return StationTruth(*(file[field.name][()] for field in fields(StationTruth)))
    except (OSError, KeyError):
        raise InputError(f"{path}: not a whole HDF5 file. {remedy}") from None
