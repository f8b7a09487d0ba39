"""H5parm, as DP3 and losoto read it. Both need all text as fixed-length bytes."""

from collections.abc import Sequence
from pathlib import Path

import h5py
import numpy as np

from paracal._export.gains import on_listed_antennas, series_of
from paracal._export.trust import distrusted, trusted_slots, warn_caller
from paracal._export.xy_phase import turn_for_series
from paracal._files import FileName
from paracal._solutions import UNIX_EPOCH_MJD_S, earth_positions, hands, name_of, open_solution
from paracal_common.arrays import Array
from paracal_common.model.listing import Origin
from paracal_common.solution.whole import Solution
from paracal_common.system.hdf5_output import hdf5_output

_BLOCK_ENTRIES = 2**20
_DP3_ORDER = "XX,XY,YX,YY"


def export_h5parm(
    solution: Solution | FileName,
    path: FileName,
    *,
    keep_poor: bool = False,
    xy_phase: bool = False,
) -> None:
    """Write the gains `g` to `sol000/amplitude000` and `sol000/phase000` of an H5parm.

    Flags have zero weight, and so have poor time slots if there are good ones, unless `keep_poor`.
    `xy_phase` turns the Y gains by the X-Y phase. Anything to know before using the file comes as
    an `ExportWarning`.
    """
    name, solution, path = name_of(solution), open_solution(solution, path), Path(path)
    station, origin = solution.station, solution.station.origin
    used, remarks = trusted_slots(solution, keep_poor)
    turn = turn_for_series(name, solution, used, remarks) if xy_phase else None
    series = series_of(solution, used, turn)
    time = series.time_unix_s + UNIX_EPOCH_MJD_S
    if np.isnan(time).any():
        time = np.arange(len(time), dtype=float)
        if len(time) > 1:
            remarks.append("The solution has no times: the time axis counts its slots from 0.")
    # DP3 looks for every antenna of a set's table, even one that has no data.
    names = origin.antenna_names if origin else station.antenna_names
    remarks += _surprises(path, names) + _misread_correlations(origin)
    order, channels = np.argsort(time, kind="stable"), np.argsort(series.frequency_hz)
    axes = {
        "time": time[order],
        "freq": series.frequency_hz[channels],
        "ant": _padded(names),
        "pol": _padded([2 * hand for hand in hands(station)]),
    }
    sign = -1 if origin and origin.conjugated else 1
    with hdf5_output(path) as file:
        solset = file.create_group("sol000")
        solset.attrs["h5parm_version"] = np.bytes_("1.0")
        solset.attrs["paracal_version"] = np.bytes_(solution.paracal_version)
        solset.attrs["paracal_verdict"] = np.bytes_(solution.verdict)
        solset.attrs["paracal_trusted"] = np.bytes_("no" if distrusted(remarks) else "yes")
        if station.rcu is not None:
            solset.attrs["paracal_rcu"] = station.rcu
        _write_tables(solset, axes["ant"], earth_positions(station))
        amplitude, phase = (_create_soltab(solset, kind, axes) for kind in ("amplitude", "phase"))
        step = max(1, _BLOCK_ENTRIES * len(order) // amplitude["val"].size)
        for start in range(0, len(order), step):
            rows = slice(start, start + step)
            gain = on_listed_antennas(solution, series.take(order[rows])[:, :, channels])
            gain = np.moveaxis(gain, 1, -1)
            weight = (~np.isnan(gain) & series.trusted[order[rows], None, None]).astype(np.float16)
            gain[np.isnan(gain)] = 1
            amplitude["val"][rows], phase["val"][rows] = abs(gain), sign * np.angle(gain)
            amplitude["weight"][rows] = phase["weight"][rows] = weight
    warn_caller(remarks)


def _surprises(path: Path, names: Sequence[str]) -> list[str]:
    remarks = []
    if path.suffix != ".h5":
        remarks.append("DP3 takes a file for an H5parm only if its name ends in .h5.")
    if not all(name.isascii() for name in names):
        remarks.append("Antenna names that are not ASCII are UTF-8: DP3 reads them, losoto cannot.")
    # A set's table may have blank rows for antenna numbers that are not in use.
    if len(set(names) - {""}) < sum(map(bool, names)):
        remarks.append("Some antennas share a name, and DP3 will give them the same gains.")
    return remarks


def _misread_correlations(origin: Origin | None) -> list[str]:
    """Other formats reach DP3 only through a converter, which chooses the order anew."""
    if origin is None or origin.format != "measurement-set":
        return []
    return [
        f"The Measurement Set holds its correlations as {order}, but DP3 takes any set's for "
        f"{_DP3_ORDER}. Rewrite the set in that order before DP3 applies this file."
        for order in origin.correlation_orders
        if order != _DP3_ORDER
    ]


def _create_soltab(solset: h5py.Group, kind: str, axes: dict[str, Array]) -> h5py.Group:
    soltab = solset.create_group(f"{kind}000")
    soltab.attrs["TITLE"] = np.bytes_(kind)
    soltab.update(axes)
    for name, dtype in (("val", np.float64), ("weight", np.float16)):
        dataset = soltab.create_dataset(name, tuple(map(len, axes.values())), dtype)
        dataset.attrs["AXES"] = np.bytes_(",".join(axes))
    return soltab


def _write_tables(solset: h5py.Group, names: Array, positions: Array) -> None:
    antennas = np.zeros(len(names), [("name", names.dtype), ("position", np.float32, 3)])
    antennas["name"], antennas["position"] = names, positions
    # The gains hold for the whole sky, so the table of directions is empty.
    sources = np.zeros(0, [("name", "S128"), ("dir", np.float32, 2)])
    for name, rows in (("antenna", antennas), ("source", sources)):
        solset.create_dataset(name, data=rows, maxshape=(None,))


def _padded(names: Sequence[str]) -> Array:
    """DP3 cannot find a name that fills its field."""
    encoded = [name.encode(errors="backslashreplace") for name in names]
    return np.array(encoded, f"S{max(16, 1 + max(map(len, encoded)))}")
