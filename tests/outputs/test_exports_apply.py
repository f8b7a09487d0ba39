"""Exports of known gains, applied by pyuvdata and by hand to the files that they belong to."""

import shutil
import socket
import sys
import warnings
from dataclasses import replace

import h5py
import numpy as np
import pytest
from inputs import visibility_files as made
from outputs.made_solutions import (
    START_UNIX_S,
    SUBBAND_HZ,
    assemble,
    lofar_station,
    random_gains,
    slot_result,
    solution_of,
    with_combined,
)
from outputs.test_h5parm_export import exported

import paracal
from paracal._outputs import is_kind
from paracal.cli import main
from paracal_common.inputs.opening import open_input
from paracal_common.options import Options

pytestmark = pytest.mark.xdist_group("exports-apply")

HANDS = [(0, 0), (1, 1), (0, 1), (1, 0)]


def said_by(export, *arguments, **choices):
    with warnings.catch_warnings(record=True, action="always") as caught:
        export(*arguments, **choices)
    assert {warning.category for warning in caught} <= {paracal.ExportWarning}
    return "\n".join(str(warning.message) for warning in caught)


def caltable(solution, path, **choices):
    """Return the (subband, RCU) corrections and the warnings."""
    said = said_by(paracal.export_caltable, solution, path, **choices)
    body = path.read_bytes().partition(b"HeaderStop\n")[2]
    return np.frombuffer(body, "<c16").reshape(512, -1), said


def read_table(path):
    from pyuvdata import UVCal

    with made.offline():
        return UVCal.from_file(str(path), file_type=path.suffix[1:])


def applied(data_path, table_path):
    from pyuvdata import UVData, utils

    with made.offline():
        data = UVData.from_file(str(data_path))
        return utils.uvcalibrate(data, read_table(table_path), inplace=False)


def with_xy_phase(solution, phase, sigma=0.01):
    shape = solution.time_unix_s.shape
    phases = {"xy_phase_rad": phase, "xy_phase_sigma_rad": sigma}
    extras = {name: np.broadcast_to(value, shape) for name, value in phases.items()}
    return replace(solution, extras=solution.extras | extras)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("apply")
    with made.offline():
        data = made.unphased()
        data.phase(ra=5.2, dec=0.7, cat_name="far from the zenith")
        data.telescope.feed_angle[:] = np.radians([90, 0])
        north = data.copy()
        north.telescope.set_feeds_from_x_orientation("north", feeds=["x", "y"])
    found = {suffix: made.write(data, folder / f"a.{suffix}") for suffix in ("uvfits", "uvh5")}
    found["ms"] = made.write(data, folder / "a.ms")
    return found | {f"north.{x}": made.write(north, folder / f"north.{x}") for x in made.SUFFIXES}


def solution_for(path, delay_s=np.nan, **settings):
    """Return random gains for a file, as a solution with all that a solve keeps of the file."""
    options = Options(**settings)
    listing = open_input(path, path.name, options).listing
    gain = random_gains((len(listing.time_unix_s), 2, len(listing.frequency_hz), 6))
    gain[:, 1, 1:3, 4] = np.nan
    rows = [[slot_result(pol, delay_s=np.broadcast_to(delay_s, 6)) for pol in t] for t in gain]
    axes = listing.station, listing.frequency_hz, listing.time_unix_s
    return assemble(rows, *axes, options=options)


def assert_divided_by(gain, data, tmp_path):
    """Read pyuvdata's result back as paracal reads any file, and hold it to the signal model."""
    path = made.write(data, tmp_path / "calibrated.uvh5")
    reader = open_input(path, path.name, Options())
    for time in range(3):
        for a, b in HANDS:
            seen = reader.read(time, (a, b), np.arange(10))
            factor = gain[time, a, :, :, None] * gain[time, b, :, None, :].conj()
            kept = np.ones(factor.shape, bool) if seen.weight is None else seen.weight > 0
            np.testing.assert_array_equal(kept, np.isfinite(factor))
            raw = made.COVARIANCE[time, :, a::2, b::2]
            np.testing.assert_allclose((seen.matrix * factor)[kept], raw[kept], rtol=2e-3)


@pytest.mark.parametrize(
    ("file", "format"),
    [
        *((file, "calh5") for file in ("uvh5", "uvfits", "ms", "north.ms")),
        *((file, "calfits") for file in ("uvh5", "north.uvh5", "north.uvfits")),
    ],
)
def test_uvcalibrate_undoes_the_gains_and_the_xy_phase(files, tmp_path, monkeypatch, file, format):
    phase = np.linspace(0.3, 2.0, 30).reshape(3, 10)
    solution = with_xy_phase(solution_for(files[file]), phase)
    table = tmp_path / f"g.{format}"
    monkeypatch.setattr(socket, "socket", None)
    assert said_by(getattr(paracal, f"export_{format}"), solution, table, xy_phase=True) == ""
    assert is_kind(table, format) and not is_kind(files[file], format)
    whole = solution.gain * np.exp(1j * phase[:, None, :, None] * np.arange(2)[:, None, None])
    assert_divided_by(whole, applied(files[file], table), tmp_path)


@pytest.mark.parametrize("format", ["calh5", "calfits"])
def test_averaged_gains_reach_every_channel_and_time(files, tmp_path, format):
    delay_s = np.arange(6) * 1e-6
    solution = solution_for(files["uvh5"], delay_s, average_channels=5, average_times=2)
    getattr(paracal, f"export_{format}")(solution, table := tmp_path / f"g.{format}")
    offset_hz = np.tile(25e3 * np.arange(-2, 3), 2)[:, None]
    gain = solution.gain[[0, 0, 1]].repeat(5, axis=2) * np.exp(-2j * np.pi * offset_hz * delay_s)
    assert_divided_by(gain, applied(files["uvh5"], table), tmp_path)


def test_every_export_holds_the_combined_gains(files, tmp_path):
    gain = random_gains((2, 10, 6), seed=5)
    gain[0, :, 2] = np.nan
    solution = with_combined(solution_for(files["uvh5"]), gain)
    paracal.export_calfits(solution, tmp_path / "g.calfits")
    assert_divided_by(
        np.stack([gain] * 3), applied(files["uvh5"], tmp_path / "g.calfits"), tmp_path
    )

    gain = 50 * random_gains((2, 3, 48), seed=5)
    poor = slot_result(random_gains((3, 48)), verdict="poor", reasons=("Faint.",))
    solution = with_combined(assemble([[poor, poor]] * 3), gain)
    soltab, held, said = exported(solution, tmp_path / "g.h5")
    np.testing.assert_allclose(held, gain[None])
    assert soltab["weight"].all() and said == ""
    table, said = caltable(solution, tmp_path / "t.dat")
    median = np.median(abs(gain), axis=-1, keepdims=True)
    np.testing.assert_allclose(table[200:203, 1::2], (median / gain)[1])
    assert "POOR" not in said
    assert (
        "Few." in exported(with_combined(solution, gain, reasons=("Few.",)), tmp_path / "g.h5")[2]
    )


def test_a_stations_own_solution_is_written_in_pyuvdatas_sign(tmp_path):
    good = slot_result(random_gains((2, 5)))
    poor = replace(good, verdict="poor", reasons=("Bruit é.",))
    # Years past the tables of the Earth's rotation that astropy ships with.
    times = START_UNIX_S + 5e8 + np.array([[0.0, 0], [10, 10], [30, 30]])
    solution = assemble([[good, good], [good, poor], [good, good]], time_unix_s=times)
    assert "left out" in said_by(paracal.export_calfits, solution, tmp_path / "g.calfits")
    table = read_table(tmp_path / "g.calfits")
    assert table.flag_array.mean(axis=(0, 1)).tolist() == [[0, 0], [0, 1], [1, 1], [0, 0]]
    np.testing.assert_allclose(table.gain_array[:, :, 0, 0], good.gain.T.conj())


def test_what_a_format_cannot_hold_is_refused(tmp_path, monkeypatch):
    gain = random_gains((1, 2, 3, 5))
    uneven = solution_of(gain, frequency_hz=np.array([50e6, 51e6, 52.3e6]))
    with pytest.raises(paracal.InputError, match=r"channels that lie on no even grid.*calh5"):
        paracal.export_calfits(uneven, tmp_path / "g")
    with pytest.raises(paracal.InputError, match="lacks the site"):
        paracal.export_calh5(solution_of(gain, station=lofar_station(5, site=None)), tmp_path / "g")
    monkeypatch.setitem(sys.modules, "pyuvdata", None)
    with pytest.raises(
        paracal.InputError, match=r"checkout, run: pip install '\.\[visibilities\]'"
    ):
        paracal.export_calh5(uneven, tmp_path / "g")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("conjugate", [False, True])
def test_an_h5parm_has_the_files_sign_and_whole_antenna_table(files, tmp_path, conjugate):
    solution = solution_for(files["uvh5"], conjugate=conjugate)
    soltab, gain, said = exported(solution, tmp_path / "g.h5")
    assert b"".join(soltab["ant"]) == b"abcdefunused" and said == ""
    assert not soltab["weight"][:, :, 6].any() and not soltab["weight"][:, 1:3, 4, 1].any()
    expected = solution.gain if conjugate else solution.gain.conj()
    np.testing.assert_allclose(gain[..., :4], expected[..., :4])


def test_tables_with_the_xy_phase_calibrate_raw_cross_hands(tmp_path):
    """Each slot has its own reference antennas, and so its own X-Y phase for the same station."""
    truth, model = random_gains((2, 2, 48)), random_gains((2, 48, 48), seed=1)
    raw = truth[0, :, :, None] * model * truth[1, :, None, :].conj()
    rows, phases = [], []
    for references in ((0, 0), (0, 7), (3, 0), (0, 0)):
        x, y = (np.angle(truth[pol][:, [at]]) for pol, at in enumerate(references))
        slots = zip(truth * np.exp(-1j * np.array([x, y])), references, strict=True)
        rows.append([slot_result(gain, reference_antenna=at) for gain, at in slots])
        phases.append((y - x)[:, 0])
    solution = with_xy_phase(assemble(rows), np.array(phases))
    for (x, y), phase in zip(solution.gain, phases, strict=True):
        turned = y * np.exp(1j * phase[:, None])
        np.testing.assert_allclose(x[..., None] * turned[:, None].conj() * model, raw)

    for x, y in exported(solution, tmp_path / "g.h5", xy_phase=True)[1]:
        np.testing.assert_allclose(raw / (x[..., None] * y[:, None].conj()), model)
    spoilt = with_xy_phase(solution, phases + np.array([[0], [0], [0], [1.5]]))
    combined = with_combined(solution, truth * np.exp([[[0.4j]], [[-1j]]]))
    stated = with_combined(assemble(rows), combined.combined.gain, xy_phase_rad=np.full(2, 1.4))
    for each in (spoilt, combined, stated):
        table = caltable(each, tmp_path / "t.dat", xy_phase=True)[0][200:202]
        calibrated = table[:, 0::2, None] * raw * table[:, None, 1::2].conj()
        np.testing.assert_allclose(np.angle(calibrated / model), 0, atol=1e-6)


def test_an_xy_phase_that_is_absent_partial_or_uncertain_is_told(tmp_path):
    solution = solution_of(random_gains((1, 2, 3, 48)))
    for export in (paracal.export_caltable, paracal.export_h5parm, paracal.export_calh5):
        for lacking in (solution, with_xy_phase(solution, np.nan)):
            with pytest.raises(paracal.InputError, match=r"no X-Y phase.*without --xy-phase"):
                export(lacking, tmp_path / "g.h5", xy_phase=True)
    assert not list(tmp_path.iterdir())
    rough = with_xy_phase(solution, [1, 1, np.nan], np.radians([2, 25, np.nan]))
    for export in (paracal.export_caltable, paracal.export_h5parm):
        said = said_by(export, rough, tmp_path / "g.h5", xy_phase=True)
        assert "not measured in the solution's subbands 2." in said and "up to 25°" in said


def test_interpolation_does_not_bridge_an_inputs_flagged_stretch(tmp_path):
    gain = np.tile(random_gains((1, 2, 1, 48)), (1, 1, 5, 1))
    gain[0, 0, 2, 5] = np.nan
    rows = [[slot_result(pol, delay_s=np.zeros(48)) for pol in gain[0]]]
    solution = assemble(rows, frequency_hz=SUBBAND_HZ * np.arange(200, 250, 10))
    table, said = caltable(solution, tmp_path / "t.dat", interpolate=True)
    assert list(np.argwhere(table[200:241] == 1).T[0] + 200) == list(range(211, 230))
    assert "RCU 10: written as 1+0i (19 in all). Subbands concerned: 211-229." in said


def test_strict_leaves_the_old_table_in_place_of_a_poor_one(tmp_path, capsys):
    def export(solution, *flags):
        paracal.write_solution(tmp_path / "s.h5", solution)
        with pytest.raises(SystemExit) as ended:
            main(["export", str(tmp_path / "s.h5"), "--format", "h5parm", "-o", str(out), *flags])
        with h5py.File(out) as file:
            return ended.value.code, file["sol000"].attrs["paracal_verdict"]

    out, good = tmp_path / "g.h5", slot_result(random_gains((1, 5)))
    poor = assemble([[good, replace(good, verdict="poor", reasons=("Only noise.",))]])
    assert export(assemble([[good, good]]), "--strict") == (0, b"good")
    assert export(poor, "--strict") == (3, b"good")
    assert "Only noise." in capsys.readouterr().err
    assert export(poor) == (0, b"poor")


@pytest.mark.parametrize(
    ("codes", "order"), [([9, 12, 10, 11], "XX,YY,XY,YX"), ([9, 10, 11, 12], None)]
)
def test_an_h5parm_warns_of_correlations_that_dp3_would_mistake(files, tmp_path, codes, order):
    from casacore.tables import table

    path = shutil.copytree(files["ms"], tmp_path / "a.ms")
    with table(str(path / "POLARIZATION"), readonly=False, ack=False) as setups:
        setups.putcol("CORR_TYPE", np.tile(codes, (setups.nrows(), 1)))
    paracal.write_solution(tmp_path / "s.h5", solution_for(path))
    said = said_by(paracal.export_h5parm, tmp_path / "s.h5", tmp_path / "g.h5")
    assert f"correlations as {order}," in said if order else "correlations" not in said


def test_an_h5parm_is_silent_on_the_order_of_other_formats(files, tmp_path):
    solution = solution_for(files["uvh5"])
    assert solution.station.origin.correlation_orders == ("XX,YY,XY,YX",)
    assert "correlations" not in said_by(paracal.export_h5parm, solution, tmp_path / "g.h5")
