import json
import subprocess
import sys
import tracemalloc
from dataclasses import fields, replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from outputs.made_solutions import (
    assemble,
    assert_same,
    fitted_sources,
    lofar_station,
    random_gains,
    slot_result,
    solution_of,
    varied_slots,
    varied_solution,
)

import paracal
from paracal_center.job.assembly import SolutionAssembler
from paracal_center.service.slot_bytes import decode_slot, encode_slot
from paracal_common.model.listing import Origin
from paracal_common.options import Options
from paracal_common.read_options import TextFile
from paracal_common.solution import layout
from paracal_common.solution.combined import Change
from paracal_common.solution.file import solution_outline, solution_output

VERSION_1 = Path(__file__).with_name("solution-v1.h5")


@pytest.fixture
def path(tmp_path):
    paracal.write_solution(tmp_path / "s.h5", varied_solution())
    return tmp_path / "s.h5"


def test_every_field_of_every_slot_is_kept(path):
    solution = paracal.read_solution(path)
    for time, pol in [(0, 0), (0, 1), (1, 0), (2, 0), (2, 1)]:
        result, at = varied_slots()[time][pol], (time, pol)
        columns = np.flatnonzero(solution.sources.present[at])
        for field in fields(result.sources):
            kept = getattr(solution.sources, field.name)
            kept = np.array(kept) if field.name in ("name", "listed") else kept[at]
            np.testing.assert_array_equal(kept[columns], getattr(result.sources, field.name))
        elsewhere = {"sources", "xy_phase_rad", "xy_phase_sigma_rad"}
        for name in {field.name for field in fields(result)} - elsewhere:
            kept = getattr(solution.slots if hasattr(solution.slots, name) else solution, name)[at]
            if name == "images" and kept:
                kept = replace(kept, source_lm=kept.source_lm[columns])
            assert_same(getattr(result, name), tuple(kept) if "faults" in name else kept, name)


def test_a_solution_comes_back_whole(path):
    assert_same(varied_solution(), paracal.read_solution(path))


def test_slots_written_one_at_a_time_give_the_same_solution(tmp_path):
    like = varied_solution()
    axes = (like.station, like.frequency_hz, 50e6, like.time_unix_s)
    job = {"options": Options(), "inputs": ["a"], "solve_seconds": 1, "data_bytes": 2}

    def solution(file):
        assembler = SolutionAssembler(*axes, file)
        for time, pol in [(0, 0), (0, 1), (1, 0), (2, 0), (2, 1)]:
            assembler.add(time, pol, varied_slots()[time][pol])
        return assembler.finish(**job, wire_bytes=3, partial=True)

    with solution_output(tmp_path / "s.h5") as file:
        solution(file)
    assert_same(solution(None), paracal.read_solution(tmp_path / "s.h5"))
    with solution_outline(tmp_path / "s.h5") as outline:
        assert outline.summary() == solution(None).summary()
    flipped("gain")(tmp_path / "s.h5")
    with pytest.raises(paracal.InputError, match="damaged"):
        paracal.read_solution(tmp_path / "s.h5")


def test_a_partial_solution_is_never_good():
    assert replace(solution_of(random_gains((1, 2, 1, 3))), partial=True).verdict == "poor"


def test_extra_arrays_are_kept_and_checked(path):
    extras = {
        "xy_phase_rad": np.arange(12.0).reshape(3, 4),
        "combined/gain": random_gains((2, 4, 3)),
    }
    paracal.write_solution(path, replace(varied_solution(), extras=extras))
    assert_same(extras, paracal.read_solution(path).extras)
    replaced("combined/gain", data=np.zeros(3))(path)
    with pytest.raises(paracal.InputError, match="`/combined/gain` has the shape"):
        paracal.read_solution(path)


def test_combined_gains_come_back_and_decide_the_verdict(path):
    solution = replace(varied_solution(), job_reasons=())
    assert solution.combined is None and solution.verdict == "poor"
    blank = replace(solution, extras={"combined/gain": random_gains((2, 4, 3))}).combined
    combined = replace(
        blank,
        changes=(Change(1, 2, "slip", 0, 2, 5e-9, 1.5, 1.0), Change(0, 1, "failure", 1, 2)),
        antenna_faults=np.array([["", "dead", ""], ["", "", ""]], object),
        notes=("RCU 5 slipped.",),
    )
    for reasons, verdict in [((), "good"), (("Too few.",), "poor")]:
        made = replace(combined, reasons=reasons)
        paracal.write_solution(path, replace(solution, extras=made.as_extras()))
        stored = paracal.read_solution(path)
        assert_same(made.as_extras(), stored.combined.as_extras())
        assert stored.combined.changes[0] == combined.changes[0]
        assert (stored.verdict, stored.reasons) == (verdict, reasons)
        assert stored.notes[0] == "RCU 5 slipped."
    replaced("combined/changes/antenna", data=np.array([2, 3]))(path)
    with pytest.raises(paracal.InputError, match="points outside"):
        paracal.read_solution(path)


def test_element_origin_and_further_images_come_back(path):
    origin = Origin(
        "uvfits", "MWA", True, ("a", "b", "c", "d"), np.arange(4), np.ones((4, 3)),
        np.array([3, 0, 1]), np.array([5e7, 6e7]), np.full(2, 4e4), np.array([1.5e9]), 2.0, 90.0,
    )  # fmt: skip
    station = lofar_station(3, element="lba", dipole_azimuth_deg=(225.0, 135.0), origin=origin)
    slots = varied_slots()
    images = slots[0][0].images
    images = replace(images, model=2 * images.after, residual=-images.after)
    slots[0][0] = decode_slot(encode_slot(replace(slots[0][0], images=images)))
    paracal.write_solution(path, assemble(slots, station))
    stored = paracal.read_solution(path)
    assert_same(station, stored.station)
    assert_same(images.model, stored.slots.images[0, 0].model)
    assert_same(images.residual, stored.slots.images[0, 0].residual)
    assert stored.slots.images[2, 0].model is None


def test_optional_columns_that_a_file_lacks_are_blank(path, monkeypatch):
    for table, group, name in (
        (layout.SLOT_ARRAYS, "", "antenna_faults"),
        (layout.SLOT_FIGURES, "slots", "terms"),
        (layout.SOURCE_ARRAYS, "sources", "significance"),
    ):
        monkeypatch.setitem(table, name, table[name]._replace(optional=True))
        with h5py.File(path, "r+") as file:
            del file[f"{group}/{name}"]
    solution = paracal.read_solution(path)
    assert_same(solution.antenna_faults, np.full((3, 2, 3), "", object))
    assert_same(solution.slots.terms, np.zeros((3, 2), int))
    assert_same(solution.sources.significance, np.full((3, 2, 5), np.nan))


def test_a_file_of_format_version_1_opens_whole():
    stored = paracal.read_solution(VERSION_1)
    assert stored.options["gain_model"] == "auto"
    expected = replace(
        varied_solution(), options=stored.options, paracal_version="0.1.0", extras={}
    )
    assert_same(expected, stored)


def test_the_promised_layout_reads_with_plain_h5py(path):
    with h5py.File(path) as file:
        assert (file.attrs["paracal_format"], file.attrs["format_version"]) == ("solution", 1)
        assert file.attrs["reference_frequency_hz"] == 50e6
        assert json.loads(file.attrs["inputs"]) == ["a_xst.dat"]
        assert json.loads(file.attrs["options"])["gain_model"] == "auto"
        assert file.attrs["paracal_version"] and file.attrs["verdict"] == "poor"
        for name in ("gain", "flag", "gain_sigma", "noise_power"):
            assert file[name].shape == (3, 2, 4, 3)
        assert file["flag"].dtype == file["interpolated"].dtype == bool
        assert file["frequency_hz"].shape == (4,) and file["interpolated"].shape == (3, 2, 4)
        np.testing.assert_array_equal(np.isnan(file["gain"]), file["flag"])
        assert file["flag"][1, 1].all()
        assert list(file["sources/name"].asstr()) == ["Cas A", "Cyg Å", "Sun", "weak 1", "weak 2"]
        assert file["sources/shift_lm"].shape == (3, 2, 5, 2)
        absent = np.isnan(file["sources/directional_gain"][:, 0])
        assert absent.tolist() == [[0, 1, 0, 1, 1], [0, 0, 0, 0, 0], [1, 0, 0, 0, 1]]
        assert file["fault_text"].asstr()[file["antenna_faults"][0, 1, 0]] == "dead"


def test_sources_of_one_name_stay_apart_and_late_calibrators_precede_weak_sources():
    gain = random_gains((1, 3))
    twins = slot_result(gain, sources=fitted_sources(["A", "A", "weak 1"]))
    solution = assemble([[twins, slot_result(gain, sources=fitted_sources(["B"], weak=0))]])
    assert solution.sources.name == ("A", "A", "weak 1", "B", "weak 1")
    np.testing.assert_array_equal(
        solution.sources.directional_gain[0, 0, [0, 1, 2, 4]], twins.sources.directional_gain
    )


def test_a_run_in_which_everything_failed_is_still_a_solution(tmp_path):
    station = lofar_station(3, name="", site=None, antenna_set=None, rcu_mode=None, rcu=None)
    solution = assemble([["Empty."], []], replace(station, polarisations=("X",)), np.array([5e7]))
    paracal.write_solution(tmp_path / "s.h5", solution)
    assert_same(solution, paracal.read_solution(tmp_path / "s.h5"))
    assert solution.flag.all()
    assert solution.reasons == ("Time slot 0: Empty.", "Time slot 1: This slot was never solved.")


def test_long_and_odd_texts_are_stored(tmp_path):
    inputs = tuple(f"n\udce9ght/{index}_xst.dat" for index in range(6000))
    solution = solution_of(
        random_gains((1, 2, 1, 2)),
        station=lofar_station(2, antenna_names=("天线", "a\0\udce9")),
        options=Options(sky=TextFile(name="sky.txt", text="x" * 200_000)),
        inputs=inputs,
    )
    paracal.write_solution(tmp_path / "s.h5", solution)
    stored = paracal.read_solution(tmp_path / "s.h5")
    assert (stored.inputs, stored.options) == (inputs, solution.options)
    assert stored.station.antenna_names == ("天线", r"a\0\udce9")


def test_many_slots_add_no_datasets_and_no_copy_of_the_solution(tmp_path):
    result = slot_result(random_gains((64, 48)))
    counts = []
    for n_times in (1, 100):
        tracemalloc.start()
        solution = assemble([[result, result]] * n_times)
        paracal.write_solution(tmp_path / "s.h5", solution)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        with h5py.File(tmp_path / "s.h5") as file:
            names = []
            file.visit(names.append)
        counts.append(len(names))
    assert counts[0] == counts[1]
    assert peak < 1.15 * solution.gain.size * (16 + 1 + 3 * 8)


def edited(change):
    def damage(path):
        with h5py.File(path, "r+") as file:
            change(file)

    return damage


def replaced(name, **dataset):
    return edited(lambda file: (file.pop(name), file.create_dataset(name, **dataset)))


def flipped(name):
    def damage(path):
        with h5py.File(path) as file:
            offset = file[name].id.get_chunk_info(0).byte_offset
        data = bytearray(path.read_bytes())
        data[offset + 3] ^= 1
        path.write_bytes(data)

    return damage


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (Path.unlink, "No such file"),
        (lambda path: (path.unlink(), path.mkdir()), "Is a directory"),
        (lambda path: path.write_bytes(b""), "not a paracal solution"),
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "cut off"),
        (flipped("gain"), "damaged"),
        (flipped("station/antenna_names"), "damaged"),
        (edited(lambda f: f.attrs.update(paracal_format="observation")), "not a paracal solution"),
        (edited(lambda f: f.attrs.update(format_version=2)), "version 2.*Upgrade"),
        (edited(lambda f: f.attrs.update(options="{")), "damaged"),
        (edited(lambda f: f.pop("gain_sigma")), "`gain_sigma` is missing"),
        (edited(lambda f: f.pop("station")), "damaged"),
        (replaced("flag", data=np.zeros(3, bool)), r"`/flag` has the shape \(3,\)"),
        (replaced("gain", shape=(3, 2, 4, 10**9), dtype=complex), "`gain` has the shape"),
        (replaced("slots/reference_antenna", data=np.full((3, 2), 3)), "reference antenna"),
    ],
)
def test_a_bad_file_is_refused_by_name(path, damage, cause):
    damage(path)
    with pytest.raises(paracal.InputError, match=rf"s\.h5: .*{cause}"):
        paracal.read_solution(path)


@pytest.mark.parametrize("room", [10, 5000, 40_000])
def test_a_full_disk_is_a_clear_error_that_leaves_the_old_file(path, room):
    script = f"""
import resource, sys, paracal
solution = paracal.read_solution(sys.argv[1])
resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}))
try:
    paracal.write_solution(sys.argv[1], solution)
except paracal.RunError as error:
    print(error)
"""
    before = path.read_bytes()
    done = subprocess.run([sys.executable, "-Bc", script, path], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "s.h5: could not be written (File too large)" in done.stdout
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == before
