"""The campaign's real and simulated observations, in a form that can be spoilt and rewritten."""

import re
from copy import deepcopy
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np
from real_data import AAVS2_SITE, AAVS3_SITE, EDA2_SITE, LV614

import paracal
from paracal.simulation.station.lofar import simulate_lofar
from paracal.simulation.station.ska_low import simulate_ska_low, write_correlations
from paracal.simulation.station.troubles import Troubles

_YEAR = datetime(2024, 1, 1, tzinfo=UTC)


@dataclass
class Sample:
    """One time slot. Inputs are in the files' order: two for each antenna."""

    matrices: np.ndarray
    """(subband, input, input)."""
    subbands: np.ndarray
    stamps: np.ndarray
    seconds: float | None
    """Of a SKA-Low integration; None for LOFAR."""
    options: dict
    gain: np.ndarray = None
    """(subband, input): the right answer. NaN where the input was bad from the start."""
    touched: set = field(default_factory=set)
    """Inputs that were given a fault."""
    meaningless: set = field(default_factory=set)
    """Inputs for which no gain is right."""

    @property
    def frequency_hz(self):
        return self.subbands * (781_250.0 if self.seconds else 195_312.5)

    def write(self, folder):
        folder.mkdir()
        for matrix, subband, stamp in zip(self.matrices, self.subbands, self.stamps, strict=True):
            if self.seconds:
                write_correlations(folder, matrix, int(subband), float(stamp), self.seconds)
            else:
                name = f"{datetime.fromtimestamp(stamp, UTC):%Y%m%d_%H%M%S}_sb{subband:03d}_xst.dat"
                matrix.astype("<c16").tofile(folder / name)
        return sorted(folder.iterdir())


def by_input(solution, values):
    """From (pol, subband, antenna) to (subband, input)."""
    ordered = np.empty((values.shape[1], values.shape[0] * values.shape[2]), values.dtype)
    ordered[:, inputs_of(solution)] = values.transpose(1, 0, 2)
    return ordered


def inputs_of(solution):
    """(pol, antenna)."""
    rcu, count = solution.station.rcu, len(solution.station.antenna_names)
    return np.arange(2 * count).reshape(-1, 2).T if rcu is None else rcu


def _read_lofar(paths, n_inputs, options):
    matrices = [np.fromfile(path, "<c16", n_inputs**2).reshape(n_inputs, -1) for path in paths]
    numbers = [re.search(r"_sb(\d+)", path.name) for path in paths]
    subbands = [int(number[1]) if number else 284 for number in numbers]
    stamps = [datetime.strptime(f"{x.name[:15]}Z", "%Y%m%d_%H%M%S%z").timestamp() for x in paths]
    return Sample(np.array(matrices), np.array(subbands), np.array(stamps), None, options)


def read_ska_low(paths, options):
    matrices, channels, stamps = [], [], []
    for path in paths:
        with h5py.File(path) as file:
            hands, about = file["correlation_matrix/data"][0, 0], dict(file["root"].attrs)
            stamps.append(file["sample_timestamps/data"][0, 0])
        first, second = np.triu_indices(about["n_antennas"])
        matrix = np.zeros((2 * about["n_antennas"],) * 2, np.complex64)
        for hand, (q, p) in enumerate(np.ndindex(2, 2)):
            matrix[2 * second + q, 2 * first + p] = hands[:, hand].conj()
            matrix[2 * first + p, 2 * second + q] = hands[:, hand]
        matrices.append(matrix)
        channels.append(about["channel_id"])
    seconds = float(about["tsamp"])
    return Sample(np.array(matrices), np.array(channels), np.array(stamps), seconds, options)


def real_names(data):
    ie613 = [f"IE613 {path.name[9:13]}" for path in sorted(data.glob("lofar-ie613-hba/*xst.dat"))]
    return [["LV614"], ["RS509"], ie613, ["AAVS2 night", "AAVS2 day"], ["AAVS3"], ["EDA2"]]


def _read_real(data, name):
    def ska_low(station, pattern, site, **options):
        folder = data / f"ska-low-{station}"
        options |= {"antennas": folder / "antenna_locations.txt", "site": site}
        return read_ska_low(sorted(folder.glob(pattern)), options)

    match name.split():
        case ["LV614"]:
            return _read_lofar([data / LV614], 192, {"station": "LV614", "rcu_mode": 3})
        case ["RS509"]:
            options = {"station": "RS509", "rcu_mode": 3, "antenna_set": "LBA_SPARSE_EVEN"}
            return _read_lofar(list(data.glob("lofar-rs509/*xst.dat")), 96, options)
        case ["IE613", time]:
            options = {"station": "IE613", "rcu_mode": 5, "hba_elements": "Generic_Int_201512"}
            return _read_lofar(list(data.glob(f"lofar-ie613-hba/*_{time}*xst.dat")), 192, options)
        case ["AAVS2", when]:
            return ska_low("aavs2", "*0927*.hdf5" if when == "night" else "*0823*.hdf5", AAVS2_SITE)
        case ["AAVS3"]:
            return ska_low("aavs3", "*.hdf5", AAVS3_SITE)
    return ska_low("eda2", "*_204_*.hdf5", EDA2_SITE, conjugate=True, element="dipole")


@cache
def _solved_real(data, name):
    sample = _read_real(data, name)
    with TemporaryDirectory() as scratch:
        paths = sample.write(Path(scratch) / "untouched")
        solution = paracal.calibrate(paths, threads=1, **sample.options)
    assert solution.verdict == "good", (name, solution.reasons)
    return replace(sample, gain=by_input(solution, solution.gain[0]))


def real(data, name):
    """The right answer is that of the untouched files."""
    return deepcopy(_solved_real(data, name))


def draw_plan(rng, telescope, sweep):
    """Keyword arguments of a simulation at any hour of the year."""
    start = _YEAR + timedelta(seconds=int(rng.integers(366 * 86400)))
    plan = {"start": start, "seed": int(rng.integers(2**31))}
    if telescope == "LOFAR":
        station = str(rng.choice(["LV614", "SE607", "DE603", "UK608", "CS002", "RS205"]))
        first = int(rng.integers(160, 240))
        subbands = range(first, first + 160, 5) if sweep else [int(rng.integers(200, 380))]
        return plan | {"station": station, "subbands": subbands}
    first = int(rng.integers(70, 200))
    return plan | {
        "n_antennas": int(rng.choice([48, 64] if sweep else [96, 128, 256])),
        "channels": range(first, first + 96, 3) if sweep else [int(rng.integers(70, 300))],
        "rotation_deg": round(rng.uniform(0, 360), 1),
    }


def simulated(folder, plan, **troubles):
    troubles = Troubles(**{"pattern_scatter": 0.03, "ionosphere_deg": 0.02} | troubles)
    if "station" in plan:
        made = simulate_lofar(folder, "xst", **plan, troubles=troubles)
        options = {"station": plan["station"], "rcu_mode": 3}
        if plan["station"].startswith(("CS", "RS")):
            options["antenna_set"] = "LBA_INNER"
        sample = _read_lofar(made.paths, 2 * made.truth.gain.shape[-1], options)
    else:
        made = simulate_ska_low(folder, **plan, troubles=troubles)
        sample = read_ska_low(made.paths, made.options)
    gain = made.truth.gain[0].transpose(1, 2, 0)
    return replace(sample, gain=gain.reshape(len(gain), -1))
