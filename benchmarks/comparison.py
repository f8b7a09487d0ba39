"""paracal beside DP3, on listed and real skies."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product

import h5py
import numpy as np
from bench import CORES, PARACAL, SKA_FLAGS
from campaign_observations import read_ska_low
from processes import in_turn, measure
from real_data import lofar_sweep

from paracal._tables import markdown_table
from paracal.bounds import bound
from paracal.simulation import read_truth
from paracal.simulation.errors import align_phase, rms
from paracal.simulation.station.ska_low import simulate_ska_low
from paracal.simulation.station.truth import phase_errors_deg

# gaincal's default of 1e-5 takes more iterations, and leaves the same error.
GAINCAL = {"nchan": 1, "tolerance": 1e-2}
_AVERAGED_CHANNELS = (2, 4, 8)
_PAPER_SKIES = 20
_TUNING_SKIES = 4
_PREDICTED_POINTS = (20, 220)
# About the fewest that give this station the Galaxy to 1%.
_MAP_PIXELS = 25_000
_COLUMNS = ["time (s)", "peak memory (MB)"]


def gain_rmse(gain, truth):
    return rms(align_phase(gain, truth.gain) - truth.gain)


def ska_low(bench):
    """SKA-Low size, listed sky"""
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
    results = in_turn(runs, bench.repeats, warm=True)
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


def _on_the_real_sky(bench, sweep, matrices, flags, band_mhz):
    """`matrices` gives the recorded (subband, input, input) covariances of the truth's subbands."""
    truth = sweep.truth

    def with_true_sky(_):
        def by_polarisation(both):
            return np.array([both[:, x::2, x::2] for x in (0, 1)], np.complex64)

        moments = zip(truth.time_unix_s[0], truth.frequency_hz, strict=True)
        model = np.array([sweep.observer.sky_covariance(*at) for at in moments])
        return {
            "covariance": by_polarisation(matrices()),
            "model": by_polarisation(model),
            "frequency_hz": truth.frequency_hz,
            "antenna_enu_m": truth.antenna_enu_m,
        }

    runs = {"paracal": partial(bench.paracal, *sweep.paths, *flags)}
    if bench.peers:
        measurement_set = bench.measurement_set(sweep.paths[0].parent, with_true_sky)
        runs["DP3 gaincal"] = partial(bench.dp3, measurement_set, "gaincal", **GAINCAL)
    results, rows = in_turn(runs, bench.repeats, warm=True), []
    band = (truth.frequency_hz > band_mhz[0] * 1e6) & (truth.frequency_hz < band_mhz[1] * 1e6)
    for name, run in results.items():
        errors = phase_errors_deg(run["gain"][:, -len(band) :], truth.gain[0])
        phases = [_rms(errors[:, rows]) for rows in (band, band & ~truth.interfered)]
        ratio = run["seconds"] / results["paracal"]["seconds"]
        rows.append([name, run["seconds"], run["peak_mb"], ratio, *phases])
    header = ["", *_COLUMNS, "time / paracal's", "phase error, {}-{} MHz (°)".format(*band_mhz)]
    yield markdown_table([*header, "where free of interference (°)"], rows)
    yield _summary(results["paracal"])


def _rms(degrees):
    return float(np.sqrt(np.nanmean(degrees**2)))


def night_sweep(bench):
    """The recording, and the flags that its files need."""
    sweep = bench.recording("night", simulate_ska_low)
    site = ",".join(map(str, sweep.options["site"]))
    return sweep, ("--antennas", sweep.options["antennas"], f"--site={site}")


def night(bench):
    """A SKA-Low night, from 384 files"""
    sweep, flags = night_sweep(bench)

    def matrices():
        return read_ska_low(sweep.paths, {}).matrices

    yield from _on_the_real_sky(bench, sweep, matrices, flags, (50, 350))
    if bench.peers:
        measurement_set = bench.measurement_set(sweep.paths[0].parent)
        few, many = (bench.predict(measurement_set, _points(bench, n)) for n in _PREDICTED_POINTS)
        each = (many - few) / np.ptp(_PREDICTED_POINTS)
        yield (
            f"DP3 predicts one more point source on this set in {each:.3f} s, without a beam. At "
            f"that rate {_MAP_PIXELS} pixels of the map would take it {each * _MAP_PIXELS:.0f} s."
        )


def _points(bench, count):
    lines = [f"S{index}, POINT, {index % 40}deg, {index // 40}deg, 1" for index in range(count)]
    path = bench.work / "points.sky"
    path.write_text("\n".join(["format = Name, Type, Ra, Dec, I", *lines, ""]))
    return path


def lofar(bench):
    """A LOFAR sweep, with the Galaxy"""
    sweep = bench.recording("lofar", lofar_sweep)

    def matrices():
        recorded = np.fromfile(sweep.paths[0], "<c16").reshape(512, 192, 192)
        return recorded[-len(sweep.truth.frequency_hz) :]

    yield from _on_the_real_sky(bench, sweep, matrices, (), (31, 78))


def shared_set(bench):
    """One Measurement Set for both"""
    from large_set import write_set

    folder = bench.work / "shared"
    path, sky = folder / "large.ms", folder / "large.sky"
    if not folder.exists():
        folder.mkdir()
        np.save(folder / "gain.npy", write_set(folder, 256, 96, 1))
        if bench.peers:
            bench.predict(path, sky, keep=True)
    runs = {"paracal": partial(bench.paracal, path, "--sky", sky)}
    if bench.peers:
        runs["DP3 gaincal"] = partial(bench.dp3, path, "gaincal", **GAINCAL)
    results, gain = in_turn(runs, bench.repeats, warm=True), np.load(folder / "gain.npy")
    rows = [
        [name, run["seconds"], run["peak_mb"], _rms(phase_errors_deg(run["gain"][0], gain))]
        for name, run in results.items()
    ]
    yield markdown_table(["", *_COLUMNS, "phase error (°)"], rows)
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
