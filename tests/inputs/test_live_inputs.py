"""Inputs that are being recorded, or that change during a job."""

import fcntl
import os
import shutil
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from inputs.station_files import hermitian, observation, plan_of, reader, write_by_hand, write_xst
from inputs.test_hands_and_elements import correlation_file
from inputs.test_telescope_files import AAVS3, TABLE, write_nenufar

import paracal
from paracal._inspection import inspect_inputs
from paracal_agent.folders import DataFolder
from paracal_agent.local import LocalAgent
from paracal_agent.resources import Resources
from paracal_agent.status import describe_agent
from paracal_center.job.holdings import Holdings
from paracal_common.agent_errors import ChangedInputError
from paracal_common.errors import InputError, StillWritingError
from paracal_common.inputs import hdf5
from paracal_common.inputs.files import InputFile
from paracal_common.model.listing import Record
from paracal_common.options import Options

LV614 = {"station": "LV614", "rcu_mode": 3}
SKA = {"antennas": TABLE, "site": AAVS3}


def growable(path, seed=0, **storage):
    """A correlation file of three antennas, stored as the recorder stores it."""
    correlation_file(path, hermitian(6, seed=seed))
    with h5py.File(path, "r+") as file:
        for name in ("correlation_matrix/data", "sample_timestamps/data"):
            values = file.pop(name)[()]
            most = (None, *values.shape[1:])
            file.create_dataset(name, data=values, maxshape=most, chunks=values.shape, **storage)
    return path


@contextmanager
def recording(path, manner):
    command = [sys.executable, Path(__file__).with_name("recorder.py"), path, manner]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as recorder:
        assert recorder.stdout.readline() == b"recording\n"
        yield recorder


@pytest.mark.parametrize("storage", [{}, {"compression": "gzip"}], ids=["plain", "compressed"])
def test_a_recorder_that_reopens_its_file_is_never_kept_out(tmp_path, storage):
    path = growable(tmp_path / "live.hdf5", **storage)
    agent, options = LocalAgent("a", DataFolder(tmp_path), Resources(1)), Options(**SKA)
    expected, first = hermitian(6).astype("c8")[::2, ::2], reader(path, **SKA)
    with recording(path, "reopen") as recorder:
        while recorder.poll() is None:
            describe_agent(agent, ["*"], options)
            (listing,) = agent.list_subbands(["*"], options)
            assert listing.unfinished or listing.history(0, 1) == first.listing.history(0)
            np.testing.assert_array_equal(first.read(0, (0, 0), np.array([0])).matrix[0], expected)
        added, refused = map(int, recorder.stdout.read().split())
    assert (added, refused) == (30, 0)
    assert len(reader(path, **SKA).listing.time_unix_s) == 1 + added


@pytest.mark.parametrize("kind", ["link", "virtual"])
def test_no_file_behind_an_input_is_locked(tmp_path, kind):
    stored = observation().covariance
    behind = write_by_hand(tmp_path / "behind.h5", observation())
    front = write_by_hand(tmp_path / "front.h5", observation())
    with h5py.File(front, "r+") as file:
        del file["covariance"]
        if kind == "link":
            file["covariance"] = h5py.ExternalLink("behind.h5", "covariance")
        else:
            layout = h5py.VirtualLayout(stored.shape, stored.dtype)
            layout[...] = h5py.VirtualSource("behind.h5", "covariance", stored.shape)
            file.create_virtual_dataset("covariance", layout)
    with hdf5.open_hdf5(InputFile(front, "front.h5")) as opened:
        dataset = opened.dataset("covariance")
        np.testing.assert_array_equal(dataset, stored)
        for path in (front, behind):
            with path.open("rb") as other:
                fcntl.flock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)
    with h5py.File(behind, "r+"), pytest.raises(StillWritingError):
        reader(front)


def test_a_file_that_is_held_open_is_skipped_until_its_writer_is_gone(tmp_path):
    done, live = growable(tmp_path / "done.hdf5", seed=1), growable(tmp_path / "live.hdf5")
    with recording(live, "hold") as recorder:
        found = inspect_inputs([str(live), str(done)], Options(**SKA))
        assert [entry["name"] for entry in found["inputs"]] == [str(done)]
        assert found["warnings"] == [f"{live}: is still being written, and is left out."]
        with pytest.raises(StillWritingError, match=r"live\.hdf5: is still being written"):
            paracal.calibrate(live, **SKA)
        if sys.platform == "linux":
            os.utime(live, (0, 0))
            with pytest.raises(StillWritingError):
                reader(live, **SKA)
        recorder.kill()
    os.utime(live, (0, 0))
    assert reader(live, **SKA).listing.format == "ska-low"


def test_a_file_that_is_being_copied_is_skipped_and_a_cut_off_one_is_refused(tmp_path):
    whole = write_by_hand(tmp_path / "a.h5", observation())
    content, part, stop = whole.read_bytes(), tmp_path / "b.h5", threading.Event()
    part.write_bytes(content[:1000])

    def copy():
        for size in range(1000, 2000):
            with part.open("ab") as file:
                file.write(content[size : size + 1])
            if stop.wait(0.05):
                return

    copying = threading.Thread(target=copy)
    copying.start()
    try:
        (warning,) = inspect_inputs([str(tmp_path / "*.h5")], Options())["warnings"]
    finally:
        stop.set()
        copying.join()
    assert "b.h5: is still being written" in warning
    os.utime(part, (time.time() - 60,) * 2)
    with pytest.raises(InputError, match=r"b\.h5: is cut off"):
        inspect_inputs([str(tmp_path / "*.h5")], Options())


def test_the_whole_matrices_of_an_unfinished_xst_file_are_used(tmp_path):
    stored = hermitian(3, 192)
    path = write_xst(tmp_path, stored)
    os.truncate(path, 2 * stored[0].nbytes + 100_000)
    readers, plan = plan_of([path], **LV614)
    assert plan.n_slots == 2 and "Only the whole matrices are used" in plan.warnings[0]
    matrix = readers[path.name].read(1, (0, 0), np.array([0])).matrix[0]
    np.testing.assert_array_equal(matrix, stored[1, ::2, ::2])
    os.truncate(path, stored[0].nbytes - 16)
    with pytest.raises(InputError, match="less than one matrix"):
        reader(path, **LV614)


def write_times(kind, folder, stored):
    """`stored` is (time, 192, 192); smaller formats take its corner."""
    if kind == "xst":
        return reader(write_xst(folder, stored), **LV614)
    if kind == "observation":
        hands = np.stack([stored[:, None, pol:12:2, pol:12:2] for pol in (0, 1)], axis=1)
        return reader(write_by_hand(folder / "o.h5", observation([40e6], covariance=hands)))
    if kind == "lofar2":
        with h5py.File(folder / "two.h5", "w") as file:
            file.attrs.update(station_name="LV614", antenna_field="LBA")
            for second, matrix in enumerate(stored):
                file[name := f"XST_2024-01-01T00:00:0{second}.000_SB100"] = np.tril(matrix)
                file[name].attrs["integration_time"] = 1.0
        return reader(folder / "two.h5")
    rows = []
    for matrix in stored:
        with h5py.File(correlation_file(folder / "c.hdf5", matrix[:6, :6])) as file:
            rows.append(file["correlation_matrix/data"][0])
    with h5py.File(folder / "c.hdf5", "r+") as file:
        del file["correlation_matrix/data"], file["sample_timestamps/data"]
        file["correlation_matrix/data"] = rows
        file["sample_timestamps/data"] = 1.7e9 + np.arange(len(rows))[:, None]
    return reader(folder / "c.hdf5", **SKA)


def with_one_input_turned(stored, time):
    turn = np.where(np.arange(stored.shape[-1]) == 3, 1j, 1)
    changed = stored.copy()
    changed[time] *= np.outer(turn, turn.conj())
    return changed


@pytest.mark.parametrize("kind", ["xst", "observation", "lofar2", "ska-low"])
def test_growth_and_copies_are_told_from_a_change_in_the_middle(tmp_path, kind):
    stored = hermitian(4, 192)
    changed = with_one_input_turned(stored, 1)
    looks = {"same": stored[:3], "grown": stored, "changed": changed[:3], "both": changed}
    listings = {name: write_times(kind, tmp_path, look).listing for name, look in looks.items()}
    listed = listings["same"]

    def holders(job_input):
        holdings = Holdings([job_input])
        for agent, listing in listings.items():
            holdings.add(agent, [listing])
        holdings.add("copy", [replace(listed, name="copy")])
        return holdings.holders(Record(listed.name, 0, 0))

    assert holders(listed) == ("same", "grown", "copy")
    stored_by_an_earlier_release = replace(listed, sample_digest=None)
    assert {"same", "copy"} <= set(holders(stored_by_an_earlier_release))


def test_files_that_differ_only_in_a_later_time_are_not_duplicates(tmp_path):
    stored = hermitian(2, 2, 6).astype("c8")
    first = write_nenufar(tmp_path / "a.fits", stored, [[300, 310]] * 2)
    second = write_nenufar(tmp_path / "b.fits", with_one_input_turned(stored, 1), [[300, 310]] * 2)
    assert plan_of([first, second])[1].n_slots == 4
    assert plan_of([first, shutil.copy(first, tmp_path / "c.fits")])[1].n_slots == 2


def test_a_correlation_file_that_is_begun_afresh_is_not_read_as_the_old_one(tmp_path):
    opened = reader(growable(tmp_path / "c.hdf5"), **SKA)
    (tmp_path / "c.hdf5").write_bytes(growable(tmp_path / "new.hdf5", seed=1).read_bytes())
    with pytest.raises(ChangedInputError):
        opened.read(0, (0, 0), np.array([0]))
