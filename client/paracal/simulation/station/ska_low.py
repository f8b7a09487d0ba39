"""A SKA-Low station's frequency sweep: one correlation file for each channel."""

from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from paracal.simulation.draw import random_disc
from paracal.simulation.station.observer import Instrument, Observer
from paracal.simulation.station.recording import (
    ANTENNA_FILE,
    Recording,
    staging,
    write_antenna_table,
    write_truth,
)
from paracal.simulation.station.troubles import NO_TROUBLES, Troubles
from paracal_common.arrays import Array
from paracal_common.model.listing import Site
from paracal_common.sky.elements import Element
from paracal_common.sky.survey_map import jansky_per_kelvin_steradian

CHANNEL_HZ = 781_250.0
CHANNELS = range(64, 448)
SITE = Site(-26.7041, 116.6702, 359.5)
NIGHT = datetime(2024, 6, 15, 15, tzinfo=UTC)
"""An hour before midnight at the site, with the Galactic centre high."""
N_ANTENNAS = 256
N_SAMPLES = 7 * 2**18
"""Just under two seconds."""

_SAMPLE_RATE_HZ = CHANNEL_HZ * 32 / 27
_SECONDS_APART = 2.0
_DIAMETER_M = 38.0
_HEIGHT_M = 0.1
_DELAY_S = 20e-9
_RIPPLE = 0.02
# A reflection goes there and back along a few metres of coaxial cable.
_ROUND_TRIP_S = (30e-9, 100e-9)
_BEAM_STERADIANS = 2.2
# The gains make the receivers' noise this strong in the correlator's units, at every frequency.
_RECEIVER_COUNTS = 1e6


def simulate_ska_low(
    folder: Path,
    *,
    n_antennas: int = N_ANTENNAS,
    diameter_m: float | None = None,
    channels: Sequence[int] = CHANNELS,
    rotation_deg: float | None = None,
    start: datetime = NIGHT,
    n_slots: int = 1,
    interval_s: float = 3600.0,
    n_samples: int = N_SAMPLES,
    exact: bool = False,
    seed: int = 0,
    troubles: Troubles = NO_TROUBLES,
) -> Recording:
    """Write sweeps that begin `interval_s` apart, with an antenna table and the truth.

    Without `diameter_m`, fewer antennas stand as densely as a whole station's.
    """
    frequency_hz = CHANNEL_HZ * np.array(sorted(channels))
    diameter_m = diameter_m or _DIAMETER_M * (n_antennas / N_ANTENNAS) ** 0.5
    rng = np.random.default_rng([seed, 0])
    places = diameter_m / 2 * random_disc(n_antennas, rng)
    heights_m = rng.uniform(-_HEIGHT_M, _HEIGHT_M, n_antennas)
    antenna_enu_m = np.column_stack([places.real, places.imag, heights_m]).round(4)
    element = Element("skala4", (90 + (rotation_deg or 0), rotation_deg or 0))
    gain = _draw_gains(frequency_hz, 2 * n_antennas, rng)
    xy_phase_rad = rng.uniform(-np.pi, np.pi) - 2 * np.pi * frequency_hz * rng.normal(0, 1e-9)
    receiver = _RECEIVER_COUNTS * abs(gain) ** 2 * rng.uniform(0.8, 1.25, 2 * n_antennas)
    gain *= np.sqrt(_RECEIVER_COUNTS / _receiver_jy(frequency_hz))[:, None]
    instrument = Instrument(
        SITE, antenna_enu_m, element, frequency_hz, gain, xy_phase_rad, receiver, n_samples
    )
    observer = Observer(instrument, troubles, seed)

    seconds = n_samples / _SAMPLE_RATE_HZ
    stamps = start.timestamp() + np.add.outer(
        interval_s * np.arange(n_slots), _SECONDS_APART * np.arange(len(frequency_hz))
    )
    time_unix_s = stamps + seconds / 2 - troubles.clock_error_s
    names = []
    with staging(folder) as scratch:
        for (slot, subband), stamp in np.ndenumerate(stamps):
            matrix = observer.record(float(time_unix_s[slot, subband]), subband, exact)
            channel = round(frequency_hz[subband] / CHANNEL_HZ)
            names.append(write_correlations(scratch, matrix, channel, float(stamp), seconds))
        write_antenna_table(scratch, antenna_enu_m, rotation_deg)
        truth = write_truth(scratch, observer, time_unix_s)
    options = {"antennas": folder / ANTENNA_FILE, "site": tuple(SITE)}
    return Recording([folder / name for name in names], options, truth, observer)


def _draw_gains(frequency_hz: Array, n_inputs: int, rng: np.random.Generator) -> Array:
    """(subband, input): any phase, a delay and a cable's ripple, with amplitudes near one."""
    phase, ripple_phase = rng.uniform(size=(2, n_inputs))
    turns = phase - np.outer(frequency_hz, rng.uniform(-_DELAY_S, _DELAY_S, n_inputs))
    ripple = ripple_phase - np.outer(frequency_hz, rng.uniform(*_ROUND_TRIP_S, n_inputs))
    amplitude = rng.lognormal(0, 0.1, n_inputs)
    return np.asarray(
        amplitude * np.exp(2j * np.pi * turns) * (1 + _RIPPLE * np.exp(2j * np.pi * ripple))
    )


def _receiver_jy(frequency_hz: Array) -> Array:
    """The amplifier's 40 K, and a mismatch that rivals the sky only at the foot of the band."""
    kelvin = 40 + 4000 * (50e6 / frequency_hz) ** 5
    scale = np.array([jansky_per_kelvin_steradian(frequency) for frequency in frequency_hz])
    return np.asarray(kelvin * scale * _BEAM_STERADIANS)


def write_correlations(
    folder: Path, matrix: Array, channel: int, stamp_unix_s: float, seconds: float
) -> str:
    """Write an (input, input) matrix as the correlator does, and return the file's name."""
    import h5py

    n_antennas = len(matrix) // 2
    first, second = np.triu_indices(n_antennas)
    # The correlator's order is X X*, Y X*, X Y*, Y Y*.
    hands = [matrix[2 * first + p, 2 * second + q] for q in (0, 1) for p in (0, 1)]
    day = datetime.fromtimestamp(stamp_unix_s, UTC)
    name = f"correlation_burst_{channel}_{day:%Y%m%d}_{int(stamp_unix_s % 86400):05d}_0.hdf5"
    with h5py.File(folder / name, "w") as file:
        file["correlation_matrix/data"] = np.stack(hands, axis=-1, dtype=np.complex64)[None, None]
        file["sample_timestamps/data"] = np.array([[stamp_unix_s]])
        file.create_dataset("root", (1,), "f2").attrs.update(
            n_antennas=n_antennas,
            n_baselines=len(first),
            n_pols=2,
            n_stokes=4,
            n_chans=1,
            n_blocks=1,
            channel_id=channel,
            tsamp=seconds,
            ts_start=stamp_unix_s,
            station_name="simulated",
        )
    return name
