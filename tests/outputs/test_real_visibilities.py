"""Real Measurement Sets and UVFITS files, from the solve to the programs that apply its gains."""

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
    rms = np.sqrt(np.nanmean(np.angle(phasor, deg=True) ** 2))
    print("RMS", rms)
    return rms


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
    assert rms_deg(converted.gain / raw.gain) < 2


def test_the_mwas_core_is_good(mwa):
    assert mwa.verdict == "good", mwa.reasons


def test_the_mwas_core_has_short_delays(mwa):
    print(np.nanstd(mwa.delay_s, axis=-1), np.sqrt(np.nanmean(mwa.delay_s**2, axis=-1)),np.isfinite(mwa.delay_s).sum(axis=-1))
    assert np.isfinite(mwa.delay_s).sum(axis=-1).min() > 35
    assert np.nanstd(mwa.delay_s, axis=-1).max() < 2e-9


def test_ovro_lwa_as_uvh5_phased_elsewhere_and_without_autocorrelations(ovro, real_sets, tmp_path):
    from pyuvdata import UVData

    with made.offline():
        data = UVData.from_file(str(real_sets["ovro-lwa"]))
        data.select(ant_str="cross")
        data.phase(ra=5.2, dec=0.7, cat_name="elsewhere")
    again = paracal.calibrate(made.write(data, tmp_path / "again.uvh5"))
    assert rms_deg(again.gain / ovro.gain) < 3


@pytest.mark.parametrize("format", ["calh5", "calfits"])
def test_nothing_is_left_to_solve_after_pyuvdata(ovro, real_sets, tmp_path, format):
    said_by(getattr(paracal, f"export_{format}"), ovro, table := tmp_path / f"g.{format}")
    calibrated = made.write(applied(real_sets["ovro-lwa"], table), tmp_path / "calibrated.uvh5")
    assert rms_deg(paracal.calibrate(calibrated).gain) < 2 < 45 < rms_deg(ovro.gain)


@pytest.mark.parametrize(("name", "conjugated"), [("ovro-lwa", True), ("mwa", False)])
def test_nothing_is_left_to_solve_after_dp3(request, real_sets, apply_in_dp3, tmp_path, name, conjugated):
    solution = request.getfixturevalue(name.removesuffix("-lwa"))
    options = request.getfixturevalue("mwa_options") if name == "mwa" else {}
    assert solution.station.origin.conjugated == conjugated
    said_by(paracal.export_h5parm, solution, tmp_path / "g.h5", keep_poor=True)
    apply_in_dp3(real_sets[name], "g.h5")
    again = paracal.calibrate(tmp_path / "out.ms", **options)
    assert rms_deg(again.gain) < 2 < 20 < rms_deg(solution.gain)


def test_a_set_larger_than_the_memory_limit_gives_one_answer_on_two_agents(tmp_path):
    truth = large_set.write_set(tmp_path, n_antennas=32, n_channels=48)
    whole = large_set.solve(tmp_path)[1]
    shared = large_set.solve(tmp_path, "--agents", 2, "--memory-limit", "200kB")[1]
    assert large_set.phase_error_deg(whole, truth) < 1
    np.testing.assert_allclose(shared, whole, rtol=1e-4)
