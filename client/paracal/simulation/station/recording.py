"""A simulated station's folder of files, which appear together or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from paracal.simulation.station.observer import Observer
from paracal.simulation.station.truth import StationTruth
from paracal_common.arrays import Array
from paracal_common.errors import RunError

TRUTH_FILE = "truth.h5"
ANTENNA_FILE = "antennas.txt"


@dataclass(frozen=True)
class Recording:
    """`paracal.calibrate(recording.paths, **recording.options)` solves it."""

    paths: list[Path]
    options: dict[str, Any]
    """What the files' format cannot say."""
    truth: StationTruth
    observer: Observer


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder, whose files move into `folder` only if the block finishes."""
    try:
        folder.mkdir(exist_ok=True)
        with TemporaryDirectory(prefix=".paracal-", dir=folder) as scratch:
            yield Path(scratch)
            for path in list(Path(scratch).iterdir()):
                path.replace(folder / path.name)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise RunError(
            f"{folder}: could not be written ({cause}). Check the folder and its free space."
        ) from error


def write_truth(folder: Path, observer: Observer, time_unix_s: Array) -> StationTruth:
    """Save the truth of integrations whose true middles are (time, subband) `time_unix_s`."""
    gain = np.empty((*time_unix_s.shape, len(observer.antenna_enu_m), 2), np.complex64)
    for (slot, subband), time in np.ndenumerate(time_unix_s):
        gain[slot, subband] = observer.true_gain(float(time), subband).reshape(-1, 2)
    truth = StationTruth(
        observer.instrument.frequency_hz,
        time_unix_s,
        gain.transpose(0, 3, 1, 2),
        observer.instrument.xy_phase_rad,
        observer.antenna_enu_m,
        observer.interfered,
    )
    truth.write(folder / TRUTH_FILE)
    return truth


def write_antenna_table(folder: Path, antenna_enu_m: Array, rotation_deg: float | None) -> None:
    turned = rotation_deg is not None
    lines = ["idx name E N U" + " rotation" * turned]
    for index, (east, north, up) in enumerate(antenna_enu_m):
        place = f"{index} Ant{index + 1:03d} {east:.4f} {north:.4f} {up:.4f}"
        lines.append(place + f" {rotation_deg}" * turned)
    (folder / ANTENNA_FILE).write_text("\n".join(lines) + "\n", encoding="ascii")
