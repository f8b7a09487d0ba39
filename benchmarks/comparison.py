"""paracal beside DP3, at the sizes of SKA-Low, of LOFAR and of the paper."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product

import h5py
import numpy as np
from bench import CORES, PARACAL, SKA_FLAGS
from processes import in_turn, measure

from paracal._tables import markdown_table
from paracal.bounds import bound
from paracal.simulation import acc, read_truth
from paracal.simulation.errors import align_phase, rms

# gaincal's default of 1e-5 takes more iterations, and leaves the same error.
GAINCAL = {"nchan": 1, "tolerance": 1e-2}
_AVERAGED_CHANNELS = (2, 4, 8)
_PAPER_SKIES = 20
_TUNING_SKIES = 4
_COLUMNS = ["time (s)", "peak memory (MB)"]


def gain_rmse(gain, truth):
    return rms(align_phase(gain, truth.gain) - truth.gain)


def ska_low(bench):
    """SKA-Low size"""
    path = bench.observation("ska-low")
    truth = read_truth(path)
    runs = {"paracal": partial(bench.paracal, path, *SKA_FLAGS)}
    if bench.peers:
        gaincal = partial(bench.dp3, bench.measurement_set(path), "gaincal")

        def averaged(channels):
            run = gaincal(**GAINCAL | {"nchan": channels})
            return run | {"gain": run["gain"].repeat(channels, axis=1)}

        best = min(_AVERAGED_CHANNELS, key=lambda n: gain_rmse(averaged(n)["gain"], truth))
        runs["DP3 gaincal"] = partial(gaincal, **GAINCAL)
        runs["DP3 gaincal, default tolerance"] = partial(gaincal, nchan=1)
        runs[f"DP3 gaincal, {best} subbands a solution"] = partial(averaged, best)
    results = in_turn(runs, bench.repeats)
    ours = results["paracal"]
    rows = []
    for name, run in results.items():
        error = gain_rmse(run["gain"], truth)
        ratios = [run["seconds"] / ours["seconds"], error / gain_rmse(ours["gain"], truth)]
        rows.append([name, run["seconds"], run["peak_mb"], error, *ratios])
    yield markdown_table(["", *_COLUMNS, "gain RMSE", "time / paracal's", "RMSE / paracal's"], rows)
    reading, one_product = _one_pass(path)
    yield (
        f"{_summary(ours)} The floor: reading the file from the page cache takes {reading:.2f} s, "
        f"and one four-column product over all covariances {one_product:.3f} s on {CORES} threads."
    )


def _summary(run):
    return (
        f"paracal's verdict is {run['verdict']}, after {run['rounds']} rounds and "
        f"{run['solve_seconds']:.2f} s in the solve."
    )


def _one_pass(path):
    start = time.perf_counter()
    with h5py.File(path) as file:
        covariance = file["covariance"][()]
    reading = time.perf_counter() - start
    shares = np.array_split(covariance.reshape(-1, *covariance.shape[-2:]), CORES)
    columns = np.ones((covariance.shape[-1], 4), covariance.dtype)
    times = []
    with ThreadPoolExecutor(CORES) as pool:
        for _ in range(7):
            start = time.perf_counter()
            list(pool.map(lambda share: share @ columns, shares))
            times.append(time.perf_counter() - start)
    return reading, float(np.median(times))


def lofar(bench):
    """LOFAR size"""
    enu_m, site = acc.international_field("LV614")
    sweep = acc.simulate_acc(bench.work, enu_m, site, acc.synthetic_table(192))

    def with_true_sky(path):
        def by_polarisation(matrices):
            return np.array([matrices[:, x::2, x::2] for x in (0, 1)], np.complex64)

        moments = zip(sweep.time_unix_s, acc.FREQUENCY_HZ, strict=True)
        model = np.array([acc.sky_covariance(sweep.sky, enu_m, site, *at) for at in moments])
        return {
            "covariance": by_polarisation(np.fromfile(path, "<c16").reshape(model.shape)),
            "model": by_polarisation(model),
            "frequency_hz": acc.FREQUENCY_HZ,
            "antenna_enu_m": enu_m,
        }

    runs = {"paracal": partial(bench.paracal, sweep.path, "--station", "LV614", "--rcu-mode", 3)}
    if bench.peers:
        measurement_set = bench.measurement_set(sweep.path, with_true_sky)
        runs["DP3 gaincal"] = partial(bench.dp3, measurement_set, "gaincal", **GAINCAL)
    results = in_turn(runs, bench.repeats)
    rows = []
    for name, run in results.items():
        clean = np.where(sweep.interfered[:, None], np.nan, run["gain"])
        errors = [sweep.phase_errors_deg(gain) for gain in (run["gain"], clean)]
        phases = [float(np.sqrt(np.nanmean(error**2))) for error in errors]
        rows.append([name, run["seconds"], run["peak_mb"], *phases])
    header = ["", *_COLUMNS, "phase error, 31-78 MHz (°)", "in subbands free of interference (°)"]
    yield markdown_table(header, rows)
    yield _summary(results["paracal"])


def paper(bench):
    """The paper's size"""
    paths = [bench.observation("paper", seed=seed) for seed in range(_PAPER_SKIES)]
    truths = [read_truth(path) for path in paths]
    least = rms(np.array([bound(truth).multi_wavelength.gain for truth in truths]))

    def row(name, runs):
        errors = [gain_rmse(run["gain"], truth) for run, truth in zip(runs, truths, strict=False)]
        medians = [
            float(np.median([run.get(key, np.nan) for run in runs]))
            for key in ("seconds", "peak_mb", "solve_seconds")
        ]
        return [name, *medians, rms(np.array(errors)) / least]

    rows = [row("paracal", [bench.paracal(path) for path in paths])]
    if bench.peers:
        sets = [bench.measurement_set(path) for path in paths]
        rows.append(row("DP3 gaincal", [bench.dp3(one, "gaincal", nchan=1) for one in sets]))

        def ddecal(mhz, power, skies=_PAPER_SKIES):
            kernel = {
                "smoothnessconstraint": 1e6 * mhz,
                "smoothnessreffrequency": 30e6,
                "smoothnessspectralexponent": -power,
            }
            runs = [bench.dp3(one, "ddecal", maxiter=200, **kernel) for one in sets[:skies]]
            return row(f"DP3 ddecal, kernel {mhz} MHz x (f / 30 MHz)^{power}", runs)

        for powers, widths in [((0,), (5, 6, 7)), ((1, 2), (7, 8, 9, 10))]:
            best = min(product(widths, powers), key=lambda one: ddecal(*one, _TUNING_SKIES)[-1])
            rows.append(ddecal(*best))
    yield markdown_table(["", *_COLUMNS, "solve alone (s)", "gain RMSE / bound"], rows)
    seconds = np.median([measure([PARACAL, "--help"]).seconds for _ in range(9)])
    yield f"`paracal --help` answers in {seconds:.2f} s."
