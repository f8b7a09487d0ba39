"""The benchmark's work folder: inputs made once and kept, and runs of paracal and DP3 on them."""

import json
import os
import pickle
import shutil
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np
from processes import measure

from paracal.simulation import read_truth, simulate

PARACAL = Path(sys.executable).with_name("paracal")
CORES = len(os.sched_getaffinity(0))
SKA_FLAGS = ("--sector", "0.01")


@dataclass(frozen=True)
class Bench:
    work: Path
    peers: Path | None
    """The folder that holds `DP3.py`, and a Python with python-casacore."""
    repeats: int

    def observation(self, preset, **settings):
        name = "-".join([preset, *(f"{key}_{value}" for key, value in sorted(settings.items()))])
        path = self.work / f"{name}.h5"
        if not path.exists():
            simulate(preset, **settings).write(path)
        return path

    def recording(self, name, simulate):
        """A simulated station's own files, and their truth."""
        kept = self.work / f"{name}.pickle"
        if not kept.exists():
            kept.write_bytes(pickle.dumps(simulate(self.work / name)))
        return pickle.loads(kept.read_bytes())

    def predict(self, measurement_set, sky, keep=False):
        """The seconds that DP3 takes to predict a sky model; with `keep`, into the model column."""
        output = ["msout=.", "msout.datacolumn=MODEL_DATA"] if keep else ["msout="]
        command = [self.peers / "DP3.py", f"msin={measurement_set}", *output, "steps=[predict]"]
        named = shutil.copy(sky, self.work / "sky.skymodel")  # DP3 goes by the ending.
        command += [f"predict.sourcedb={named}", f"numthreads={CORES}"]
        return measure(command, OPENBLAS_NUM_THREADS="1").seconds

    def measurement_set(self, path, load=None):
        """`path` as a Measurement Set whose model column holds the whole true sky."""
        target = path.with_suffix(".ms")
        if not target.exists():
            arrays, partial = self.work / "arrays.npz", self.work / "partial.ms"
            shutil.rmtree(partial, ignore_errors=True)
            np.savez(arrays, **(load or _with_true_sky)(path))
            writer = Path(__file__).with_name("measurement_set.py")
            subprocess.run([self.peers / "python", writer, arrays, partial], check=True)
            arrays.unlink()
            partial.rename(target)
        return target

    def paracal(self, path, *flags, keep_gain=True, **environment):
        """Run `paracal calibrate`: its JSON summary, with time, memory and gains added."""
        solution = self.work / "solution.h5"
        command = [PARACAL, "calibrate", path, "-o", solution, "--json", *flags]
        run = measure(command, allowed=(0, 3), **environment)
        result = json.loads(run.output) | {"seconds": run.seconds, "peak_mb": run.peak_mb}
        if keep_gain:
            with h5py.File(solution) as file:
                result["gain"] = file["gain"][0]
        return result | {"solution_mb": solution.stat().st_size / 1e6}

    def dp3(self, measurement_set, step, **settings):
        """Run one calibration step of DP3 against the model column."""
        solution = self.work / "dp3.h5"
        solution.unlink(missing_ok=True)
        settings |= {
            "gaincal": {"caltype": "diagonal", "usemodelcolumn": True, "parmdb": solution},
            "ddecal": {"mode": "scalar", "modeldatacolumns": "[MODEL_DATA]", "h5parm": solution},
        }[step]
        command = [self.peers / "DP3.py", f"msin={measurement_set}", "msout=", f"steps=[{step}]"]
        command += [f"numthreads={CORES}", "showcounts=false", "checkparset=1"]
        command += [f"{step}.{key}={value}" for key, value in settings.items()]
        run = measure(command, OPENBLAS_NUM_THREADS="1")
        with h5py.File(solution) as file:
            amplitude, phase = (file[f"sol000/{name}000/val"][0] for name in ("amplitude", "phase"))
            frequency_hz = file["sol000/phase000/freq"][()]
        gain = (amplitude * np.exp(1j * phase)).reshape(*phase.shape[:2], -1).transpose(2, 0, 1)
        return {"seconds": run.seconds, "peak_mb": run.peak_mb, "gain": gain, "hz": frequency_hz}


def _with_true_sky(path):
    truth = read_truth(path)
    with h5py.File(path) as file:
        covariance = file["covariance"][0].astype(np.complex64)
    sky = replace(truth, gain=np.ones_like(truth.gain))
    model = [sky.covariance(0, f).astype(np.complex64) for f in range(len(truth.frequency_hz))]
    return {
        "covariance": covariance,
        "model": np.array([model]),
        "frequency_hz": truth.frequency_hz,
        "antenna_enu_m": truth.antenna_enu_m,
    }


def difference(gain, other):
    """The largest difference between two solutions, over their RMS gain."""
    if not np.array_equal(np.isnan(gain), np.isnan(other)):
        return float("inf")
    return float(np.nanmax(abs(gain - other)) / np.sqrt(np.nanmean(abs(gain) ** 2)))
