"""Visibility files that are cut off, mislabelled, in use, or reach outside a data folder."""

import os
import shutil
import subprocess
import sys
from functools import partial

import h5py
import numpy as np
import pytest
from astropy.io import fits
from casacore.tables import makecoldesc, maketabdesc, table
from inputs import visibility_files as made
from inputs.station_files import reader

from paracal_agent.folders import DataFolder, OwnFiles
from paracal_center.job.holdings import Holdings
from paracal_common.errors import InputError, StillWritingError
from paracal_common.inputs.files import version_of
from paracal_common.inputs.visibilities.casa_tables import open_table
from paracal_common.model.listing import Record

ALL = np.arange(10)


@pytest.fixture
def ms(visibility_files, tmp_path):
    return shutil.copytree(visibility_files["ms"], tmp_path / "data" / "a.ms")


def edit(path):
    return table(str(path), readonly=False, ack=False)


def everything(path):
    opened = reader(path)
    return [opened.read(time, (1, 1), ALL).matrix for time in range(3)]


@pytest.mark.parametrize("suffix", ["uvfits", "uvh5"])
def test_cut_off_files_are_refused(visibility_files, tmp_path, suffix):
    whole, path = visibility_files[suffix].read_bytes(), tmp_path / f"cut.{suffix}"
    for size in np.linspace(100, len(whole) - 2880, 25).astype(int):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match=r"cut\..*cut.off"):
            reader(path)


def test_no_cut_off_or_missing_file_of_a_set_changes_what_is_read(ms):
    expected, refused = everything(ms), 0
    for path in sorted([*ms.glob("table.[dl]*"), *ms.glob("*_TSM*"), *ms.glob("ANTENNA/table.f*")]):
        whole = path.read_bytes()
        for cut in (partial(os.truncate, path, len(whole) // 3), path.unlink):
            cut()
            try:
                opened = reader(ms)
            except InputError as error:
                assert str(error).startswith("a.ms: ")
                refused += 1
            else:
                np.testing.assert_array_equal(opened.read(2, (1, 1), ALL).matrix, expected[2])
        path.write_bytes(whole)
    assert refused > 10


@pytest.mark.parametrize("suffix", made.SUFFIXES)
@pytest.mark.parametrize(
    ("fault", "cause"), [("feeds", "RR.*circular feeds"), ("uvw", "neither sign")]
)
def test_mislabelled_files_are_refused(phased_data, tmp_path, suffix, fault, cause):
    data = phased_data.copy()
    if fault == "feeds":
        data.polarization_array = np.array([-1, -2, -3, -4])
    else:
        data.uvw_array = data.uvw_array[:, [1, 0, 2]]
    with pytest.raises(InputError, match=cause):
        reader(made.write(data, tmp_path / f"a.{suffix}"))


def test_content_tells_the_format_and_other_things_are_named(visibility_files, ms, tmp_path):
    misnamed = shutil.copy(visibility_files["uvh5"], tmp_path / "really-uvh5.uvfits")
    assert reader(misnamed).listing.format == "uvh5"
    fits.PrimaryHDU(np.zeros((2, 2))).writeto(tmp_path / "image.uvfits")
    with h5py.File(tmp_path / "gains.uvh5", "w") as file:
        file["Header/Njones"] = file["Data/gains"] = 1
    (tmp_path / "empty.ms").mkdir()
    for path, cause in (
        (tmp_path / "image.uvfits", "may be an image"),
        (tmp_path / "gains.uvh5", "table of gains"),
        (tmp_path / "empty.ms", "not a Measurement Set"),
        (ms / "ANTENNA", "not a Measurement Set"),
    ):
        with pytest.raises(InputError, match=cause):
            reader(path)


def test_another_data_column_can_be_chosen(ms):
    with pytest.raises(InputError, match=r"--data-column; it has DATA\."):
        reader(ms, data_column="CORRECTED_DATA")
    with edit(ms) as main:
        column = makecoldesc("CORRECTED_DATA", main.getcoldesc("DATA"))
        main.addcols(maketabdesc(column), {"TYPE": "StandardStMan", "NAME": "new", "SPEC": {}})
        main.putcol("CORRECTED_DATA", 2 * main.getcol("DATA"))
    found = reader(ms, data_column="corrected_data").read(0, (1, 1), ALL).matrix
    np.testing.assert_allclose(found, 2 * everything(ms)[0], rtol=1e-6)


def test_a_set_is_one_input_to_a_pattern(ms):
    (ms.parent / "night").mkdir()
    for pattern in ("*.ms", "*", "**", "**/*", "a.ms/"):
        assert DataFolder(ms.parent).find(pattern) == ["a.ms"]
    assert OwnFiles().find(f"{ms.parent}/**") == [str(ms)]


@pytest.mark.parametrize("part", ["ANTENNA", "table.f0", "FIELD/table.dat", "table.lock"])
def test_no_part_of_a_set_may_lie_outside_the_data_folder(ms, tmp_path, part):
    (ms / part).symlink_to(shutil.move(ms / part, tmp_path / "outside"))
    with pytest.raises(InputError, match="outside the data folder"):
        reader(ms, ms.parent)
    assert reader(ms, tmp_path).listing.format == "measurement-set"


def test_a_table_that_refers_to_another_is_refused(ms):
    with table(str(ms), ack=False) as main:
        main.query("ANTENNA1 < 5", name=str(ms.with_name("part.ms"))).close()
    with pytest.raises(InputError, match="only refers to other tables"):
        reader(ms.with_name("part.ms"))


def test_a_set_is_neither_written_to_nor_locked(ms):
    def contents():
        return {path: (path.stat().st_mtime_ns, path.stat().st_size) for path in ms.rglob("*")}

    (ms / "FIELD" / "table.lock").unlink()
    before = contents()
    everything(ms)
    assert contents() == before
    writer = (
        "import fcntl, sys; file = open(sys.argv[1], 'r+b'); "
        "fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)"
    )
    with open_table(ms, "a.ms", None) as opened:
        opened.getcol("TIME")
        subprocess.run([sys.executable, "-c", writer, ms / "table.lock"], check=True)


def test_a_set_that_is_being_written_is_told(ms):
    writer = (
        "import sys; from casacore.tables import table; "
        "t = table(sys.argv[1], readonly=False, ack=False, lockoptions='permanent'); "
        "print(flush=True); sys.stdin.read()"
    )
    command = [sys.executable, "-c", writer, ms]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        with pytest.raises(StillWritingError):
            reader(ms)
    assert reader(ms).listing.format == "measurement-set"


def test_a_replica_is_known_and_a_change_to_one_time_is_noticed(ms):
    listed, version = reader(ms).listing, version_of(ms)
    holdings = Holdings([listed])
    holdings.add("replica", [reader(shutil.copytree(ms, ms.with_name("b.ms"))).listing])
    with edit(ms) as main:
        data, time = main.getcol("DATA"), main.getcol("TIME")
        data[time == np.unique(time)[1]] = data[time == np.unique(time)[1]].conj()
        main.putcol("DATA", data)
    holdings.add("changed", [reader(ms).listing])
    assert version_of(ms) != version
    assert holdings.holders(Record("a.ms", 0, 7)) == ("replica",)


def test_without_casacore_the_message_says_how_to_install_it(ms, monkeypatch):
    monkeypatch.setitem(sys.modules, "casacore.tables", None)
    with pytest.raises(InputError, match=r"pip install '\.\[visibilities\]'"):
        reader(ms)
