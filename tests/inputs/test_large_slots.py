"""Time slots that are read through temporary files. Here every slot counts as large."""

import errno
import os
import shutil
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from inputs import visibility_files as made
from inputs.station_files import reader

from paracal_agent.folders import DataFolder
from paracal_agent.readers import Readers
from paracal_common.inputs.visibilities import by_channel, measurement_set, slots
from paracal_common.read_options import ReadOptions

ALL = np.arange(10)
XX = made.COVARIANCE[..., ::2, ::2]


@pytest.fixture(autouse=True)
def scratch(monkeypatch, tmp_path):
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setattr(slots, "_LARGE_VALUES", 1)
    monkeypatch.setattr(slots, "_FEW_BLOCKS", 2)
    monkeypatch.setattr(by_channel, "_VALUES_AT_ONCE", 40)
    with made.offline():
        yield folder


def open_files(folder):
    count = 0
    for link in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            count += link.readlink().parent == folder
    return count


def one_by_one(opened, slot=0):
    return np.concatenate([opened.read(slot, (0, 0), ALL[[n]]).matrix for n in ALL])


@pytest.mark.parametrize("suffix", made.SUFFIXES)
def test_blocks_equal_a_direct_read(phased_data, tmp_path, monkeypatch, suffix):
    data, rng = phased_data.copy(), np.random.default_rng(0)
    data.flag_array[:] = rng.random(data.flag_array.shape) < 0.2
    data.nsample_array[:] = rng.uniform(0.5, 1, data.nsample_array.shape)
    data.reorder_blts("baseline")
    opened = reader(made.write(data, tmp_path / f"a.{suffix}"), average_times=2)
    blocks = [np.array(block) for block in ([1, 0], [2, 3], [4, 5], [9, 6], [7, 8])]
    for hands in [(1, 1), (1, 0)]:
        with monkeypatch.context() as patch:
            patch.setattr(slots, "_LARGE_VALUES", np.inf)
            direct = opened.read(0, hands, ALL)
        with ThreadPoolExecutor(3) as pool:
            for _ in range(3):
                found = pool.map(opened.read, [0] * 5, [hands] * 5, blocks)
                for block, part in zip(blocks, found, strict=True):
                    np.testing.assert_allclose(part.matrix, direct.matrix[block], atol=1e-5)
                    np.testing.assert_array_equal(part.weight, direct.weight[block])


def test_rows_are_not_read_for_every_block(visibility_files, monkeypatch):
    opened, n_rows = reader(visibility_files["ms"]), []
    values = measurement_set._Rows.values

    def counted(self, rows, *where):
        n_rows.append(len(rows))
        return values(self, rows, *where)

    monkeypatch.setattr(measurement_set._Rows, "values", counted)
    for _ in range(3):
        np.testing.assert_allclose(one_by_one(opened), XX[0], atol=2e-3)
    # In each of two windows: the first block, its 15 reference weights, and the copy.
    assert sum(n_rows) == 2 * (21 + 15 + 21)


def test_files_go_when_the_reader_moves_on_or_is_dropped(visibility_files, scratch, monkeypatch):
    monkeypatch.setattr(slots, "_MOST_KEPT", 1)
    opened = reader(visibility_files["uvfits"])
    for slot in range(3):
        np.testing.assert_allclose(one_by_one(opened, slot), XX[slot], atol=2e-3)
        assert open_files(scratch) == 2 and not list(scratch.iterdir())
    del opened
    assert not open_files(scratch)


def test_files_go_when_the_reader_is_idle(visibility_files, scratch, monkeypatch):
    monkeypatch.setattr(slots, "_IDLE_SECONDS", 0.1)
    opened = reader(visibility_files["uvfits"])
    first, deadline = one_by_one(opened), time.monotonic() + 30
    while open_files(scratch):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    np.testing.assert_array_equal(one_by_one(opened), first)


@pytest.mark.parametrize("fault", ["no folder", "no room", "bad disk"])
def test_without_a_temporary_file_it_warns_once_and_reads_on(
    visibility_files, scratch, monkeypatch, caplog, fault
):
    def fail(*_):
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    opened = reader(visibility_files["uvh5"])
    if fault == "no folder":
        scratch.rmdir()
    elif fault == "no room":
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    else:
        monkeypatch.setattr(slots.Scratch, "require_room", lambda *_: None)
        monkeypatch.setattr("paracal_common.inputs.visibilities.scratch._bytes_of", fail)
    np.testing.assert_allclose(one_by_one(opened), XX[0], atol=2e-3)
    (message,) = caplog.messages
    assert str(scratch) in message and "Set TMPDIR" in message
    assert not open_files(scratch)


def test_an_agent_does_not_serve_the_copy_of_a_changed_file(visibility_files, tmp_path):
    path = shutil.copy(visibility_files["uvh5"], tmp_path / "a.uvh5")
    readers = Readers(DataFolder(tmp_path), {})
    for _ in range(2):
        before = one_by_one(readers.open("a.uvh5", ReadOptions()))
    with h5py.File(path, "r+") as file:
        file["Data/visdata"][...] *= 2
    after = one_by_one(readers.open("a.uvh5", ReadOptions()))
    np.testing.assert_allclose(after, 2 * before, atol=1e-5)
