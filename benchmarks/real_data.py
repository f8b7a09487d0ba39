"""Measure paracal on real station data: python benchmarks/real_data.py FOLDER.

docs/real-data.md says which files the folder must hold.
"""

import logging
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
from astropy.io import fits

import paracal
from paracal._tables import markdown_table
from paracal.simulation.station.lofar import simulate_lofar
from paracal.simulation.station.ska_low import simulate_ska_low
from paracal.simulation.station.troubles import Troubles

LV614 = "lofar-lv614/20230111_072042_xst.dat"
AAVS2_SITE = (-26.7033283, 116.67081, 0.0)
AAVS3_SITE = (-26.704078296, 116.670233065, 359.495)
EDA2_SITE = (-26.70475654, 116.67243779, 359.495)


def read_table(folder, inputs):
    """(subband, RCU) corrections."""
    content = next(folder.glob("CalTable*")).read_bytes().partition(b"HeaderStop\n")[2]
    return np.frombuffer(content, "<c16", 512 * inputs).reshape(512, inputs)


def degrees_apart(ratio):
    """Phases of (..., antenna) ratios, less their common phase."""
    turn = np.exp(1j * np.angle(ratio))
    return np.angle(turn * np.nansum(turn, axis=-1, keepdims=True).conj(), deg=True)


def from_table(solution, folder, subband):
    """(pol, antenna)."""
    rcu = solution.station.rcu
    return degrees_apart(solution.gain[0, :, 0] * read_table(folder, rcu.size)[subband][rcu])


def spread(degrees):
    """Over the last axis: the standard deviation that the phases' median deviation stands for."""
    apart = degrees_apart(np.exp(1j * np.radians(degrees)))
    return 1.48 * np.nanmedian(abs(apart - np.nanmedian(apart, axis=-1, keepdims=True)), axis=-1)


def rms(degrees, axis=None):
    return np.sqrt(np.nanmean(degrees**2, axis=axis))


def rs509(data, **options):
    path = data / "lofar-rs509/20170621_072634_sb350_xst.dat"
    return paracal.calibrate(path, station="RS509", antenna_set="LBA_SPARSE_EVEN", **options)


def ie613(data, paths=None, **options):
    paths = paths or sorted((data / "lofar-ie613-hba").glob("*xst.dat"))
    settings = {"station": "IE613", "rcu_mode": 5, "hba_elements": "Generic_Int_201512"}
    return paracal.calibrate(paths, **settings, **options)


def xy_phase_from_table(solution, corrections):
    """(time,) degrees: the X-Y phase that a table's (RCU,) corrections leave at one subband."""
    left = np.exp(1j * np.angle(solution.gain[:, :, 0] * corrections[solution.station.rcu]))
    x, y = np.nansum(left, axis=2).T
    return np.angle(y * x.conj() * np.exp(1j * solution.extras["xy_phase_rad"][:, 0]), deg=True)


def ska_low(folder, site, pattern="*.hdf5", **options):
    table = folder / "antenna_locations.txt"
    return paracal.calibrate(sorted(folder.glob(pattern)), antennas=table, site=site, **options)


def sun_coherence(solution, folder, conjugate=False):
    """(pol,): of the calibrated data at 159 MHz, on baselines over 8 m."""
    with h5py.File(next(folder.glob("*_204_*.hdf5"))) as file:
        baselines = file["correlation_matrix/data"][0, 0][:, [0, 3]].T
    baselines = baselines.conj() if conjugate else baselines
    first, second = np.triu_indices(256)
    gain, enu = solution.gain[0, :, -1], solution.station.antenna_enu_m
    lm = solution.sources.direction_lm[0, 0, solution.sources.name.index("Sun")]
    path_m = (enu[first] - enu[second]) @ np.append(lm, np.sqrt(1 - lm @ lm))
    used = np.linalg.norm(enu[first] - enu[second], axis=1) > 8
    with np.errstate(invalid="ignore"):
        calibrated = baselines / (gain[:, first] * gain[:, second].conj())
    phased = (calibrated * np.exp(-2j * np.pi * 159.375e6 / 299_792_458 * path_m))[:, used]
    return np.abs(np.nansum(phased, axis=1)) / np.nansum(np.abs(phased), axis=1)


def nenufar_round_trip(data, scratch):
    """Solve with and without random gains and delays multiplied in; also their RMS phase error."""
    source = data / "nenufar/XST.fits"
    rng = np.random.default_rng(0)
    first, second = np.tril_indices(110)
    offset = rng.uniform(0.5, 2, 110) * np.exp(2j * np.pi * rng.random(110))
    delay_s = rng.uniform(-100e-9, 100e-9, 110)

    def gains(frequency_hz):
        return offset * np.exp(-2j * np.pi * frequency_hz[..., None] * delay_s)

    with fits.open(source, memmap=False) as file:
        rows = file["XST"].data
        gain = gains(rows["xstSubband"] * 195_312.5)
        rows["DATA"] *= gain[..., first] * gain[..., second].conj()
        file.writeto(scratch / "XST.fits")
    plain, corrupted = paracal.calibrate(source), paracal.calibrate(scratch / "XST.fits")
    applied = gains(plain.frequency_hz).reshape(16, 55, 2).transpose(2, 0, 1)
    error_deg = rms(degrees_apart(corrupted.gain[0] * (plain.gain[0] * applied).conj()))
    return plain, corrupted, error_deg


def _pair(values, digits):
    return " / ".join(f"{value:.{digits}f}" for value in values)


def _stated_deg(solution):
    """(time, pol)."""
    relative = solution.gain_sigma / np.abs(solution.gain)
    return np.degrees(np.nanmedian(relative, axis=(2, 3))) / np.sqrt(2)


def _real_rows(data, **options):
    lv614 = paracal.calibrate(data / LV614, station="LV614", **options)
    for name, solution, subband in (("LV614", lv614, 284), ("RS509", rs509(data, **options), 350)):
        apart = from_table(solution, data / f"lofar-{name.lower()}", subband)
        yield f"{name}: spread from the table (°)", _pair(spread(apart), 1)
        yield f"{name}: stated error (°)", _pair(_stated_deg(solution)[0], 1)
    day, table = ie613(data, **options), read_table(data / "lofar-ie613-hba", 192)[101]
    spreads = spread(np.angle(day.gain[:, :, 0] * table[day.station.rcu], deg=True))
    good = day.slots.verdict == "good"
    yield f"IE613: good solves, of {len(good)}", _pair(good.sum(axis=0), 0)
    yield "IE613: their mean spread (°)", _pair(np.mean(spreads, axis=0, where=good), 1)
    yield "IE613: their largest spread (°)", _pair(np.max(spreads * good, axis=0), 1)
    yield "IE613: their mean stated error (°)", _pair(np.mean(_stated_deg(day), 0, where=good), 1)
    apart = xy_phase_from_table(day, table)
    yield "IE613: X-Y phase from the table (°)", f"{np.nanmean(apart):.1f} ± {np.nanstd(apart):.1f}"
    night = ska_low(data / "ska-low-aavs2", AAVS2_SITE, "*0927*.hdf5", **options)
    yield "AAVS2 at night: good solves, of 2", _pair(np.sum(night.slots.verdict == "good", 0), 0)
    yield "AAVS2 at night: power explained", _pair(night.slots.explained_power.min(axis=0), 2)
    for name, site, conjugate in (("AAVS3", AAVS3_SITE, False), ("EDA2", EDA2_SITE, True)):
        folder = data / f"ska-low-{name.lower()}"
        solution = ska_low(folder, site, conjugate=conjugate, **options)
        coherence = sun_coherence(solution, folder, conjugate)
        yield f"{name}: the Sun's coherence at 159 MHz", _pair(coherence, 3)
    nenufar = paracal.calibrate(data / "nenufar/XST.fits", **options)
    yield "NenuFAR: power explained", _pair(nenufar.slots.explained_power[0], 2)


def lofar_sweep(folder, **more):
    troubles = Troubles(interfered_share=0.2, dead_inputs=(73, 171))
    return simulate_lofar(folder, troubles=troubles, **more)


def _sweep_rows(name, sweep, bands_mhz):
    solution, truth = paracal.calibrate(sweep.paths, **sweep.options), sweep.truth
    errors = truth.phase_errors_deg(solution)[0]
    xy_errors = truth.xy_phase_errors_deg(solution, solution.extras["xy_phase_rad"])[0]
    for low, high in bands_mhz:
        band = (truth.frequency_hz >= low * 1e6) & (truth.frequency_hz < high * 1e6)
        error = _pair(rms(errors[:, band], axis=(1, 2)), 2)
        yield [f"{name}, {low}-{high} MHz", solution.verdict, error, f"{rms(xy_errors[band]):.1f}"]


def main(data):
    logging.disable(logging.WARNING)
    fitted, without = (dict(_real_rows(data, sky_map=sky_map)) for sky_map in (None, "none"))
    rows = [[name, figure, without[name]] for name, figure in fitted.items()]
    print(markdown_table(["X / Y", "defaults", "`--sky-map none`"], rows))
    with tempfile.TemporaryDirectory() as scratch:
        folder, table = Path(scratch), read_table(data / "lofar-lv614", 192)
        error_deg = nenufar_round_trip(data, folder)[2]
        print(f"\nNenuFAR: the gains and delays multiplied in come back to {error_deg:.2g}° RMS.\n")
        sweep = lofar_sweep(folder / "lofar", table_gain=1 / table)
        rows = list(_sweep_rows("LOFAR sweep", sweep, [(15, 31), (31, 78)]))
        rows += _sweep_rows("SKA-Low night", simulate_ska_low(folder / "night"), [(50, 350)])
    header = ["simulated", "verdict", "phase error, X / Y (° RMS)", "X-Y phase error (° RMS)"]
    print(markdown_table(header, rows))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
