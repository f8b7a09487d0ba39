from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from inputs.station_files import EXLOO, observation, reader, write_by_hand

from paracal_common.errors import InputError
from paracal_common.inputs.readers.memory import MemoryReader
from paracal_common.inputs.readers.observation_file import write_observation
from paracal_common.model.listing import ListedSky
from paracal_common.read_options import ReadOptions


def test_round_trip_keeps_every_field_and_odd_names(tmp_path):
    names = ("<b>", "Ängström", "天线", "a,b", "[red]", "5")
    written = observation(
        reference_frequency_hz=35e6,
        time_unix_s=1.7e9 + np.arange(6.0).reshape(2, 3),
        site=EXLOO,
        antenna_names=names,
        sky=ListedSky(("α Cyg <i>",), np.zeros((1, 2)), np.ones((3, 1))),
    )
    write_observation(tmp_path / "o.h5", written)
    opened = reader(tmp_path / "o.h5")
    listing, station = opened.listing, opened.listing.station
    stored = opened.read(1, (1, 1), np.arange(3)).matrix
    np.testing.assert_array_equal(stored, written.covariance[1, 1])
    np.testing.assert_array_equal(listing.frequency_hz, written.frequency_hz)
    np.testing.assert_array_equal(listing.time_unix_s, written.time_unix_s)
    np.testing.assert_array_equal(station.antenna_enu_m, written.antenna_enu_m)
    assert (station.antenna_names, listing.sky.name) == (names, ("α Cyg <i>",))
    assert (station.site, listing.reference_frequency_hz, listing.n_samples) == (EXLOO, 35e6, 1000)


@pytest.mark.parametrize("dtype", ["<c8", "<c16", ">c8", ">c16"])
@pytest.mark.parametrize(
    "storage",
    [
        {},
        {"chunks": (1, 1, 2, 4, 4), "compression": "gzip"},
        {"file_settings": {"userblock_size": 512}},
    ],
    ids=["contiguous", "compressed", "user-block"],
)
def test_any_storage_reads_alike_from_many_threads(tmp_path, dtype, storage):
    source = observation()
    source.covariance[1, 1, 0, 2, 3] = np.nan
    stored = source.covariance.astype(dtype)
    path = write_by_hand(tmp_path / "o.h5", replace(source, covariance=stored), **storage)
    opened, order = reader(path, conjugate=True), np.array([2, 0, 1, 1])
    with ThreadPoolExecutor(4) as pool:
        blocks = list(pool.map(lambda _: opened.read(1, (1, 1), order).matrix, range(8)))
    for block in blocks:
        np.testing.assert_array_equal(block, stored[1, 1, order].conj())
        assert block.dtype == np.dtype(dtype[1:])
        assert block.flags.c_contiguous and block.flags.writeable


def test_memory_reader_leaves_the_callers_array_alone():
    source = observation()
    before = source.covariance.copy()
    block = (
        MemoryReader("m", source, ReadOptions(conjugate=True)).read(0, (1, 1), np.arange(3)).matrix
    )
    np.testing.assert_array_equal(block, before[0, 1].conj())
    block[:] = 0
    np.testing.assert_array_equal(source.covariance, before)


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("covariance", np.zeros((3, 6, 6), complex), "axes"),
        ("covariance", np.zeros((1, 1, 3, 6, 6)), "complex64"),
        ("covariance", np.triu(np.ones((1, 1, 3, 6, 6), complex)), "Hermitian"),
        ("covariance", np.zeros((0, 1, 3, 6, 6), complex), "0 time slots"),
        ("covariance", None, "no dataset 'covariance'"),
        ("frequency_hz", [1e6, 2e6], "'frequency_hz' has shape"),
        ("frequency_hz", [1e6, np.nan, 2e6], "not finite"),
        ("frequency_hz", [1e6, -1e6, 2e6], "not positive"),
        ("antenna_enu_m", np.zeros((3, 6)), "'antenna_enu_m' has shape"),
        ("time_unix_s", np.full((2, 3), 1.7e12), "seconds since 1970"),
        ("sky/power", np.ones((2, 3)), "subband, source"),
        ("sky/name", [1, 2], "list of text"),
        ("sky/direction_lm", np.ones((2, 2)), "above the horizon"),
        ("@format_version", 2, "format_version 2"),
        ("@n_samples", None, "n_samples"),
        ("@n_samples", 0, "n_samples"),
        ("@n_samples", "many", "n_samples"),
        ("@paracal_format", "solution", "solution file"),
    ],
)
def test_a_wrong_file_is_refused_with_its_cause(tmp_path, key, value, cause):
    path = write_by_hand(tmp_path / "o.h5", observation())
    with h5py.File(path, "a") as file:
        place = file.attrs if key[0] == "@" else file
        place.pop(key.lstrip("@"), None)
        if value is not None:
            place[key.lstrip("@")] = value
    with pytest.raises(InputError, match=rf"^o\.h5: .*{cause}"):
        reader(path)


def test_missing_empty_and_foreign_files_are_named(tmp_path):
    (tmp_path / "empty").touch()
    (tmp_path / "notes.txt").write_text("hello")
    (tmp_path / "folder").mkdir()
    causes = {
        "gone": "not exist",
        "empty": "empty",
        "notes.txt": "not a file of",
        "folder": "folder",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=f"^{name}: .*{cause}"):
            reader(tmp_path / name)


@settings(max_examples=20)
@given(share=st.floats(0.01, 0.999))
def test_a_file_cut_anywhere_is_refused(tmp_path_factory, share):
    path = write_by_hand(tmp_path_factory.mktemp("cut") / "o.h5", observation())
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=r"cut.off"):
        reader(path)
