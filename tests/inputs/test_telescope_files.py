"""SKA-Low and NenuFAR files written here, and every real file against the sky."""

import numpy as np
import pytest
from astropy.io import fits
from inputs.station_files import covariances, hermitian, plan_of, reader, write_ska_low

from paracal_common.errors import InputError
from paracal_common.inputs.opening import load_text_file
from paracal_common.read_options import TextFile

TABLE = TextFile(name="t.csv", text="name,E,N,U,flagged\na,0,0,0,no\nb,5,0,0,yes\nc,0,5,0,no")
AAVS3 = (-26.704078296, 116.670233065, 359.495)
EDA2 = (-26.70475654, 116.67243779, 359.495)
LV614 = "lofar-lv614/20230111_072042_xst.dat"
RS509 = "lofar-rs509/20170621_072634_sb350_xst.dat"


def test_ska_low_unpacks_both_parallel_hands_and_skips_unwritten_times(tmp_path):
    stored = hermitian(3, 2, 3).astype("c8")
    path = write_ska_low(tmp_path / "c.hdf5", stored, [1.7e9, 1.7e9 + 2, 0])
    readers, plan = plan_of([path], antennas=TABLE, site=AAVS3)
    assert plan.frequency_hz.tolist() == [159.375e6]
    assert (plan.time_unix_s[:, 0] - 1.7e9).tolist() == [1, 3]
    for pol in (0, 1):
        problem = plan.problem(1, pol)
        np.testing.assert_array_equal(covariances(readers, problem)[0], stored[1, pol])
        assert problem.flagged_antennas.tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "--antennas"),
        ({"antennas": TABLE}, "--site"),
        ({"antennas": TextFile(name="t", text="0 0 0\n1 1 1")}, "lists 2 antennas"),
    ],
)
def test_ska_low_asks_for_what_its_files_lack(tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        plan_of([write_ska_low(tmp_path / "c.hdf5", hermitian(1, 2, 3), [1.7e9])], **options)


def write_nenufar(path, stored, subbands, ra_deg=299.9):
    def table(name, **columns):
        arrays = {key: np.asarray(value) for key, value in columns.items()}
        rows = np.zeros(
            len(next(iter(arrays.values()))), [(k, a.dtype, a.shape[1:]) for k, a in arrays.items()]
        )
        for key, array in arrays.items():
            rows[key] = array
        return fits.BinTableHDU(rows, name=name)

    positions = np.array([4323934.0, 165585, 4670345]) + np.outer(np.arange(4), [0, 30, 0])
    hdus = [
        fits.PrimaryHDU(header=fits.Header({"INSTRUME": "NenuFar", "DT": "10"})),
        table(
            "SETUP_INSTR",
            noMR=[[0, 1, 2, 3]],
            noMROn=[[3, 0, 2]],
            noPositionETRS=[positions.ravel()],
            spol=[["NW", "NE"]],
        ),
        table("SETUP_ANABEAM", angle1=[ra_deg], angle2=[40.7], dirType=["J2000"]),
        table(
            "XST",
            jd=[2458899.0, 2458899.001],
            xstSubband=np.int16(subbands),
            DATA=stored[..., np.tri(6, dtype=bool)],
        ),
    ]
    fits.HDUList(hdus).writeto(path)
    return path


def test_nenufar_follows_subbands_that_change_from_row_to_row(tmp_path):
    stored = hermitian(2, 2, 6).astype("c8")
    path = write_nenufar(tmp_path / "x.fits", stored, [[300, 310], [310, 320]])
    readers, plan = plan_of([path])
    assert (plan.subband_number.tolist(), plan.n_slots) == ([300, 310, 320], 2)
    assert plan.station.antenna_names == ("MR003", "MR000", "MR002")
    np.testing.assert_allclose(plan.station.antenna_enu_m[:, 0], [40, -50, 10], atol=0.1)
    first, second = plan.problem(0, 1), plan.problem(1, 0)
    assert first.sky.names == ("Cyg A",)
    np.testing.assert_array_equal(covariances(readers, first), stored[0, :, 1::2, 1::2])
    np.testing.assert_array_equal(covariances(readers, second), stored[1, :, ::2, ::2])
    whole = path.read_bytes()
    for size in (100, 3000, 7000, len(whole) - 2880):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match="cut off"):
            reader(path)


def test_nenufar_tracking_an_empty_field_needs_a_sky_model(tmp_path):
    path = write_nenufar(tmp_path / "x.fits", hermitian(2, 2, 6).astype("c8"), [[1, 2]] * 2, 20.0)
    with pytest.raises(InputError, match="--sky"):
        plan_of([path])


def coherence(readers, plan, source):
    """Of the raw top subband toward a source: near zero unless sign, place and time are right."""
    problem = plan.problem(0, 0)
    matrix = covariances(readers, problem)[-1]
    scale = np.sqrt(np.where(matrix.diagonal().real > 0, matrix.diagonal().real, np.inf))
    matrix = matrix / np.outer(scale, scale) * (1 - np.eye(len(matrix)))
    east, north = problem.sky.direction_lm[-1, problem.sky.names.index(source)]
    path_m = problem.antenna_enu_m @ [east, north, np.sqrt(1 - east**2 - north**2)]
    steering = np.exp(2j * np.pi * problem.frequency_hz[-1] * path_m / 299_792_458)
    return (steering.conj() @ matrix @ steering).real / abs(matrix).sum()


@pytest.mark.parametrize(
    ("pattern", "options", "source", "least"),
    [
        (LV614, {"station": "LV614"}, "Cyg A", 0.3),
        (RS509, {"station": "RS509", "antenna_set": "LBA_SPARSE_EVEN"}, "Cas A", 0.15),
        ("nenufar/XST.fits", {}, "Tau A", 0.2),
        ("ska-low-aavs3/*.hdf5", {"site": AAVS3}, "Sun", 0.5),
        ("ska-low-eda2/*.hdf5", {"site": EDA2, "conjugate": True}, "Sun", 0.5),
    ],
)
def test_real_data_show_their_brightest_source_where_it_is_predicted(
    shared_data, pattern, options, source, least
):
    paths = sorted(shared_data.glob(pattern))
    if "site" in options:
        options = options | {
            "antennas": load_text_file(paths[0].with_name("antenna_locations.txt"))
        }
    assert coherence(*plan_of(paths, **options), source) > least
    mirrored = options | {"conjugate": not options.get("conjugate")}
    assert coherence(*plan_of(paths, **mirrored), source) < least / 2


def test_lv614_reads_alike_from_flags_header_and_field_file(shared_data):
    path = shared_data / LV614
    flags = reader(path, station="LV614", rcu_mode=3, subband=284).listing
    assert flags.fingerprint == reader(path, station="LV614").listing.fingerprint
    assert not flags.warnings
    field = reader(path, antennas=load_text_file(path.with_name("LV614-AntennaField.conf"))).listing
    np.testing.assert_allclose(field.station.antenna_enu_m, flags.station.antenna_enu_m, atol=0.01)
    assert reader(path, station="DE603").listing.station.name == "DE603"


def test_rs509_is_found_to_be_exchanged(shared_data):
    _, plan = plan_of([shared_data / RS509], station="RS509", antenna_set="LBA_SPARSE_EVEN")
    assert plan.station.rcu[:, :4].tolist() == [[0, 3, 4, 7], [1, 2, 5, 6]]
