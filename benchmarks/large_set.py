"""Solve a 2 GB Measurement Set within a memory limit, in one process and on two agents.

Run `python benchmarks/large_set.py FOLDER`. Writing the set takes 5 GB of memory, and FOLDER needs
3 GB of room. The set holds one integration, so that a single solve must cover all of it.
"""

import json
import sys
from pathlib import Path

import numpy as np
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


def write_set(folder, n_antennas, n_channels):
    """Write `large.ms` and `large.sky`. Return the true (channel, antenna) gains."""
    rng = np.random.default_rng(0)
    enu_m = rng.uniform(-20, 20, (n_antennas, 3)) * [1, 1, 0]
    frequency_hz = np.linspace(100e6, 148e6, n_channels, endpoint=False)
    turns = frequency_hz[:, None] * rng.normal(0, 3e-9, n_antennas) + rng.uniform(size=n_antennas)
    gain = rng.uniform(0.8, 1.2, n_antennas) * np.exp(-2j * np.pi * turns)
    ra, dec, flux = _SOURCES.T
    toward = apparent_enu(unit_vector(ra, dec), np.zeros(3, bool), _SITE, np.array([_TIME_UNIX_S]))
    covariance = np.empty((1, n_channels, n_antennas, n_antennas), np.complex64)
    for matrix, hz, own in zip(covariance[0], frequency_hz, gain, strict=True):
        seen = own[:, None] * np.exp(2j * np.pi * hz / SPEED_OF_LIGHT * enu_m @ toward[0].T)
        noise = rng.standard_normal((n_antennas, 2 * n_antennas), np.float32).view(np.complex64)
        matrix[:] = seen * flux @ seen.conj().T + _NOISE_JY / np.sqrt(2) * noise
    arrays = {"covariance": covariance, "frequency_hz": frequency_hz, "antenna_enu_m": enu_m}
    write_measurement_set(arrays | {"time_unix_s": _TIME_UNIX_S}, str(folder / "large.ms"))
    lines = [f"S{i}, POINT, {a}deg, {d}deg, {s}" for i, (a, d, s) in enumerate(_SOURCES.tolist())]
    (folder / "large.sky").write_text("\n".join(["format = Name, Type, Ra, Dec, I", *lines, ""]))
    return gain


def solve(folder, *flags):
    """Return the measured run of the command, and its (pol, channel, antenna) gains."""
    output = folder / "large.h5"
    inputs = [folder / "large.ms", "--sky", folder / "large.sky", "--element", "tile"]
    run = measure([sys.executable, "-m", "paracal", "calibrate", *inputs, *flags, "--json", "-o", output])
    return run, paracal.read_solution(output).gain[0]


def phase_error_deg(gain, truth):
    ratio = gain / truth
    ratio *= ratio.sum(axis=-1, keepdims=True).conj()
    return float(np.sqrt(np.mean(np.angle(ratio, deg=True) ** 2)))


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    truth = write_set(folder, n_antennas=256, n_channels=1920)
    size = sum(file.stat().st_size for file in (folder / "large.ms").rglob("*"))
    print(f"The set takes {size / 1e9:.2f} GB.\n")
    rows, first = [], None
    for name, flags in {"in one process": [], "on two agents": ["--agents", 2]}.items():
        run, gain = solve(folder, "--memory-limit", "500MB", *flags)
        first = gain if first is None else first
        costs = [run.seconds, run.peak_mb, json.loads(run.output)["rounds"]]
        rows.append([name, *costs, phase_error_deg(gain, truth), float(abs(gain / first - 1).max())])
    header = ["", "time (s)", "largest process (MB)", "rounds", "phase error (°)", "difference"]
    print(markdown_table(header, rows))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
