import json

import numpy as np
import pytest
from inputs.station_files import STAMP, hermitian, observation, write_xst

from paracal.cli import main
from paracal_common.inputs.readers.observation_file import write_observation
from paracal_common.model.listing import ListedSky


def inspect(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main(["inspect", *map(str, arguments)])
    return stop.value.code, *capsys.readouterr()


def test_json_says_what_is_there_and_what_is_up(tmp_path, capsys):
    for subband in (284, 285):
        write_xst(tmp_path, hermitian(2, 192), f"{STAMP}_sb{subband}_xst.dat")
    options = "--station", "LV614", "--rcu-mode", "3", "--flag-antennas", "3,LBA07", "--json"
    status, out, _ = inspect(capsys, tmp_path / "*.dat", *options)
    found = json.loads(out)
    assert (status, found["antennas"], found["time_slots"]) == (0, 96, 2)
    assert (found["subbands_used"], found["flagged_antennas"]) == ("284-285", [3, 7])
    elevation = {c["name"]: round(c["elevation_deg"]) for c in found["calibrators"]}
    assert (elevation["Cas A"], elevation["Cyg A"]) == (39, 50) and "Tau A" not in elevation


def test_names_are_shown_as_text(tmp_path, capsys):
    sky = ListedSky(("[red]Ω<b>\x1b[2J",), np.array([[0.5, 0]]), np.ones((3, 1)))
    write_observation(tmp_path / "o.h5", observation(sky=sky))
    status, out, _ = inspect(capsys, tmp_path / "o.h5")
    assert status == 0 and "[red]Ω<b>\\x1b[2J     90.0       60.0" in out


def test_a_file_without_a_sky_is_still_described(tmp_path, capsys):
    write_observation(tmp_path / "o.h5", observation(sky=None))
    status, out, _ = inspect(capsys, tmp_path / "o.h5")
    assert status == 0 and "30.000 to 50.000 MHz" in out and "has no times" in out


def test_a_missing_file_exits_2(tmp_path, capsys):
    status, out, err = inspect(capsys, tmp_path / "gone.h5", "--json")
    assert (status, out) == (2, "") and "gone.h5: does not exist" in err
