import json
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
from outputs.made_solutions import (
    START_UNIX_S,
    assemble,
    lofar_station,
    random_gains,
    slot_result,
    solution_of,
)

import paracal
from paracal_common.options import Options

MEASUREMENT_SET = Path(__file__).parents[2] / "benchmarks" / "measurement_set.py"

READ_WITH_LOSOTO = """
import json, sys
from losoto.h5parm import h5parm
with h5parm(sys.argv[1], readonly=True) as file:
    file.printInfo()
    solset = file.getSolset("sol000")
    seen = {"antennas": list(solset.getAnt()), "sources": list(solset.getSou())}
    for soltab in solset.getSoltabs():
        values, axes = soltab.getValues()
        seen[soltab.getType()] = values.tolist()
        seen["weight"] = soltab.getValues(weight=True)[0].tolist()
        seen["axes"] = {name: axis.tolist() for name, axis in axes.items()}
print(json.dumps(seen))
"""
READ_MEASUREMENT_SET = """
import numpy as np
from casacore import tables
with tables.table("out.ms", ack=False) as table:
    np.savez("out.npz", data=table.getcol("DATA"), flag=table.getcol("FLAG"))
"""


def exported(solution, path, **choices):
    """Return the phase soltab's datasets, the (time, pol, subband, antenna) gains and warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        paracal.export_h5parm(solution, path, **choices)
    assert {warning.category for warning in caught} <= {paracal.ExportWarning}
    with h5py.File(path) as file:
        amplitude, phase = file["sol000/amplitude000"], file["sol000/phase000"]
        assert phase["val"].attrs["AXES"] == b"time,freq,ant,pol"
        np.testing.assert_array_equal(amplitude["weight"], phase["weight"])
        soltab = {name: dataset[()] for name, dataset in phase.items()}
        gain = amplitude["val"][()] * np.exp(1j * soltab["val"])
    return soltab, np.moveaxis(gain, -1, 1), "\n".join(str(w.message) for w in caught)


def test_values_are_the_gains_and_flags_have_zero_weight(tmp_path):
    truth = 1e4 * random_gains((3, 2, 4, 5))
    truth[:, 1, :, 2] = truth[1, 0, 3, 0] = np.nan
    solution = solution_of(truth)
    soltab, gain, said = exported(solution, tmp_path / "g.h5")
    np.testing.assert_allclose(gain, np.where(np.isnan(truth), 1, truth))
    np.testing.assert_array_equal(np.moveaxis(soltab["weight"], -1, 1), ~np.isnan(truth))
    np.testing.assert_array_equal(soltab["freq"], solution.frequency_hz)
    # 2023-01-11 is MJD 59955, and the first slot is at 07:20:42.
    assert list(soltab["time"] - 59955 * 86400) == [26442, 26452, 26462]
    assert list(soltab["pol"]) == [b"XX", b"YY"]
    assert said == ""


def test_slots_are_put_in_time_order(tmp_path):
    truth = random_gains((2, 2, 2, 5))
    times = START_UNIX_S + np.array([[30.0, 40.0], [10.0, np.nan]])
    soltab, gain, _ = exported(solution_of(truth, time_unix_s=times), tmp_path / "g.h5")
    np.testing.assert_allclose(gain, truth[::-1])
    assert np.diff(soltab["time"]) == [25]


def test_without_times_the_axis_counts_slots(tmp_path):
    solution = solution_of(random_gains((3, 2, 2, 5)), time_unix_s=np.full((3, 2), np.nan))
    soltab, _, said = exported(solution, tmp_path / "g.h5")
    assert list(soltab["time"]) == [0, 1, 2]
    assert "no times" in said


def test_poor_slots_have_zero_weight_unless_kept_or_alone(tmp_path):
    good = slot_result(random_gains((2, 5)))
    poor = slot_result(good.gain, verdict="poor", reasons=("Only noise.",))
    solution = assemble([[good, poor], [poor, poor]])
    soltab, _, said = exported(solution, tmp_path / "g.h5")
    assert soltab["weight"].mean(axis=(1, 2)).tolist() == [[1, 1], [0, 1]]
    assert "DO NOT TRUST" in said
    assert "left out in polarisation X: 1." in said
    assert exported(solution, tmp_path / "g.h5", keep_poor=True)[0]["weight"].all()


def test_surprises_for_other_programs_are_announced(tmp_path):
    station = lofar_station(2, antenna_names=("<b>Å</b>", "Ventspils ziemeļu antena"))
    solution = solution_of(
        random_gains((1, 2, 1, 2)), station=station, options=Options(conjugate=True)
    )
    soltab, _, said = exported(solution, tmp_path / "g.h5parm")
    assert tuple(name.decode() for name in soltab["ant"]) == station.antenna_names
    assert all(words in said for words in ("not ASCII", "ends in .h5", "conjugated"))


def test_positions_are_earth_fixed(tmp_path):
    station = lofar_station(
        3, site=paracal.Site(0, 90, 100), antenna_enu_m=np.diag([10.0, 20.0, 30.0])
    )
    exported(solution_of(random_gains((1, 2, 1, 3)), station=station), tmp_path / "g.h5")
    with h5py.File(tmp_path / "g.h5") as file:
        offset = file["sol000/antenna"]["position"] - [0, 6378137 + 100, 0]
    np.testing.assert_allclose(offset, [[-10, 0, 0], [0, 0, 20], [0, 30, 0]], atol=0.5)


def test_losoto_opens_it(tmp_path, peer):
    truth = random_gains((2, 2, 3, 4))
    truth[:, 0, :, 1] = np.nan
    solution = solution_of(truth)
    paracal.export_h5parm(solution, tmp_path / "g.h5")
    done = peer("python", "-c", READ_WITH_LOSOTO, "g.h5")
    seen = json.loads(done.stdout)
    gain = np.multiply(seen["amplitude"], np.exp(1j * np.array(seen["phase"])))
    gain[np.equal(seen["weight"], 0)] = np.nan
    np.testing.assert_allclose(np.moveaxis(gain, -1, 1), truth)
    assert list(seen["axes"]) == ["time", "freq", "ant", "pol"]
    assert seen["axes"]["ant"] == seen["antennas"] == list(solution.station.antenna_names)
    assert "warning" not in done.stderr.lower()


@pytest.mark.parametrize(
    ("n_times", "polarisations", "n_subbands", "timed"),
    [(3, ("X", "Y"), 4, True), (1, ("X",), 4, False), (1, ("X", "Y"), 1, True)],
)
def test_dp3_restores_the_model(
    tmp_path, peer, apply_in_dp3, n_times, polarisations, n_subbands, timed
):
    names = ("A0", "sixteen-letters!", "Ångström <b>", "dead", "A4")
    truth = random_gains((n_times, len(polarisations), n_subbands, 5))
    solution = solution_of(
        np.where(np.arange(5) == 3, np.nan, truth),
        station=lofar_station(5, antenna_names=names, polarisations=polarisations),
        time_unix_s=None if timed else np.full((n_times, n_subbands), np.nan),
    )
    exported(solution, tmp_path / "g.h5")
    slot = n_times // 2
    model = random_gains((len(polarisations), n_subbands, 5, 5), seed=1)
    np.savez(
        tmp_path / "in.npz",
        covariance=truth[slot, ..., None] * model * truth[slot, ..., None, :].conj(),
        frequency_hz=solution.frequency_hz,
        antenna_enu_m=solution.station.antenna_enu_m,
        antenna_names=names,
        time_unix_s=START_UNIX_S + 10 * slot,
    )
    peer("python", MEASUREMENT_SET, "in.npz", "in.ms")
    apply_in_dp3("in.ms", "g.h5")
    peer("python", "-c", READ_MEASUREMENT_SET)
    first, second = np.triu_indices(5, 1)
    dead = (first == 3) | (second == 3)
    with np.load(tmp_path / "out.npz") as out:
        assert out["flag"][dead].all()
        assert not out["flag"][~dead].any()
        restored = out["data"][~dead][..., [0, 3]].T
    np.testing.assert_allclose(restored, model[[0, -1]][..., first, second][..., ~dead], atol=1e-5)
