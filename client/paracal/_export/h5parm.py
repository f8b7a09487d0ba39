"""H5parm, as DP3 and losoto read it. Both need all text as fixed-length bytes."""

from collections.abc import Sequence
from pathlib import Path

import h5py
import numpy as np

from paracal._export.trust import trusted_slots, warn_caller
from paracal._files import FileName
from paracal._solutions import open_solution, slot_times, usable_gains
from paracal_common.arrays import Array
from paracal_common.model.listing import Station
from paracal_common.sky.earth import local_axes
from paracal_common.solution.whole import Solution
from paracal_common.system.hdf5_output import hdf5_output

_UNIX_EPOCH_MJD_S = 40587 * 86400.0
_BLOCK_ENTRIES = 2**20


def export_h5parm(
    solution: Solution | FileName, path: FileName, *, keep_poor: bool = False
) -> None:
    """Write the gains `g` to `sol000/amplitude000` and `sol000/phase000` of an H5parm.

    Flags have zero weight, and so have poor time slots if there are good ones, unless `keep_poor`.
    Anything to know before using the file comes as an `ExportWarning`.
    """
    solution, path = open_solution(solution, path), Path(path)
    station = solution.station
    used, remarks = trusted_slots(solution, keep_poor)
    time = slot_times(solution) + _UNIX_EPOCH_MJD_S
    if np.isnan(time).any():
        time = np.arange(len(time), dtype=float)
        if len(time) > 1:
            remarks.append("The solution has no times: the time axis counts its slots from 0.")
    if path.suffix != ".h5":
        remarks.append("DP3 takes a file for an H5parm only if its name ends in .h5.")
    if not all(name.isascii() for name in station.antenna_names):
        remarks.append("Antenna names that are not ASCII are UTF-8: DP3 reads them, losoto cannot.")
    if len(set(station.antenna_names)) < len(station.antenna_names):
        remarks.append("Some antennas share a name, and DP3 will give them the same gains.")
    order = np.argsort(time, kind="stable")
    axes = {
        "time": time[order],
        "freq": solution.frequency_hz,
        "ant": _padded(station.antenna_names),
        "pol": _padded(["YY"] if station.polarisations == ("Y",) else ["XX", "YY"][: len(used.T)]),
    }
    with hdf5_output(path) as file:
        solset = file.create_group("sol000")
        solset.attrs["h5parm_version"] = np.bytes_("1.0")
        solset.attrs["paracal_version"] = np.bytes_(solution.paracal_version)
        solset.attrs["paracal_verdict"] = np.bytes_(solution.verdict)
        _write_tables(solset, axes["ant"], _positions(station))
        amplitude, phase = (_create_soltab(solset, kind, axes) for kind in ("amplitude", "phase"))
        step = max(1, _BLOCK_ENTRIES // solution.gain[0].size)
        for start in range(0, len(order), step):
            rows = slice(start, start + step)
            times = order[rows]
            gain = np.moveaxis(usable_gains(solution.gain[times], solution.flag[times]), 1, -1)
            weight = (~np.isnan(gain) & used[times, None, None]).astype(np.float16)
            gain[np.isnan(gain)] = 1
            amplitude["val"][rows], phase["val"][rows] = abs(gain), np.angle(gain)
            amplitude["weight"][rows] = phase["weight"][rows] = weight
    warn_caller(remarks)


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


def _positions(station: Station) -> Array:
    """Return Earth-fixed positions; without a site, east, north and up, which keep distances."""
    if station.site is None:
        return station.antenna_enu_m
    import erfa

    latitude, longitude = np.radians(station.site[:2])
    centre = erfa.gd2gc(erfa.WGS84, longitude, latitude, station.site.height_m)
    return np.asarray(centre + station.antenna_enu_m @ local_axes(station.site))
