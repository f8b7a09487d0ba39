"""With a data folder, nothing outside it is read; and no header makes a reader allocate freely."""

import os
import tracemalloc

import h5py
import numpy as np
import pytest
from inputs.station_files import (
    hermitian,
    observation,
    reader,
    write_by_hand,
    write_ska_low,
    write_xst,
)

from paracal_common import limits
from paracal_common.errors import InputError
from paracal_common.inputs.opening import confine, load_text_file
from paracal_common.read_options import TextFile


@pytest.fixture
def root(tmp_path):
    """A data folder holding o.h5, with secret.h5 and secret.txt beside the folder."""
    (tmp_path / "data").mkdir()
    write_by_hand(tmp_path / "data" / "o.h5", observation())
    write_by_hand(tmp_path / "secret.h5", observation(seed=5))
    (tmp_path / "secret.txt").write_text("1 2 3\n" * 6)
    return tmp_path / "data"


def relink(path, key, link):
    with h5py.File(path, "a") as file:
        del file[key]
        file[key] = link


def test_confine_refuses_every_way_out(root):
    (root / "up").symlink_to(root.parent)
    (root.parent / "data-other").mkdir()
    (root / "sibling").symlink_to(root.parent / "data-other")
    assert confine(root, "night/*.h5") == root / "night" / "*.h5"
    for name in ("../secret.h5", "a/../../x", str(root / "o.h5"), "up/*.h5", "sibling", "a\0"):
        with pytest.raises(InputError, match="outside the data folder"):
            confine(root, name)


def test_a_symbolic_link_is_followed_only_inside(root):
    (root / "in.h5").symlink_to("o.h5")
    (root / "out.h5").symlink_to("../secret.h5")
    assert (
        reader(root / "in.h5", root).listing.fingerprint
        == reader(root / "o.h5").listing.fingerprint
    )
    with pytest.raises(InputError, match="outside the data folder"):
        reader(root / "out.h5", root)


def test_a_file_swapped_for_a_link_after_listing_is_not_read(root):
    opened = reader(root / "o.h5", root)
    (root / "o.h5").rename(root / "old.h5")
    (root / "o.h5").symlink_to("../secret.h5")
    with pytest.raises(InputError, match="replaced"):
        opened.read(0, (0, 0), np.arange(3))


@pytest.mark.parametrize("key", ["covariance", "frequency_hz", "sky", "sky/power"])
@pytest.mark.parametrize("route", ["relative", "absolute", "soft link", "second file"])
def test_external_links_may_not_leave(root, key, route):
    link = h5py.ExternalLink(
        str(root.parent / "secret.h5") if route == "absolute" else "../secret.h5", key
    )
    if route == "soft link":
        with h5py.File(root / "o.h5", "a") as file:
            file["door"] = h5py.ExternalLink("../secret.h5", "/")
        link = h5py.SoftLink(f"/door/{key}")
    if route == "second file":
        with h5py.File(root / "hop.h5", "w") as file:
            file["hop"] = link
        link = h5py.ExternalLink("hop.h5", "hop")
    relink(root / "o.h5", key, link)
    with pytest.raises(InputError, match="outside the data folder"):
        reader(root / "o.h5", root)
    block = reader(root / "o.h5", root.parent).read(1, (0, 0), np.arange(3)).matrix
    np.testing.assert_array_equal(
        block, observation(seed=5 * (key == "covariance")).covariance[1, 0]
    )


def test_a_loop_of_links_is_refused(root):
    relink(root / "o.h5", "covariance", h5py.SoftLink("/covariance"))
    with pytest.raises(InputError, match="loop"):
        reader(root / "o.h5", root)


@pytest.mark.parametrize("kind", ["virtual", "external"])
def test_data_stored_elsewhere_is_read_only_without_a_data_folder(root, kind):
    secret = observation(seed=5).covariance
    with h5py.File(root / "o.h5", "a") as file:
        del file["covariance"]
        if kind == "virtual":
            layout = h5py.VirtualLayout(secret.shape, secret.dtype)
            layout[...] = h5py.VirtualSource(root.parent / "secret.h5", "covariance", secret.shape)
            file.create_virtual_dataset("covariance", layout)
        else:
            secret.tofile(root.parent / "raw")
            file.create_dataset(
                "covariance", secret.shape, secret.dtype, external=root.parent / "raw"
            )
    with pytest.raises(InputError, match="outside the data folder"):
        reader(root / "o.h5", root)
    np.testing.assert_array_equal(
        reader(root / "o.h5").read(1, (1, 1), np.arange(3)).matrix, secret[1, 1]
    )


@pytest.mark.parametrize("option", ["antennas", "sky"])
def test_named_text_files_stay_inside(root, option):
    (root / "link.txt").symlink_to("../secret.txt")
    for name in ("../secret.txt", str(root.parent / "secret.txt"), "link.txt"):
        with pytest.raises(InputError, match="outside the data folder"):
            reader(root / "o.h5", root, **{option: TextFile(name=name)})
    listing = reader(root / "o.h5", root.parent, **{option: TextFile(name="secret.txt")}).listing
    assert (
        listing.sky_model == "1 2 3\n" * 6
        if option == "sky"
        else listing.station.antenna_enu_m[5, 2] == 3
    )


def test_a_header_file_stays_inside(root):
    path = write_xst(root, hermitian(192))
    path.with_suffix(".h").symlink_to("../secret.txt")
    with pytest.raises(InputError, match=r"header file.*outside the data folder"):
        reader(path, root, station="LV614", rcu_mode=3)


def test_a_pipe_is_refused_instead_of_waited_on(root):
    os.mkfifo(root / "pipe")
    with pytest.raises(InputError, match="not a regular file"):
        reader(root / "pipe", root)


@pytest.mark.parametrize(
    ("key", "shape", "dtype"),
    [
        ("covariance", (1, 1, 3, 50_000, 50_000), "c8"),
        ("covariance", (1, 1, limits.MAX_SUBBANDS + 1, 6, 6), "c8"),
        ("covariance", (limits.MAX_TIME_SLOTS + 1, 1, 3, 6, 6), "c8"),
        ("covariance", (limits.MAX_TIME_SLOTS, 1, limits.MAX_SUBBANDS, 6, 6), "c8"),
        ("covariance", (1, 4, 3, 6, 6), "c8"),
        ("frequency_hz", (10**10,), "f8"),
        ("sky/name", (10**9,), "S8"),
        ("sky/name", (2,), "S100000000"),
        ("correlation_matrix/data", (1, 1, 50_000 * 50_001 // 2, 4), "c8"),
    ],
)
def test_a_header_past_a_limit_is_refused_before_allocating(root, key, shape, dtype):
    if key.startswith("correlation"):
        write_ska_low(root / "o.h5", hermitian(1, 2, 3), [1.7e9])
    with h5py.File(root / "o.h5", "a") as file:
        del file[key]
        file.create_dataset(key, shape, dtype)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"past the limit|must be"):
            reader(root / "o.h5", root)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_oversized_xst_and_text_files_are_refused(root):
    path = write_xst(root, hermitian(96))
    os.truncate(path, (limits.MAX_TIME_SLOTS + 1) * 96 * 96 * 16)
    with pytest.raises(InputError, match="past the limit"):
        reader(path, root, station="CS002", antenna_set="LBA_INNER")
    with pytest.raises(InputError, match="larger than the limit"):
        load_text_file(path)
    path.unlink()
