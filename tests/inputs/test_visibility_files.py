"""Measurement Sets, UVFITS and UVH5 against pyuvdata, casacore and a correlator's own file."""

import tarfile

import h5py
import numpy as np
import pytest
from inputs import visibility_files as made
from inputs.station_files import hermitian, plan_of, reader, write_xst
from inputs.test_hands_and_elements import both_hands

import paracal
from paracal._inspection import inspect_inputs
from paracal_api.v1 import inputs_pb2
from paracal_common.errors import InputError
from paracal_common.inputs.opening import load_text_file
from paracal_common.model.listing import Listing
from paracal_common.read_options import ReadOptions, TextFile
from paracal_common.wire.convert import decode, encode

ALL = np.arange(10)
XX = made.COVARIANCE[..., ::2, ::2]
each_format = pytest.mark.parametrize("suffix", made.SUFFIXES)


@pytest.fixture(autouse=True)
def _offline():
    with made.offline():
        yield


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, atol=2e-3)


@each_format
def test_phased_files_give_back_the_covariances_and_the_station(visibility_files, suffix):
    opened = reader(visibility_files[suffix])
    listing, station = opened.listing, opened.listing.station
    assert_close(both_hands(opened, 7), made.COVARIANCE[0, 7])
    order = np.array([9, 4, 5, 0, 1])
    found = opened.read(2, (0, 0), order)
    assert_close(found.matrix, XX[2, order])
    assert found.weight is None and not listing.warnings
    np.testing.assert_allclose(listing.frequency_hz, made.FREQUENCY_HZ)
    np.testing.assert_allclose(listing.time_unix_s[:, 0], made.TIME_UNIX_S, atol=1e-3, rtol=0)
    assert listing.n_samples == pytest.approx(250_000)
    assert (station.name, station.antenna_names) == ("OVRO-LWA", tuple("abcdef"))
    assert_close(station.antenna_enu_m, made.ENU_M - made.ENU_M.mean(axis=0))
    assert_close(station.site, made.SITE)
    assert station.element == "dipole"
    origin = decode(encode(listing, inputs_pb2.Listing()), Listing).station.origin
    assert origin.conjugated == (suffix == "uvh5") and "unused" in origin.antenna_names
    assert origin.antenna_numbers[origin.antenna_index].tolist() == made.NUMBERS.tolist()
    mirrored = reader(visibility_files[suffix], conjugate=True)
    assert_close(both_hands(mirrored, 7), made.COVARIANCE[0, 7].conj())
    assert mirrored.listing.station.origin.conjugated != origin.conjugated


@each_format
def test_untidy_files_are_read_alike(phased_data, tmp_path, suffix):
    """No autocorrelations, a missing and a reversed baseline, two fields, rows by baseline."""
    data = phased_data.copy()
    later = data.time_array > data.time_array.min()
    data.phase(ra=0.3, dec=1.0, cat_name="second", select_mask=later)
    missing = (data.ant_1_array == 2) & (data.ant_2_array == 5)
    data.select(blt_inds=np.flatnonzero((data.ant_1_array != data.ant_2_array) & ~missing))
    data.conjugate_bls(np.flatnonzero(data.ant_1_array == 3))
    data.reorder_blts("baseline")
    row = data.antpair2ind(2, 3)
    data.flag_array[row, 4, 0], data.nsample_array[row, 6, 0] = True, 0.5
    data.data_array[row, 8, 0] = np.nan
    opened = reader(made.write(data, tmp_path / f"a.{suffix}"))
    weight = np.tile(1 - np.eye(6), (10, 1, 1))
    weight[:, [0, 2], [2, 0]] = 0
    crossed = weight[0].copy()
    weight[[[4], [6], [8]], [0, 1], [1, 0]] = [[0], [0.5], [0]]
    for time in (0, 2):
        found = opened.read(time, (0, 0), ALL)
        assert found.autocorrelations is None
        assert_close(found.weight, weight)
        assert_close(found.matrix, XX[time] * (weight > 0))
    assert_close(opened.read(1, (0, 1), ALL).matrix, made.COVARIANCE[1, :, ::2, 1::2] * crossed)


@pytest.mark.parametrize("kind", ["unprojected", "driftscan", "early"])
def test_uvh5_that_is_not_phased_to_a_fixed_direction(tmp_path, kind):
    data = made.unphased()
    if kind == "driftscan":
        data.phase(lon=1.0, lat=1.2, cat_type="driftscan", phase_frame="altaz", cat_name="drift")
    path = made.write(data, tmp_path / "a.uvh5")
    if kind == "early":
        with h5py.File(path, "r+") as file:
            del file["Header/phase_center_catalog"], file["Header/phase_center_id_array"]
            file["Header/phase_type"] = np.bytes_("drift")
            for key in ("flags", "nsamples", "visdata"):
                values = file["Data"].pop(key)[()][:, None]
                if key == "visdata":
                    values = np.rec.fromarrays(
                        [1e5 * values.real, 1e5 * values.imag], [("r", "i4"), ("i", "i4")]
                    )
                file["Data"][key] = values
    scale = 1e5 if kind == "early" else 1
    assert_close(reader(path).read(1, (0, 0), ALL).matrix / scale, XX[1])


@each_format
def test_averages_stay_within_a_window_and_carry_their_share(visibility_files, suffix):
    opened = reader(visibility_files[suffix], average_channels=3, average_times=2)
    groups = [[0, 1, 2], [3, 4], [5, 6, 7], [8, 9]]
    listing = opened.listing
    np.testing.assert_allclose(listing.frequency_hz, [made.FREQUENCY_HZ[g].mean() for g in groups])
    assert_close(listing.time_unix_s[:, 0] - made.TIME_UNIX_S[0], [5, 20])
    assert listing.n_samples == pytest.approx(6 * 250_000)
    assert len(listing.station.origin.frequency_hz) == 10
    for slot, times in enumerate([[0, 1], [2]]):
        found = opened.read(slot, (0, 0), np.arange(4))
        assert_close(found.matrix, [XX[times][:, g].mean(axis=(0, 1)) for g in groups])
        assert_close(found.weight[:, 0, 1], [len(g) * len(times) / 6 for g in groups])


def test_tiles_need_a_sky_and_keep_their_phase_centre_sharp(tmp_path):
    data = made.unphased("MWA", 4.0)
    data.phase(ra=5.2, dec=0.7, cat_name="target")
    data.data_array[:] = 1
    path = made.write(data, tmp_path / "a.uvh5")
    averaged = reader(path, average_channels=5, average_times=3)
    assert averaged.listing.station.element is None
    np.testing.assert_allclose(
        averaged.read(0, (0, 0), np.array([1])).matrix,
        reader(path).read(1, (0, 0), np.array([7])).matrix,
        atol=2e-5,
    )
    with pytest.raises(InputError, match=r"tiles or dishes.*give --sky"):
        paracal.calibrate(path)
    assert "give --sky" in inspect_inputs([str(path)], ReadOptions())["problems"][0]
    assert not inspect_inputs([str(path)], ReadOptions(element="dipole"))["problems"]


@pytest.mark.parametrize(
    ("name", "diameter_m", "element", "azimuths", "warned"),
    [
        ("HERA", 14.0, None, (90, 0), False),
        ("AAVS2", 1.6, "skala4", (90, 0), False),
        ("SKA-Low", 38.0, None, (90, 0), False),
        ("AARTFAAC", 1.0, "lba", (), False),
        ("New array", 1.0, "dipole", (90, 0), True),
    ],
)
def test_the_element_follows_the_telescope(tmp_path, name, diameter_m, element, azimuths, warned):
    listing = reader(made.write(made.unphased(name, diameter_m), tmp_path / "a.uvh5")).listing
    assert (listing.station.element, listing.station.dipole_azimuth_deg) == (element, azimuths)
    assert bool(listing.warnings) == warned


def test_a_table_replaces_positions_that_belong_to_another_array(phased_data, tmp_path):
    path = made.write(phased_data, tmp_path / "a.uvh5")
    with h5py.File(path, "r+") as file:
        file["Header/antenna_positions"][:] = np.roll(file["Header/antenna_positions"], 2, axis=0)
    with pytest.raises(InputError, match="neither sign"):
        reader(path)
    rows = [f"{n} {e} {north} {u}" for n, (e, north, u) in zip("abcdef", made.ENU_M, strict=True)]
    opened = reader(path, antennas=TextFile(name="t", text="\n".join(rows[::-1])))
    assert_close(opened.listing.station.antenna_enu_m, made.ENU_M)
    assert_close(opened.read(0, (0, 0), ALL).matrix, XX[0])


def test_long_baselines_can_be_cut_in_any_format(visibility_files, tmp_path):
    xst = write_xst(tmp_path, hermitian(192))
    for path, options in ((visibility_files["ms"], {}), (xst, {"station": "LV614", "rcu_mode": 3})):
        opened = reader(path, max_baseline_m=40, **options)
        enu = opened.listing.station.antenna_enu_m
        short = np.linalg.norm(enu[:, None] - enu, axis=-1) <= 40
        found, whole = (x.read(0, (1, 1), ALL[:1]) for x in (opened, reader(path, **options)))
        assert not short.all()
        np.testing.assert_array_equal(found.weight[0], short)
        np.testing.assert_array_equal(found.matrix, whole.matrix * short)
        with pytest.raises(InputError, match="no baseline as short"):
            reader(path, max_baseline_m=0.1, **options)


def unpacked(archive, folder):
    with tarfile.open(archive) as tar:
        tar.extractall(folder, filter="data")
    return next(folder.glob("*.ms"))


@pytest.mark.parametrize(
    ("archive", "conjugated", "yy"),
    [("ovro-lwa/ovro.ms.tar.gz", True, 1), ("mwa/1102865728_small.ms.tar.gz", False, 3)],
)
def test_real_measurement_sets_match_their_rows(shared_data, tmp_path, archive, conjugated, yy):
    from casacore.tables import table

    path = unpacked(shared_data / archive, tmp_path)
    opened = reader(path)
    listing = opened.listing
    found = opened.read(0, (1, 1), np.arange(len(listing.frequency_hz)))
    with table(str(path), ack=False) as main:
        data, flag = main.getcol("DATA")[..., yy], main.getcol("FLAG")[..., yy]
        antennas = np.array([main.getcol("ANTENNA1"), main.getcol("ANTENNA2")])
        turns = np.outer(main.getcol("UVW")[:, 2], listing.frequency_hz) / 299_792_458
    first, second = np.searchsorted(np.unique(antennas), antennas)
    expected = data * np.exp(2j * np.pi * turns) * ~flag
    assert listing.station.origin.conjugated == conjugated
    assert "XY and YX" not in "".join(listing.warnings)
    assert (found.autocorrelations is not None) == conjugated
    assert ("one ionosphere" in "".join(listing.warnings)) != conjugated
    np.testing.assert_allclose(
        found.matrix[:, first, second].T, expected.conj() if conjugated else expected, rtol=1e-5
    )
    assert len(plan_of([path, path], element="dipole")[1].listings) == 1


def test_the_aavs2_uvfits_file_holds_its_correlators_data(shared_data):
    folder = shared_data / "ska-low-aavs2"
    table = load_text_file(folder / "antenna_locations.txt")
    raw = reader(folder / "correlation_burst_204_20230823_21356_0.hdf5", antennas=table)
    opened = reader(folder / "chan_204_20230823T055556.uvfits")
    assert opened.listing.station.element == "skala4"
    assert "XY and YX make sense only if exchanged" in opened.listing.warnings[-1]
    offset = opened.listing.station.antenna_enu_m - raw.listing.station.antenna_enu_m
    assert np.ptp(offset, axis=0).max() < 0.01
    for hands in np.ndindex(2, 2):
        found, expected = opened.read(0, hands, ALL[:1]), raw.read(0, hands, ALL[:1]).matrix
        used = (found.weight > 0) & ~np.eye(256, dtype=bool)
        a, b = found.matrix[used], expected[used]
        assert np.vdot(a, b).real / np.linalg.norm(a) / np.linalg.norm(b) > 0.9999, hands
