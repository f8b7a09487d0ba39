"""The parameters behind a simulation, their signal model, and their place in a file.

The model is written out here on purpose: sharing it with the solver would hide a fault in both.
"""

from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.model.signal_model import SPEED_OF_LIGHT as SPEED_OF_LIGHT

_GROUP = "truth"
_VERSION = 1


@dataclass(frozen=True)
class Truth:
    """What a perfect calibration would find. It is the same in every time slot."""

    frequency_hz: Array
    """(subband,), rising."""
    reference_frequency_hz: float
    antenna_enu_m: Array
    """(antenna, 3)."""
    n_samples: float
    gain: Array
    """(pol, subband, antenna): bandpass, delay and polynomial together."""
    noise_power: Array
    """(pol, subband, antenna)."""
    terms: int
    delay_s: Array
    """(pol, antenna)."""
    bandpass: Array
    """(subband,), complex."""
    n_calibrators: int
    """The sources below are the calibrators, the reference first, and then the weak ones."""
    direction_lm: Array
    """(source, 2), nominal."""
    shift_lm: Array
    """(source, 2), at the reference frequency."""
    directional_gain: Array
    """(source,), at the reference frequency."""
    power: Array
    """(subband, source), before the directional gain."""

    def relative_frequency(self, subband: int) -> float:
        return float(self.frequency_hz[subband] / self.reference_frequency_hz)

    def apparent_lm(self, subband: int) -> Array:
        """(source, 2)."""
        return self.direction_lm + self.shift_lm / self.relative_frequency(subband) ** 2

    def apparent_power(self, subband: int) -> Array:
        """(source,)."""
        law = self.relative_frequency(subband) ** 2
        return np.asarray(self.power[subband] * self.directional_gain * law)

    def covariance(self, polarisation: int, subband: int) -> Array:
        """(antenna, antenna): the expectation of the sample covariance."""
        response = self.gain[polarisation, subband, :, None] * steering(
            self.antenna_enu_m, unit_vectors(self.apparent_lm(subband)), self.frequency_hz[subband]
        )
        sky: Array = (response * self.apparent_power(subband)) @ response.conj().T
        sky[np.diag_indices_from(sky)] += self.noise_power[polarisation, subband]
        return sky


def unit_vectors(direction_lm: Array) -> Array:
    """(source, 2) direction cosines to (source, 3) east, north, up."""
    return np.column_stack([direction_lm, np.sqrt(1 - (direction_lm**2).sum(axis=1))])


def steering(antenna_enu_m: Array, toward: Array, frequency_hz: float) -> Array:
    """(antenna, source): the geometric phase of waves from the (source, 3) unit vectors."""
    path_m = antenna_enu_m @ toward.T
    return np.asarray(np.exp(2j * np.pi * frequency_hz / SPEED_OF_LIGHT * path_m))


def add_truth(path: Path, truth: Truth) -> None:
    """Store the truth in an existing observation file, in a group that the solver never reads."""
    import h5py

    with h5py.File(path, "r+") as file:
        group = file.create_group(_GROUP)
        group.attrs["format_version"] = _VERSION
        for field in fields(truth):
            group[field.name] = getattr(truth, field.name)


def read_truth(path: str | Path) -> Truth:
    """Read the truth of a file made by `paracal simulate`."""
    import h5py

    remedy = "Give a file written by `paracal simulate`."
    if not Path(path).is_file():
        raise InputError(f"{path}: there is no such file. {remedy}")
    try:
        with h5py.File(path, "r") as file:
            group = file[_GROUP]
            if group.attrs["format_version"] != _VERSION:
                raise InputError(f"{path}: its truth has a newer format. Upgrade paracal.")
            values = {field.name: group[field.name][()] for field in fields(Truth)}
    except OSError:
        raise InputError(f"{path}: not a whole HDF5 file. {remedy}") from None
    except KeyError:
        raise InputError(f"{path}: it holds no true parameters. {remedy}") from None
    return Truth(**{name: v if v.ndim else v.item() for name, v in values.items()})
