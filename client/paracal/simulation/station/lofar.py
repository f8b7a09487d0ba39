"""A LOFAR station's LBA in receiver mode 3: ACC sweeps and XST snapshots."""

import warnings
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Any, Literal

import erfa
import numpy as np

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
from paracal_common.errors import InputError
from paracal_common.model.listing import Site
from paracal_common.sky.elements import Element

N_SUBBANDS = 512
SUBBAND_HZ = 195_312.5
SUBBANDS = range(10, N_SUBBANDS)
"""Under 2 MHz the filter passes nothing, so those subbands are left blank."""
SNAPSHOT_SUBBAND = 284
STATION = "LV614"
EVENING = datetime(2023, 7, 11, 22, 12, 10, tzinfo=UTC)
"""Cas A and Cyg A are both high over Europe."""
N_SAMPLES = int(SUBBAND_HZ)
"""One second."""

# A Dutch station has receivers for only this many of its antennas; mode 3 takes the inner ones.
_DUTCH_ANTENNAS = 48
# The sky is 94% of the noise at the dipole's resonance, 63% at 30 MHz and 29% at 15 MHz.
_RECEIVER_JY = 1e5
_RESONANCE_HZ = 58e6
_RESONANCE_QUALITY = 2.5
_COUNTS_PER_JY = 50.0


def simulate_lofar(
    folder: Path,
    kind: Literal["acc", "xst"] = "acc",
    *,
    station: str = STATION,
    n_antennas: int | None = None,
    subbands: Sequence[int] | None = None,
    table_gain: Array | None = None,
    long_cables: bool = True,
    start: datetime = EVENING,
    n_slots: int = 1,
    interval_s: float = 3600.0,
    n_samples: int = N_SAMPLES,
    exact: bool = False,
    seed: int = 0,
    troubles: Troubles = NO_TROUBLES,
) -> Recording:
    """Write ACC sweeps, or an XST file for each subband, `interval_s` apart, and the truth.

    An ACC file is blank outside `subbands`. `n_antennas` keeps an international station's first
    few. `table_gain` is (512, RCU), one over a CalTable; by default it is drawn. With
    `long_cables`, an eighth of the antennas have further delays of 50 to 400 ns.
    """
    if subbands is None:
        subbands = SUBBANDS if kind == "acc" else [SNAPSHOT_SUBBAND]
    numbers = np.array(sorted(number for number in subbands if number in SUBBANDS))
    site, whole_field_m, element = _field(station)
    fewer = n_antennas not in (None, len(whole_field_m))
    if fewer and (_is_dutch(station) or (n_antennas or 0) > len(whole_field_m)):
        raise InputError(
            f"Cannot simulate {n_antennas} antennas at {station}, which records "
            f"{len(whole_field_m)}. Only an international station can have fewer, and none more."
        )
    antenna_enu_m = whole_field_m[:n_antennas]
    n_inputs, frequency_hz = 2 * len(antenna_enu_m), SUBBAND_HZ * numbers
    rng = np.random.default_rng([seed, 0])
    drawn = _draw_table(frequency_hz, n_inputs, rng)
    gain = drawn if table_gain is None else table_gain[numbers, :n_inputs]
    gain = gain * _draw_cables(frequency_hz, n_inputs // 2, rng) ** long_cables
    gain *= _bandpass(frequency_hz)[:, None] * np.sqrt(_COUNTS_PER_JY)
    xy_phase_rad = rng.normal(0, 0.4) - 2 * np.pi * frequency_hz * rng.normal(0, 1e-9)
    receiver = _RECEIVER_JY * _COUNTS_PER_JY * rng.uniform(0.8, 1.25, n_inputs)
    receiver = np.broadcast_to(receiver, gain.shape)
    instrument = Instrument(
        site, antenna_enu_m, element, frequency_hz, gain, xy_phase_rad, receiver, n_samples
    )
    observer = Observer(instrument, troubles, seed)

    # Names are stamped in whole seconds, and each subband takes one.
    slot_starts = np.round(start.timestamp() + interval_s * np.arange(n_slots))
    ends = slot_starts[:, None] + 1 + (numbers if kind == "acc" else np.arange(len(numbers)))
    time_unix_s = ends - 0.5 - troubles.clock_error_s
    setup = f"{station}_LBA_INNER_mode3" if _is_dutch(station) else f"{station}_mode3"
    options: dict[str, Any] = {}
    names = []
    with staging(folder) as scratch:
        for slot, times in enumerate(time_unix_s):
            matrices = (
                observer.record(time, subband, exact).astype("<c16")
                for subband, time in enumerate(times.tolist())
            )
            if kind == "xst":
                for number, end, matrix in zip(numbers, ends[slot], matrices, strict=True):
                    names.append(f"{_stamp(end)}_{setup}_sb{number:03d}_xst.dat")
                    (scratch / names[-1]).write_bytes(matrix.tobytes())
                continue
            end = slot_starts[slot] + N_SUBBANDS
            names.append(f"{_stamp(end)}_{setup}_acc_512x{n_inputs}x{n_inputs}.dat")
            with (scratch / names[-1]).open("wb") as file:
                for number, matrix in zip(numbers, matrices, strict=True):
                    file.seek(number * matrix.nbytes)
                    file.write(matrix.tobytes())
                file.truncate(N_SUBBANDS * matrix.nbytes)
        if fewer:
            write_antenna_table(scratch, antenna_enu_m, None)
            options["antennas"] = folder / ANTENNA_FILE
        truth = write_truth(scratch, observer, time_unix_s)
    return Recording([folder / name for name in names], options, truth, observer)


def _is_dutch(station: str) -> bool:
    return station.startswith(("CS", "RS"))


def _stamp(time_unix_s: float) -> str:
    return f"{datetime.fromtimestamp(time_unix_s, UTC):%Y%m%d_%H%M%S}"


@cache
def _field(station: str) -> tuple[Site, Array, Element]:
    """A station's site, its (antenna, 3) positions and its dipoles, from `lofarantpos`."""
    from lofarantpos.db import LofarAntennaDatabase

    with warnings.catch_warnings(action="ignore", category=ResourceWarning):
        database = LofarAntennaDatabase()  # It leaves its tables open.
    name = f"{station}LBA"
    if name not in database.phase_centres:
        raise InputError(f"No LBA is known at a station {station!r}. Name one such as {STATION}.")
    centre = database.phase_centres[name]
    longitude, latitude, height_m = erfa.gc2gd(erfa.WGS84, centre)
    up, east = erfa.s2c(longitude, latitude), erfa.s2c(longitude + np.pi / 2, 0)
    axes = np.column_stack([east, np.cross(up, east), up])
    site = Site(float(np.degrees(latitude)), float(np.degrees(longitude)), float(height_m))
    antenna_enu_m = (database.antenna_etrs(name) - centre) @ axes
    p, q, _ = database.pqr_to_etrs[name].T @ axes
    azimuths = tuple(float(np.degrees(np.arctan2(*arm[:2]))) for arm in (-p - q, p - q))
    recorded = _DUTCH_ANTENNAS if _is_dutch(station) else None
    return site, antenna_enu_m[:recorded], Element("lba", azimuths)


def _draw_table(frequency_hz: Array, n_inputs: int, rng: np.random.Generator) -> Array:
    """(subband, RCU) gains like a real table's: a flat amplitude and a linear phase."""
    amplitude, phase, delay = rng.normal(size=(3, n_inputs))
    turns = np.outer(frequency_hz, 4e-9 * delay)
    return np.asarray(np.exp(0.08 * amplitude + 0.2j * phase - 2j * np.pi * turns))


def _draw_cables(frequency_hz: Array, n_antennas: int, rng: np.random.Generator) -> Array:
    """(subband, RCU): the delays of cables that the station does not compensate."""
    long = rng.permutation(n_antennas) < n_antennas // 8
    delay_s = long * rng.uniform(50e-9, 400e-9, n_antennas)
    return np.asarray(np.exp(-2j * np.pi * np.outer(frequency_hz, delay_s.repeat(2))))


def _bandpass(frequency_hz: Array) -> Array:
    """(subband,): a resonant dipole behind a 10-90 MHz filter."""
    detuning = frequency_hz / _RESONANCE_HZ - _RESONANCE_HZ / frequency_hz
    passed = 1 / np.sqrt(1 + (10e6 / frequency_hz) ** 12 + (frequency_hz / 88e6) ** 40)
    return np.asarray(passed / (1 + 1j * _RESONANCE_QUALITY * detuning))
