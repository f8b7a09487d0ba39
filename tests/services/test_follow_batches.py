"""Which files `paracal follow` takes together, and when, on a clock that the test turns."""

import tempfile
from datetime import UTC, datetime
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from paracal._follow.arrivals import Arrivals
from paracal._follow.follower import Follower
from paracal._follow.places import Here, Version, patterns_after
from paracal._follow.results import Done, open_results
from paracal._follow.sweeps import Contents, group, stamp_of
from paracal_agent.folders import DataFolder
from paracal_common.errors import InputError, StillWritingError
from paracal_common.options import Options
from paracal_common.system.settings import ResourceSettings

SETTLE = 60
WRITING = Contents(problem="is still being written.")


def channel(number, format="ska-low", times=1):
    return Contents("", format, "", times, number * 781_250.0)


def burst(number, second, part=0):
    return f"correlation_burst_{number}_20240107_{second:05}_{part}.hdf5"


class Recorder:
    """A place whose files the test makes up."""

    def __init__(self):
        self.files, self.done, self.warnings, self.now = {}, {}, [], 0
        self._arrivals = Arrivals(self, SETTLE, self.warnings.append)

    def write(self, name, contents, size=1):
        self.files[name] = Version(size), contents
        return name

    def look(self):
        return {name: version for name, (version, _) in self.files.items()}

    def describe(self, name):
        return self.files[name][1]

    def idle_s(self, name):
        return 0

    def after(self, seconds):
        """The batches that are ready then, if it also looks now."""
        self._arrivals.ready(self.done, lambda: self.now)
        self.now += seconds
        self.batches = self._arrivals.ready(self.done, lambda: self.now)
        for batch in self.batches:
            self.done |= {n: file._replace(slots=file.times) for n, file in batch.files.items()}
        return [list(batch.files) for batch in self.batches]


def test_stamps_in_names():
    moment = datetime(2023, 8, 23, 5, 55, 56, tzinfo=UTC).timestamp()
    assert stamp_of("correlation_burst_204_20230823_21356_0.hdf5") == moment
    assert stamp_of("20200101_000000/20230823_055556_sb101_xst.dat") == moment
    assert stamp_of("99999999_999999.h5") is stamp_of("night.h5") is None


def test_a_sweep_is_ready_when_the_next_has_begun_or_all_is_quiet():
    recorder, names, taken = Recorder(), [], []
    for step in range(8):
        names.append(recorder.write(burst(98 + step % 4, 40 * step), channel(98 + step % 4)))
        taken.append(recorder.after(40))
    assert taken == [[], [], [], [], [names[:4]], [], [], []]
    assert recorder.after(20) == [names[4:]]
    assert recorder.after(1000) == []


@given(st.lists(st.sets(st.integers(95, 105), min_size=1), max_size=5))
def test_a_backlog_of_sweeps_with_missing_channels_is_sorted_out(sweeps):
    files, expected = {}, []
    for hour, channels in enumerate(sweeps):
        named = {burst(c, 3600 * hour + c): channel(c) for c in sorted(channels)}
        files |= named
        expected.append(list(named))
    assert group(files, SETTLE) == expected


def test_what_is_and_is_not_one_sweep():
    parts = [burst(1, 10), burst(1, 10, part=1), burst(2, 20), burst(2, 20, part=1)]
    assert group({name: channel(int(name.split("_")[2])) for name in parts}, SETTLE) == [parts]
    unstamped = {f"ch{c}-{night}": channel(c) for c in (1, 2) for night in "ab"}
    assert group(unstamped, SETTLE) == [["ch1-a", "ch2-a"], ["ch1-b", "ch2-b"]]
    modes = {f"20240107_12000{i}": channel(c, "lofar-xst") for i, c in enumerate((60, 70, 200))}
    assert list(map(len, group(modes, SETTLE))) == [2, 1]
    whole = Contents("", "lofar-acc", "", 1, None)
    assert group({"a_acc.dat": whole, "b_acc.dat": whole}, SETTLE) == [["a_acc.dat"], ["b_acc.dat"]]


def test_a_sweep_waits_for_a_file_being_written_but_not_for_ever():
    recorder = Recorder()
    first = recorder.write(burst(1, 0), channel(1))
    for size in range(3):
        second = recorder.write(burst(2, 10), WRITING, size)
        assert recorder.after(50) == []
    recorder.write(second, channel(2), 9)
    assert recorder.after(SETTLE) == [[first, second]]

    third, taken = recorder.write(burst(1, 5000), channel(1)), []
    for size in range(20):
        recorder.write("recorder.log", WRITING, size)
        taken += recorder.after(50)
    assert (taken, recorder.warnings) == ([[third]], [])


@pytest.mark.parametrize(("format", "solved"), [("lofar-xst", 3), ("observation", 0)])
def test_a_growing_file_waits_and_only_an_appended_one_goes_on(format, solved):
    recorder = Recorder()
    for times in (1, 2, 3):
        recorder.write("a", channel(1, format, times), times)
        assert recorder.after(50) == []
    assert recorder.after(10) == [["a"]]
    recorder.write("a", channel(1, format, 5), 5)
    assert recorder.after(SETTLE) == [["a"]]
    assert recorder.batches[0].files == {"a": Done(Version(5), 5, solved)}


def test_a_file_that_becomes_readable_is_taken_after_one_warning():
    recorder = Recorder()
    recorder.write("a", WRITING)
    assert recorder.after(SETTLE) == recorder.after(SETTLE) == []
    assert len(recorder.warnings) == 1
    recorder.write("a", channel(1))
    assert recorder.after(0) == [["a"]]


def test_a_failure_is_tried_again_and_stops_no_other_batch(tmp_path):
    recorder, tries = Recorder(), []
    errors = {"a": StillWritingError("open"), "b": ZeroDivisionError(), "c": InputError("bad")}
    for name in errors:
        recorder.write(name, Contents("", "observation", "", 1, None))
    recorder.idle_s = lambda name: SETTLE

    def calibrate(names, *_):
        tries.extend(names)
        raise KeyboardInterrupt if tries.count("b") == 3 else errors[names[0]]

    recorder.calibrate = calibrate
    with open_results(tmp_path, False) as results, pytest.raises(KeyboardInterrupt):
        Follower(recorder, results, "", 0, print, recorder.warnings.append).run_forever()
    assert (tries[:3], tries.count("c"), results.done) == (["a", "b", "c"], 1, {})
    assert tries.count("a") > 1


def test_a_change_inside_a_measurement_set_is_seen(tmp_path):
    table = tmp_path / "night.ms" / "table.dat"
    table.parent.mkdir()
    here = Here([str(tmp_path / "*.ms")], Options(), ResourceSettings(), lambda path: False)
    for size in (10, 20):
        table.write_bytes(bytes(size))
        assert here.look()[str(table.parent)].size == size


def test_real_ska_low_files_form_their_sweeps(shared_data):
    for station, sizes in (("ska-low-aavs3", [2]), ("ska-low-aavs2", [1, 1])):
        table = (shared_data / station / "antenna_locations.txt").read_text()
        options = Options(antennas={"name": "table", "text": table}, site=(-26.7, 116.67, 360))
        pattern = str(shared_data / station / "*.hdf5")
        here = Here([pattern], options, ResourceSettings(), lambda path: False)
        files = {name: here.describe(name) for name in here.look()}
        assert all(contents.only_frequency_hz for contents in files.values())
        assert list(map(len, group(files, SETTLE))) == sizes


level = st.text(" !-.0[]^\\*aé", min_size=1, max_size=3).filter(lambda text: text[0] != ".")


@settings(max_examples=60)
@given(
    st.lists(st.lists(level, min_size=1, max_size=3), min_size=2, max_size=8),
    st.sampled_from(["*", "*/*", "**/*", "**", "*/*/*0", "a*"]),
)
def test_asking_on_from_a_name_finds_every_later_match_and_no_earlier(paths, pattern):
    with tempfile.TemporaryDirectory() as top:
        for parts in paths:
            path = Path(top, *parts)
            if not any(parent.is_file() for parent in path.parents):
                path.parent.mkdir(parents=True, exist_ok=True)
                path.touch()
        folder = DataFolder(Path(top))
        names = folder.find(pattern)
        for place, name in enumerate(names):
            found = {each for later in patterns_after(name, pattern) for each in folder.find(later)}
            assert sorted(found.intersection(names)) == names[place + 1 :]
