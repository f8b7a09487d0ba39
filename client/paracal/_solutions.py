"""What exports and reports share: taking a solution or its file, its times, and its gains."""

import os
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from paracal._files import FileName, check_output
from paracal_common.arrays import Array
from paracal_common.model.listing import Station
from paracal_common.sky.earth import local_axes
from paracal_common.solution.file import read_solution
from paracal_common.solution.whole import Solution

UNIX_EPOCH_MJD_S = 40587 * 86400.0
MAD_TO_SIGMA = 1.4826
"""Turns the median absolute deviation of normal errors into their RMS."""


def name_of(source: Solution | FileName) -> str:
    """Return the subject of a message on a solution or its file."""
    return "The solution" if isinstance(source, Solution) else f"{os.fspath(source)}:"


def open_solution(source: Solution | FileName, output: FileName) -> Solution:
    """Check the place of the output, and load `source` if it is a file."""
    if isinstance(source, Solution):
        check_output(Path(output))
        return source
    check_output(Path(output), [os.fspath(source)])
    return read_solution(source)


def usable_gains(gain: Array, flag: Array) -> Array:
    """Return a copy that is NaN wherever there is no gain to divide by."""
    return np.where(flag | ~np.isfinite(gain) | (gain == 0), complex(np.nan, np.nan), gain)


def slot_times(solution: Solution) -> Array:
    """Return (time,) the middle of each slot in Unix seconds; NaN where unknown."""
    times = solution.time_unix_s
    middle: Array = (np.fmin.reduce(times, axis=1) + np.fmax.reduce(times, axis=1)) / 2
    return middle


def hands(station: Station) -> str:
    """Return X or Y for each polarisation. Other names, such as NenuFAR's, go by their order."""
    names = station.polarisations
    return "".join(names) if set(names) <= {"X", "Y"} else "XY"[: len(names)]


def earth_positions(station: Station) -> Array:
    """Return Earth-fixed positions of all the antennas that the input lists.

    Without a site they are east, north and up, which keep the distances.
    """
    if station.site is None:
        return station.origin.antenna_earth_m if station.origin else station.antenna_enu_m
    import erfa

    latitude, longitude = np.radians(station.site[:2])
    centre = erfa.gd2gc(erfa.WGS84, longitude, latitude, station.site.height_m)
    solved: Array = centre + station.antenna_enu_m @ local_axes(station.site)
    if station.origin is None:
        return solved
    listed = station.origin.antenna_earth_m.copy()
    listed[station.origin.antenna_index] = solved
    return listed


def utc(unix_s: float, form: str = "%Y-%m-%d %H:%M:%S UTC") -> str:
    """Write a time; empty if it is unknown, or past what a calendar holds."""
    try:
        return datetime.fromtimestamp(round(unix_s), UTC).strftime(form)
    except (OverflowError, OSError, ValueError):
        return ""
