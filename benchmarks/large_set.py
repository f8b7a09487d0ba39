"""Solve a 2 GB Measurement Set within a memory limit, in one process and on two agents.

Run `python benchmarks/large_set.py FOLDER [CHANNELS]`. FOLDER must be new, with 3 GB of room, and
the temporary folder needs 8 GB. A set has 256 antennas, and as many integrations as fill 2 GB.
Without CHANNELS, a long set of 96 channels is solved, and then a wide one of a single integration.
"""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
from casacore.tables import table
from measurement_set import write_measurement_set
from processes import measure

import paracal
from paracal._tables import markdown_table
from paracal_common.model.signal_model import SPEED_OF_LIGHT
from paracal_common.sky.astrometry import apparent_enu, unit_vector

_SITE = paracal.Site(0.0, 0.0, 0.0)
_TIME_UNIX_S = 1_695_340_740.0
"""The set's phase centre, at right ascension and declination zero, is then at the zenith."""
_SOURCES = np.array([[5.0, 10.0, 100.0], [340.0, -15.0, 60.0], [25.0, -30.0, 40.0]])
"""Right ascension and declination in degrees, and janskys."""
_NOISE_JY = 20.0
_ANTENNAS = 256
_MATRICES = 1920
"""Channels times integrations, which at four correlations fill 2 GB."""
_LONG_AND_WIDE = (96, _MATRICES)


def write_set(folder, n_antennas, n_channels, n_times):
    """Write `large.ms` and `large.sky`. Return the true (channel, antenna) gains."""
    rng = np.random.default_rng(0)
    enu_m = rng.uniform(-20, 20, (n_antennas, 3)) * [1, 1, 0]
    frequency_hz = np.linspace(100e6, 148e6, n_channels, endpoint=False)
    turns = frequency_hz[:, None] * rng.normal(0, 3e-9, n_antennas) + rng.uniform(size=n_antennas)
    gain = rng.uniform(0.8, 1.2, n_antennas) * np.exp(-2j * np.pi * turns)
    ra, dec, flux = _SOURCES.T
    times = _TIME_UNIX_S + np.arange(n_times)
    directions = apparent_enu(unit_vector(ra, dec), np.zeros(3, bool), _SITE, times)
    covariance = np.empty((1, n_channels, n_antennas, n_antennas), np.complex64)
    arrays = {"covariance": covariance, "frequency_hz": frequency_hz, "antenna_enu_m": enu_m}
    for time, toward in zip(times, directions, strict=True):
        for matrix, hz, own in zip(covariance[0], frequency_hz, gain, strict=True):
            seen = own[:, None] * np.exp(2j * np.pi * hz / SPEED_OF_LIGHT * enu_m @ toward.T)
            noise = rng.standard_normal((n_antennas, 2 * n_antennas), np.float32).view(np.complex64)
            matrix[:] = seen * flux @ seen.conj().T + _NOISE_JY / np.sqrt(2) * noise
        _append(arrays | {"time_unix_s": time}, folder / "large.ms")
    lines = [f"S{i}, POINT, {a}deg, {d}deg, {s}" for i, (a, d, s) in enumerate(_SOURCES.tolist())]
    (folder / "large.sky").write_text("\n".join(["format = Name, Type, Ra, Dec, I", *lines, ""]))
    return gain


def _append(arrays, path):
    if not path.exists():
        write_measurement_set(arrays, str(path))
        return
    write_measurement_set(arrays, part := f"{path}.part")
    with table(part, ack=False) as rows, table(str(path), readonly=False, ack=False) as whole:
        rows.copyrows(whole)
    shutil.rmtree(part)


def solve(folder, *flags):
    """Return the measured run of the command, and its (time, pol, channel, antenna) gains."""
    output = folder / "large.h5"
    inputs = [folder / "large.ms", "--sky", folder / "large.sky", "--element", "tile"]
    run = measure(
        [sys.executable, "-m", "paracal", "calibrate", *inputs, *flags, "--json", "-o", output]
    )
    return run, paracal.read_solution(output).gain


def phase_error_deg(gain, truth):
    ratio = gain / truth
    ratio *= ratio.sum(axis=-1, keepdims=True).conj()
    return float(np.sqrt(np.mean(np.angle(ratio, deg=True) ** 2)))


def main(folder, n_channels):
    n_times = max(1, _MATRICES // n_channels)
    truth = write_set(folder, _ANTENNAS, n_channels, n_times)
    size = sum(file.stat().st_size for file in (folder / "large.ms").rglob("*"))
    print(f"{n_channels} channels x {n_times} times take {size / 1e9:.2f} GB.\n", flush=True)
    rows, first = [], None
    for name, flags in {"in one process": [], "on two agents": ["--agents", 2]}.items():
        run, gain = solve(folder, "--memory-limit", "500MB", *flags)
        first = gain if first is None else first
        costs = [run.seconds, run.peak_mb, json.loads(run.output)["rounds"]]
        rows.append(
            [name, *costs, phase_error_deg(gain, truth), float(abs(gain / first - 1).max())]
        )
    header = ["", "time (s)", "largest process (MB)", "rounds", "phase error (°)", "difference"]
    print(markdown_table(header, rows), end="\n\n")
    shutil.rmtree(folder / "large.ms")


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    Path(sys.argv[1]).mkdir(parents=True)
    for channels in sys.argv[2:] or _LONG_AND_WIDE:
        main(Path(sys.argv[1]), int(channels))
