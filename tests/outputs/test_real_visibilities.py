"""Real Measurement Sets and UVFITS files, from the solve to the programs that apply its gains."""

import shutil

import large_set
import numpy as np
import pytest
from inputs import visibility_files as made
from outputs.test_exports_apply import applied, said_by

import paracal
from paracal.cli import main

pytestmark = pytest.mark.xdist_group("real-visibilities")


def rms_deg(ratio):
    """Of (..., antenna) gains' phases, apart from those that all antennas share."""
    phasor = np.exp(1j * np.angle(ratio))
    phasor *= np.nansum(phasor, axis=-1, keepdims=True).conj()
    assert np.isfinite(phasor).any()
    return np.sqrt(np.nanmean(np.angle(phasor, deg=True) ** 2))


@pytest.fixture(scope="module")
def ovro(real_sets):
    return paracal.calibrate(real_sets["ovro-lwa"])


@pytest.fixture(scope="module")
def mwa_options(shared_data):
    tiles = (shared_data / "mwa" / "core_tiles.txt").read_text().strip()
    return {"sky": shared_data / "mwa" / "fora.sky", "select_antennas": tiles}


@pytest.fixture(scope="module")
def mwa(real_sets, mwa_options):
    return paracal.calibrate(real_sets["mwa"], **mwa_options)


def test_ovro_lwa_needs_no_flags(ovro):
    assert ovro.verdict == "good", ovro.reasons


def test_ovro_lwa_is_poor_with_the_other_sign(real_sets, tmp_path, capsys):
    with pytest.raises(SystemExit) as ended:
        main(["calibrate", str(real_sets["ovro-lwa"]), "--conjugate", "-o", str(tmp_path / "s.h5")])
    assert ended.value.code == 3 and "sign" in capsys.readouterr().out


def test_aavs2s_uvfits_file_gives_the_gains_of_its_correlators(shared_data):
    folder = shared_data / "ska-low-aavs2"
    converted = paracal.calibrate(folder / "chan_204_20230823T055556.uvfits")
    raw = paracal.calibrate(
        folder / "correlation_burst_204_20230823_21356_0.hdf5",
        antennas=folder / "antenna_locations.txt",
        site=(-26.7033283, 116.67081, 0),
    )
    assert (converted.verdict, raw.verdict) == ("good", "good")
    assert np.isfinite(converted.gain * raw.gain).sum(axis=-1).min() > 190
    assert rms_deg(converted.gain * raw.gain.conj()) < 2


def test_the_mwas_core_is_good(mwa):
    assert mwa.verdict == "good", mwa.reasons


def test_the_mwas_core_has_short_delays(mwa):
    assert np.isfinite(mwa.delay_s).sum(axis=-1).min() > 35
    assert np.nanstd(mwa.delay_s, axis=-1).max() < 2e-9


def test_ovro_lwa_as_uvh5_phased_elsewhere_and_without_autocorrelations(ovro, real_sets, tmp_path):
    from pyuvdata import UVData

    with made.offline():
        data = UVData.from_file(str(real_sets["ovro-lwa"]))
        data.select(ant_str="cross")
        data.phase(ra=5.2, dec=0.7, cat_name="elsewhere")
    again = paracal.calibrate(made.write(data, tmp_path / "again.uvh5"))
    assert rms_deg(again.gain * ovro.gain.conj()) < 3


def test_nothing_is_left_to_solve_after_pyuvdata(ovro, real_sets, tmp_path):
    said_by(paracal.export_calh5, ovro, tmp_path / "g.calh5")
    said_by(paracal.export_calfits, ovro, tmp_path / "g.calfits")
    one, other = (applied(real_sets["ovro-lwa"], path) for path in sorted(tmp_path.glob("g.*")))
    np.testing.assert_allclose(one.data_array, other.data_array, rtol=1e-5)
    again = paracal.calibrate(made.write(one, tmp_path / "calibrated.uvh5"))
    assert rms_deg(again.gain) < 2 < 45 < rms_deg(ovro.gain)


def test_nothing_is_left_to_solve_after_dp3(mwa, mwa_options, real_sets, apply_in_dp3, tmp_path):
    assert not mwa.station.origin.conjugated
    said_by(paracal.export_h5parm, mwa, tmp_path / "g.h5")
    apply_in_dp3(real_sets["mwa"], "g.h5")
    again = paracal.calibrate(tmp_path / "out.ms", **mwa_options)
    assert rms_deg(again.gain) < 2 < 45 < rms_deg(mwa.gain)


def test_nor_on_a_set_of_the_other_sign(ovro, real_sets, apply_in_dp3, tmp_path):
    from casacore.tables import table

    # DP3 takes any set's correlations for XX, XY, YX, YY, and this one's are XX, YY, XY, YX.
    ordered, order = shutil.copytree(real_sets["ovro-lwa"], tmp_path / "in.ms"), [0, 2, 3, 1]
    with table(str(ordered), readonly=False, ack=False) as main:
        for column in ("DATA", "FLAG", "WEIGHT"):
            main.putcol(column, main.getcol(column)[..., order])
    with table(str(ordered / "POLARIZATION"), readonly=False, ack=False) as hands:
        for column in ("CORR_TYPE", "CORR_PRODUCT"):
            hands.putcol(column, hands.getcol(column)[:, order])
    assert ovro.station.origin.conjugated
    said_by(paracal.export_h5parm, ovro, tmp_path / "g.h5")
    apply_in_dp3(ordered, "g.h5")
    assert rms_deg(paracal.calibrate(tmp_path / "out.ms").gain) < 2


def test_a_set_larger_than_the_memory_limit_gives_one_answer_on_two_agents(tmp_path):
    truth = large_set.write_set(tmp_path, n_antennas=32, n_channels=8, n_times=2)
    inputs = {"inputs": tmp_path / "large.ms", "sky": tmp_path / "large.sky", "element": "tile"}
    whole = paracal.calibrate(**inputs)
    shared = paracal.calibrate(**inputs, agents=2, memory_limit="200kB")
    assert whole.verdict == "good" and large_set.phase_error_deg(whole.gain, truth) < 2
    np.testing.assert_allclose(shared.gain, whole.gain, rtol=1e-4)
