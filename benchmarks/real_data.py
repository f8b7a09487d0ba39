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
from paracal.simulation.acc import international_field, simulate_acc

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


def _real_rows(data, weak_sources):
    lv614 = paracal.calibrate(data / LV614, station="LV614", weak_sources=weak_sources)
    apart = from_table(lv614, data / "lofar-lv614", 284)
    yield "LV614: RMS from the table (°)", _pair(rms(apart, axis=1), 1)
    apart = from_table(rs509(data, weak_sources=weak_sources), data / "lofar-rs509", 350)
    yield "RS509: median from the table (°)", _pair(np.nanmedian(np.abs(apart), axis=1), 1)
    for name, site, conjugate in (("AAVS3", AAVS3_SITE, False), ("EDA2", EDA2_SITE, True)):
        folder = data / f"ska-low-{name.lower()}"
        solution = ska_low(folder, site, conjugate=conjugate, weak_sources=weak_sources)
        coherence = sun_coherence(solution, folder, conjugate)
        yield f"{name}: the Sun's coherence at 159 MHz", _pair(coherence, 3)
        # The upper channel is at nearly twice the lower one's frequency.
        turns = np.exp(
            1j * (2 * np.angle(solution.gain[0, :, 0]) - np.angle(solution.gain[0, :, 1]))
        )
        yield f"{name}: agreement of the two channels", _pair(abs(np.nanmean(turns, axis=1)), 2)
    nenufar = paracal.calibrate(data / "nenufar/XST.fits", weak_sources=weak_sources)
    yield "NenuFAR: share of the power explained", _pair(nenufar.slots.explained_power[0], 2)


def _sweep_row(data, scratch, seed):
    table = read_table(data / "lofar-lv614", 192)
    sweep = simulate_acc(scratch, *international_field("LV614"), 1 / table, seed=seed)
    settings = {"station": "LV614", "rcu_mode": 3}
    solution = paracal.calibrate(sweep.path, **settings)
    row = [seed, solution.verdict]
    errors = sweep.phase_errors_deg(solution.gain[0]).transpose(0, 2, 1)
    errors = errors[~np.isnan(errors).all(axis=2)]
    row += [rms(errors), rms(errors, axis=1).max(), solution.solve_seconds]
    for options in ({}, {"gain_model": "per-subband"}):
        other = paracal.calibrate(sweep.path, weak_sources=False, **settings, **options)
        row.append(rms(sweep.phase_errors_deg(other.gain[0])))
    return row


def main(data):
    logging.disable(logging.WARNING)
    fitted, ignored = (dict(_real_rows(data, weak_sources)) for weak_sources in (True, False))
    rows = [[name, figure, ignored[name]] for name, figure in fitted.items()]
    print(markdown_table(["X / Y", "defaults", "`--no-weak-sources`"], rows))
    with tempfile.TemporaryDirectory() as scratch:
        error_deg = nenufar_round_trip(data, Path(scratch))[2]
        print(f"\nNenuFAR: the gains and delays multiplied in come back to {error_deg:.2g}° RMS.\n")
        rows = [_sweep_row(data, Path(scratch), seed) for seed in range(6)]
    header = ["sweep's seed", "verdict", "RMS (°)", "worst input (°)", "solve (s)"]
    print(markdown_table([*header, "no weak sources (°)", "plain, per subband (°)"], rows))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
