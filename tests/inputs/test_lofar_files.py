import os

import h5py
import numpy as np
import pytest
from inputs.station_files import STAMP, STAMP_UNIX_S, hermitian, plan_of, reader, write_xst

from paracal_common.errors import InputError
from paracal_common.inputs.lofar_layout import _database
from paracal_common.inputs.opening import load_text_file

ONLY = np.array([0])
SPARSE = {"station": "CS002", "antenna_set": "LBA_SPARSE_EVEN"}


def test_an_xst_file_gives_even_and_odd_rcus_at_centred_times(tmp_path):
    stored = hermitian(3, 192)
    opened = reader(
        write_xst(tmp_path, stored, f"DE603_{STAMP}_mode_3_xst_sb297.dat"), integration=10
    )
    assert opened.listing.frequency_hz.tolist() == [58_007_812.5]
    assert (opened.listing.time_unix_s[:, 0] - STAMP_UNIX_S).tolist() == [-5, 5, 15]
    assert opened.listing.n_samples == 1_953_125
    np.testing.assert_array_equal(opened.read(2, (1, 1), ONLY).matrix[0], stored[2, 1::2, 1::2])


@pytest.mark.parametrize(
    ("options", "megahertz"),
    [
        ({"rcu_mode": 3, "clock": 160}, 46.875),
        ({"rcu_mode": 5}, 158.59375),
        ({"rcu_mode": 6}, 206.875),
        ({"rcu_mode": 7}, 258.59375),
    ],
)
def test_frequencies_follow_the_receiver_mode(tmp_path, options, megahertz):
    listing = reader(write_xst(tmp_path, hermitian(192)), station="se607", **options).listing
    assert listing.frequency_hz[0] == megahertz * 1e6


def test_a_flag_wins_over_header_and_name_with_a_warning(tmp_path):
    path = write_xst(tmp_path, hermitian(192))
    header = "beamctl --antennaset=HBA_JOINED --band=110_190 --anadir=1.0,0.5,J2000\n"
    header += "rspctl --xcsubband=200\nrspctl --xcstatistics --integration=4\n"
    (tmp_path / f"{STAMP}_xst.h").write_text(header, encoding="utf-16")
    listing = reader(path, station="IE613", subband=100).listing
    assert (listing.frequency_hz[0], listing.n_samples) == (119_531_250, 781_250)
    assert listing.pointing.ra_deg == pytest.approx(57.29578)
    assert "--subband (100) overrides the header file, which gives 200" in listing.warnings[0]
    assert "the file's name, which gives 300" in listing.warnings[1]
    assert reader(path, station="IE613", rcu_mode=3).listing.station.antenna_set == "LBA_INNER"


@pytest.mark.parametrize(
    ("antenna_set", "first"),
    [
        ("LBA_INNER", [0, 1, 2, 3]),
        ("LBA_OUTER", [48, 49, 50, 51]),
        ("LBA_SPARSE_EVEN", [0, 49, 2, 51]),
        ("LBA_SPARSE_ODD", [48, 1, 50, 3]),
        ("LBA_X", [0, 48, 1, 49]),
        ("LBA_Y", [48, 0, 49, 1]),
    ],
)
def test_dutch_antenna_sets_agree_with_the_stations_wiring(tmp_path, antenna_set, first):
    stored = hermitian(96)
    opened = reader(
        write_xst(tmp_path, stored), station="RS509", antenna_set=antenna_set, xy_exchange="yes"
    )
    station = opened.listing.station
    antennas = [int(name[3:]) for name in station.antenna_names]
    assert antennas[:4] == first
    wired = {
        a.antenna_id: a
        for a in _database().antennas
        if (a.station, a.antenna_type) == ("RS509", "LBA")
    }
    for pol, name in enumerate(station.polarisations):
        rcus = [getattr(wired[antenna], f"rcu_{name.lower()}") for antenna in antennas]
        np.testing.assert_array_equal(station.rcu[pol], rcus)
        np.testing.assert_array_equal(
            opened.read(0, (pol, pol), ONLY).matrix[0], stored[np.ix_(rcus, rcus)]
        )


def test_positions_are_true_east_north_up_where_the_field_is_turned(tmp_path):
    station = reader(
        write_xst(tmp_path, hermitian(192)), station="IE613", rcu_mode=3
    ).listing.station
    pqr = _database().antenna_pqr("IE613LBA")
    expected = pqr @ _database().pqr_to_localnorth("IE613LBA").T
    np.testing.assert_allclose(station.antenna_enu_m, expected, atol=1e-3)
    assert abs(station.antenna_enu_m - pqr).max() > 5


def test_hba_elements_move_each_tile_to_its_active_element(tmp_path):
    path, elements = write_xst(tmp_path, hermitian(96)), np.arange(48) * 7 % 16
    tiles = reader(path, station="CS002", rcu_mode=5).listing
    single = reader(path, station="CS002", rcu_mode=5, hba_elements=elements).listing
    assert "whole HBA tiles are assumed" in tiles.warnings[0] and not single.warnings
    expected = _database().hba_dipole_pqr("CS002HBA")[16 * np.arange(48) + elements]
    found = single.station.antenna_enu_m
    np.testing.assert_allclose(found - found[0], expected - expected[0], atol=0.05)
    with pytest.raises(InputError, match="each of the 48 tiles"):
        reader(path, station="CS002", rcu_mode=5, hba_elements="1,2")


def test_hba_patterns_are_known_by_name(tmp_path, shared_data):
    def positions(station, size, elements):
        path = write_xst(tmp_path, hermitian(size))
        opened = reader(path, station=station, rcu_mode=5, hba_elements=elements)
        return opened.listing.station.antenna_enu_m

    listed = (shared_data / "lofar-ie613-hba/elements.txt").read_text()
    named = positions("IE613", 192, "generic_int_201512")
    np.testing.assert_array_equal(named, positions("IE613", 192, listed))
    core = positions("CS002", 96, "Generic_Core_201512")
    np.testing.assert_array_equal(core[[1, 25]], positions("CS002", 96, "10")[[1, 25]])
    remote = positions("RS509", 96, "Generic_Remote_201512")
    np.testing.assert_array_equal(remote[[21, 47]], positions("RS509", 96, "15")[[21, 47]])
    with pytest.raises(InputError, match="for 96 tiles, but the station has 48"):
        positions("RS509", 96, "Generic_Int_201512")


def sparse_sky(exchanged, strength=20.0):
    """One unpolarised source, as a sparse-even station records it."""
    phase = np.exp(1j * np.random.default_rng(3).uniform(0, 7, 48))
    sky = np.kron(np.outer(phase, phase.conj()), np.eye(2)) * strength + hermitian(96)
    rcu = np.arange(96)
    order = np.where(exchanged & (rcu // 2 % 2 == 1), rcu ^ 1, rcu)
    return sky[np.ix_(order, order)]


@pytest.mark.parametrize("exchanged", [False, True])
def test_a_set_of_files_settles_the_exchange_for_those_that_cannot_tell(tmp_path, exchanged):
    interferer = np.exp(1j * np.arange(96) ** 2)
    swamped = sparse_sky(exchanged) + 1e5 * np.outer(interferer, interferer.conj())
    contents = [np.zeros((96, 96)), swamped, sparse_sky(exchanged), hermitian(96)]
    paths = [write_xst(tmp_path, m, f"{STAMP}_sb{300 + i}_xst.dat") for i, m in enumerate(contents)]
    _, plan = plan_of(paths, **SPARSE)
    assert (plan.options.xy_exchange, plan.doubts) == ("yes" if exchanged else "no", ())
    assert plan.station.rcu[0, :2].tolist() == [0, 2 + exchanged]
    assert ("are exchanged" in plan.warnings[0]) == exchanged
    _, contradicted = plan_of(paths, **SPARSE, xy_exchange="no" if exchanged else "yes")
    assert "contradicts the data" in contradicted.doubts[0]


def test_sparse_data_is_not_taken_for_another_set(tmp_path):
    path = write_xst(tmp_path, sparse_sky(True))
    with pytest.raises(InputError, match="--antenna-set LBA_SPARSE_EVEN"):
        reader(path, station="CS002", rcu_mode=3)
    assert reader(path, station="CS002", antenna_set="LBA_INNER").listing.doubts
    outer = reader(write_xst(tmp_path, sparse_sky(False)), station="CS002", rcu_mode=1).listing
    assert (outer.station.antenna_set, outer.station.rcu[0, 1]) == ("LBA_OUTER", 2)


def test_an_acc_sweep_gives_each_subband_its_time_and_keeps_unusable_rows(tmp_path):
    path, stored = tmp_path / f"{STAMP}_acc_512x96x96.dat", hermitian(96)
    with path.open("wb") as file:
        file.seek(256 * stored.nbytes)
        file.write(stored.tobytes())
        file.truncate(512 * stored.nbytes)
    readers, plan = plan_of([path], station="CS002", antenna_set="LBA_OUTER", flag_antennas="rcu73")
    problem = plan.problem(0, 1)
    used = [row for row, record in enumerate(problem.records) if record]
    assert (len(problem.records), used[0], used[-1]) == (512, 52, 460)
    assert (plan.time_unix_s[0, [0, 511]] - STAMP_UNIX_S).tolist() == [-511.5, -0.5]
    assert np.isfinite(problem.sky.power).all()
    assert np.flatnonzero(problem.flagged_antennas).tolist() == [36]
    assert not plan.problem(0, 0).flagged_antennas.any()
    block = readers[path.name].read(0, (1, 1), np.array([256, 255])).matrix
    np.testing.assert_array_equal(block, [stored[1::2, 1::2], np.zeros((48, 48))])
    os.truncate(path, 500 * stored.nbytes)
    with pytest.raises(InputError, match="cut off"):
        reader(path, station="CS002", rcu_mode=1)


@pytest.mark.parametrize(
    ("stored", "name", "options", "cause"),
    [
        (hermitian(192), None, {"station": "CS002"}, "192 x 192 RCUs, but CS002 has 96"),
        (hermitian(4, 96), None, {}, "96 x 96 RCUs, but LV614 has 192"),
        (hermitian(192)[:150], None, {}, "cut off"),
        (hermitian(192)[:48], None, {}, "cut off"),
        (np.triu(hermitian(192)), None, {}, "Hermitian"),
        (hermitian(192), None, {"station": None}, "--station"),
        (hermitian(192), None, {"station": "XX999"}, "XX999"),
        (hermitian(192), None, {"rcu_mode": None}, "--rcu-mode"),
        (hermitian(192), None, {"antenna_set": "HBA_JOINED"}, "does not go with"),
        (hermitian(192), None, {"antenna_set": "LBA"}, "not an antenna set"),
        (hermitian(192), f"{STAMP}_xst.dat", {}, "--subband"),
        (hermitian(192), "sb300_xst.dat", {}, "YYYYMMDD_HHMMSS"),
    ],
)
def test_what_is_wrong_or_missing_is_named(tmp_path, stored, name, options, cause):
    path = write_xst(tmp_path, stored, name or f"{STAMP}_sb300_xst.dat")
    with pytest.raises(InputError, match=f"^{path.name}: .*{cause}"):
        reader(path, **{"station": "LV614", "rcu_mode": 3} | options)


def test_an_antenna_field_file_places_a_station_that_is_not_known(tmp_path):
    rows = "\n".join(f"0 {k} 0  0 {k} 0" for k in range(96))
    text = f"# for XX999\r\nLBA\r\n3 [ 6378137 0 0 ]\r\n(0,95) x (0,1) x (0,2) [\r\n{rows}\r\n]\r\n"
    (tmp_path / "field.conf").write_text(text, encoding="utf-8-sig")
    path = write_xst(tmp_path, hermitian(192))
    station = reader(
        path, rcu_mode=3, antennas=load_text_file(tmp_path / "field.conf")
    ).listing.station
    assert station.name == "XX999"
    np.testing.assert_allclose(station.site, 0, atol=1e-6)
    np.testing.assert_allclose(station.antenna_enu_m[7], [7, 0, 0], atol=1e-6)
    (tmp_path / "field.conf").write_text(text[:-100])
    with pytest.raises(InputError, match="cut off"):
        reader(path, rcu_mode=3, antennas=load_text_file(tmp_path / "field.conf"))


@pytest.mark.parametrize("described", [True, False])
def test_lofar2_mirrors_the_lower_triangle_and_marks_lost_blocks(tmp_path, described):
    whole = hermitian(3, 48).astype("c8")
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.attrs.update(station_name="CS002", antenna_field="hba1", data_type="XST")
        if described:
            file.attrs["antenna_reference_itrf"] = _database().antenna_etrs("CS002HBA1")
            file.attrs["antenna_to_sdp_mapping"] = [divmod(47 - k, 6) for k in range(24)]
            file.attrs["first_signal_input_index"] = 48
            file.attrs["antenna_usage_mask"] = np.arange(24) != 5
        for matrix, (second, subband) in zip(whole, [(0, 300), (0, 100), (1, 300)], strict=True):
            blocks = matrix * np.kron(np.tri(4), np.ones((12, 12)))
            blocks[36:, :12] = 0
            name = f"XST_2023-01-11T07:20:4{2 + second}.000_SB{subband}"
            file[name] = blocks.astype("c8")
            file[name].attrs.update(
                frequency=0.0, integration_time=1.0, frequency_band=["HBA_110_190"]
            )
    readers, plan = plan_of([tmp_path / "x.h5"])
    assert plan.frequency_hz.tolist() == [119_531_250, 158_593_750]
    np.testing.assert_array_equal(plan.time_unix_s - STAMP_UNIX_S, [[0, 0], [np.nan, 1]])
    assert "untried on real files" in plan.warnings[0]
    assert plan.station.antenna_names[0] == "HBA24"
    assert np.flatnonzero(plan.problem(0, 0).flagged_antennas).tolist() == [5] * described
    expected = whole[2].copy()
    expected[36:, :12] = expected[:12, 36:] = np.nan
    rows = np.arange(1, 48, 2)[:: -1 if described else 1]
    np.testing.assert_array_equal(
        readers["x.h5"].read(1, (1, 1), ONLY + 1).matrix[0], expected[np.ix_(rows, rows)]
    )


def lofar2_tiles(path, **attributes):
    with h5py.File(path, "w") as file:
        file.attrs.update(station_name="CS002", antenna_field="hba1")
        dataset = file.create_dataset("XST_2023-01-11T07:20:42.000_SB300", data=hermitian(1, 48)[0])
        dataset.attrs.update(integration_time=1.0, frequency_band=["HBA_110_190"], **attributes)
    return plan_of([path])[1]


@pytest.mark.parametrize("stated", ["J2000 (57.29578deg, -28.64789deg)", "J2000 (1rad, -0.5rad)"])
def test_lofar2_tiles_point_where_those_in_use_do(tmp_path, stated):
    plan = lofar2_tiles(tmp_path / "x.h5", tile_beam_pointing_directions=[" (, )", *[stated] * 23])
    pointing = plan.listings[0].pointing
    assert (pointing.ra_deg, pointing.dec_deg) == pytest.approx((57.29578, -28.64789))


def test_lofar2_says_what_it_lacks_of_the_tiles(tmp_path):
    plan = lofar2_tiles(tmp_path / "x.h5", tile_element_power=np.ones((24, 32), bool))
    assert any("where they point is not known" in warning for warning in plan.warnings)
    with pytest.raises(InputError, match="Give --hba-elements"):
        lofar2_tiles(tmp_path / "x.h5", tile_element_power=np.tile(np.arange(32) < 2, (24, 1)))
