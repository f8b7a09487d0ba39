"""HDF5 files that are damaged, unusually stored, or open in the caller's own h5py."""

import subprocess
import sys

import h5py
import numpy as np
import pytest
from inputs.station_files import observation, reader, write_by_hand
from outputs.made_solutions import assert_same, varied_solution

import paracal
from paracal_common.inputs.readers.observation_file import write_observation


@pytest.mark.parametrize("kind", ["observation", "solution"])
def test_overwritten_text_is_refused_and_does_not_hang(tmp_path, kind):
    path = tmp_path / "file.h5"
    if kind == "observation":
        write_observation(path, observation())
        arguments = ["inspect", path]
    else:
        paracal.write_solution(path, varied_solution())
        arguments = ["report", path, "-o", tmp_path / "report.html"]
    data = bytearray(path.read_bytes())
    first_object = data.index(b"GCOL") + 16
    data[first_object : first_object + 512] = bytes(512)
    path.write_bytes(data)
    # In a process of its own, as a hang in the library could not be interrupted.
    command = [sys.executable, "-m", "paracal", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "file.h5" in done.stderr and "damaged" in done.stderr


def test_a_solution_that_the_caller_has_open_is_read(tmp_path):
    paracal.write_solution(tmp_path / "s.h5", varied_solution())
    with h5py.File(tmp_path / "s.h5"):
        assert_same(paracal.read_solution(tmp_path / "s.h5"), varied_solution())


def test_virtual_data_that_the_caller_has_open_are_read(tmp_path):
    source = observation()
    path, whole = (write_by_hand(tmp_path / name, source) for name in ("o.h5", "whole.h5"))
    layout = h5py.VirtualLayout(source.covariance.shape, source.covariance.dtype)
    layout[...] = h5py.VirtualSource(whole.name, "covariance", source.covariance.shape)
    with h5py.File(path, "r+") as file:
        del file["covariance"]
        file.create_virtual_dataset("covariance", layout)
    with h5py.File(path):
        found = reader(path).read(1, (1, 1), np.arange(2)).matrix
    np.testing.assert_array_equal(found, source.covariance[1, 1, :2])


def test_a_long_user_block_is_passed_over(tmp_path):
    source = observation()
    path = write_by_hand(tmp_path / "o.h5", source, {"userblock_size": 2**16})
    found = reader(path).read(1, (1, 1), np.arange(2)).matrix
    np.testing.assert_array_equal(found, source.covariance[1, 1, :2])


def test_a_filter_that_is_not_installed_is_named(tmp_path):
    storage = {"chunks": True, "compression": 32001, "allow_unknown_filter": True}
    path = write_by_hand(tmp_path / "o.h5", observation(), **storage)
    with pytest.raises(paracal.InputError, match=r"filter 32001.*HDF5_PLUGIN_PATH"):
        reader(path)
