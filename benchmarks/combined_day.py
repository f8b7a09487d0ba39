"""The figures of docs/combining.md.

`python benchmarks/combined_day.py real DATA` compares tables from IE613's alternate files.
`python benchmarks/combined_day.py day [SEED]` simulates 24 ACC sweeps, which take 3.4 GB of the
folder for temporary files, and sets `--combine` on them beside the first sweep alone.
`python benchmarks/combined_day.py large SLOTS` combines made-up slots of SKA-Low's size.
"""

import json
import resource
import sys
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from processes import measure

import paracal
from paracal.simulation.station.lofar import simulate_lofar
from paracal.simulation.station.troubles import Span, Troubles, change
from paracal.simulation.station.truth import phase_errors_deg
from paracal_center.combining.snapshots import Series, Snapshot
from paracal_center.combining.table import make_table

SUBBANDS = range(160, 400)
"""31-78 MHz."""
# Not quite an hour, because the simulated ionosphere has a wave that repeats four times in one.
INTERVAL_S = 3500


def rms(values):
    return float(np.sqrt(np.nanmean(values**2)))


def stated_deg(combined):
    return np.degrees(combined.gain_sigma / abs(combined.gain)) / np.sqrt(2)


def real(data):
    folder = Path(data, "lofar-ie613-hba")
    files = sorted(folder.glob("*_xst.dat"))
    elements = (folder / "elements.txt").read_text()
    options = {"station": "IE613", "rcu_mode": 5, "hba_elements": elements, "combine": True}
    first, second = (paracal.calibrate(files[start::2], **options).combined for start in (0, 1))
    apart = phase_errors_deg(first.gain, second.gain)
    predicted = np.hypot(stated_deg(first), stated_deg(second))
    for name, difference, error in zip("XY", apart, predicted, strict=True):
        spread, typical = 1.48 * np.nanmedian(abs(difference)), np.nanmedian(error)
        print(
            f"{name}: spread {spread:.2f}°, predicted {typical:.2f}°, ratio {spread / typical:.2f}"
        )


def calibrated(paths, output, *flags):
    """The summary, CPU seconds and peak megabytes of a run in a process of its own."""

    def cpu_seconds():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before = cpu_seconds()
    command = [sys.executable, "-m", "paracal", "calibrate", *paths, "-o", output, "--json"]
    band = f"--select-subbands={SUBBANDS[0]}-{SUBBANDS[-1]}"
    done = measure([*command, band, "--threads=1", *flags], allowed=(0, 3))
    return json.loads(done.output), cpu_seconds() - before, done.peak_mb


def day(seed="0"):
    start = datetime(2023, 7, 11, 0, 10, tzinfo=UTC)
    noon = Span(start.replace(hour=12, minute=10).timestamp())
    troubles = Troubles(
        pattern_scatter=0.05,
        ionosphere_deg=0.1,
        gain_factors=(change(range(16, 24), noon, delay_s=5e-9),),
        misplaced_m={40: (0.3, 0.4, 0)},
    )
    with TemporaryDirectory() as name:
        folder = Path(name)
        settings = {"n_slots": 24, "interval_s": INTERVAL_S, "seed": int(seed)}
        made = simulate_lofar(folder, subbands=SUBBANDS, start=start, troubles=troubles, **settings)
        _, one_seconds, one_mb = calibrated(made.paths[:1], folder / "one.h5")
        summary, seconds, peak_mb = calibrated(made.paths, folder / "day.h5", "--combine")
        solution = paracal.read_solution(folder / "day.h5")
    combined = solution.combined
    error = phase_errors_deg(combined.gain[:, SUBBANDS], made.truth.gain[-1])
    stated = stated_deg(combined)[:, SUBBANDS]
    print(f"verdict {summary['verdict']}, {np.isnan(error).mean():.1%} of the gains flagged")
    print(f"single sweeps {rms(made.truth.phase_errors_deg(solution)):.2f}° RMS")
    print(
        f"combined {rms(error):.2f}° RMS, stated {rms(stated):.2f}°, pull {rms(error / stated):.2f}"
    )
    print(
        f"{seconds:.0f} s of CPU, {seconds / one_seconds:.1f} times one sweep's {one_seconds:.1f}"
    )
    print(f"{peak_mb:.0f} MB, {peak_mb / one_mb:.2f} times one sweep's {one_mb:.0f}")
    print(*combined.notes, sep="\n")


def large(slots):
    rng, shape = np.random.default_rng(0), (384, 256)
    truth, nothing = np.exp(2j * np.pi * rng.uniform(size=shape[1])), np.zeros(shape[0], bool)

    def read(slot):
        noise = np.random.default_rng(slot).standard_normal((*shape, 2), "f4").view("c8")[..., 0]
        return Snapshot.of(
            truth + 0.03 * noise, np.full(shape, 0.04), nothing, nothing, smooth=False
        )

    count, band_hz = int(slots), np.linspace(50e6, 350e6, shape[0])
    times, enu_m = np.linspace(0, 86_000, count), rng.uniform(-19, 19, (shape[1], 3))
    make_table(Series(read, np.arange(count), times, band_hz, enu_m))
    used = resource.getrusage(resource.RUSAGE_SELF)
    print(f"{used.ru_utime + used.ru_stime:.0f} s of CPU, {used.ru_maxrss / 1e3:.0f} MB")


if __name__ == "__main__":
    {"real": real, "day": day, "large": large}[sys.argv[1]](*sys.argv[2:])
