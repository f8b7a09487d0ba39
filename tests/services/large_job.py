"""The memory that a job with a very large solution takes, at the center and in the command.

    python tests/services/large_job.py [SOLVES]

Each solve gives as many gains as one of SKA-Low (384 subbands of 256 antennas, 4 MB). To be quick
it has fewer antennas and more subbands, of which six hold data. 1000 solves need 12 GB of disk.
Exits 1 if the center passes 400 MB. Linux only.
"""

import json
import subprocess
import sys
import tempfile
from dataclasses import replace

import h5py
import numpy as np
from rig import PARACAL, Rig, small, write_part

SOLVED = {"select_subbands": "0-5"}
MOST_CENTER_BYTES = 400e6
# A child's peak starts at its parent's, so a small process stands between.
_PEAK_OF_CHILD = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=-3); "
    "print(1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def write_wide(path, n_slots, n_subbands, n_antennas=20):
    """An observation of two polarisations. Subbands past the sixth take no room on disk."""
    six = small(n_polarisations=2, n_antennas=n_antennas).observation
    write_part(path, replace(six, covariance=six.covariance.astype(np.complex64)))
    extra = n_subbands - 6
    with h5py.File(path, "r+") as file:
        del file["covariance"], file["frequency_hz"], file["sky/power"]
        file.pop("time_unix_s", None)
        last = six.frequency_hz[-1]
        file["frequency_hz"] = [*six.frequency_hz, *(last + 1e4 * np.arange(1, extra + 1))]
        file["sky/power"] = np.pad(six.sky.power, ((0, extra), (0, 0)), "edge")
        shape = (n_slots, 2, n_subbands, n_antennas, n_antennas)
        covariance = file.create_dataset("covariance", shape, "c8", chunks=(1, 1, 6, *shape[3:]))
        for slot in range(n_slots):
            covariance[slot, :, :6] = six.covariance[0]
    return path.parent


def calibrate_peak(*arguments):
    """Run `paracal calibrate`, and return the most memory that it had resident."""
    command = [*PARACAL, "calibrate", "--select-subbands", SOLVED["select_subbands"], *arguments]
    return int(subprocess.check_output([sys.executable, "-c", _PEAK_OF_CHILD, *command]))


def main(solves=1000):
    with tempfile.TemporaryDirectory() as folder, Rig(folder) as rig:
        data = write_wide(rig.folder / "data" / "wide.h5", int(solves) // 2, 1536, n_antennas=64)
        center, output = rig.center([rig.agent(data)]), rig.folder / "s.h5"
        command = calibrate_peak("wide.h5", "-o", output, "--center", center.address)
        peak = center.peak_bytes()
        figures = {"solution": output.stat().st_size, "center": peak, "command": command}
    print(json.dumps({f"{name}_mb": round(size / 1e6) for name, size in figures.items()}))
    return int(peak > MOST_CENTER_BYTES)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
