"""What exports and reports share: taking a solution or its file, its times, and medians."""

import os
from datetime import UTC, datetime
from pathlib import Path
from typing import TypeAlias

import numpy as np

from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.formats.solution_file import read_solution
from paracal_common.solution import Solution

PathLike: TypeAlias = str | os.PathLike[str]


def open_solution(source: Solution | PathLike, output: PathLike) -> Solution:
    """Load `source` if it is a file, unless writing `output` would destroy it."""
    # Unlike those of `Path`, these two tests never raise.
    if os.path.isdir(output):  # noqa: PTH112
        raise InputError(f"{output}: is a folder. Give the name of the file to write.")
    if isinstance(source, Solution):
        return source
    solution = read_solution(source)
    if os.path.exists(output) and Path(output).samefile(source):  # noqa: PTH110
        raise InputError(f"{output}: is the solution itself. Choose another name for the output.")
    return solution


def median(values: Array, axis: int) -> Array:
    """Return the median of what is not NaN, keeping the axis; NaN if there is nothing.

    `np.nanmedian` warns of empty slices and loops over long ones in Python.
    """
    ordered = np.sort(values, axis)
    count = np.sum(~np.isnan(values), axis, keepdims=True)
    low = np.take_along_axis(ordered, np.maximum(count - 1, 0) // 2, axis)
    return np.asarray((low + np.take_along_axis(ordered, count // 2, axis)) / 2)


def usable_gains(gain: Array, flag: Array) -> Array:
    """Return a copy that is NaN wherever there is no gain to divide by."""
    return np.where(flag | ~np.isfinite(gain) | (gain == 0), complex(np.nan, np.nan), gain)


def slot_times(solution: Solution) -> Array:
    """Return (time,) the middle of each slot in Unix seconds; NaN where unknown."""
    times = solution.time_unix_s
    middle: Array = (np.fmin.reduce(times, axis=1) + np.fmax.reduce(times, axis=1)) / 2
    return middle


def utc(unix_s: float, form: str = "%Y-%m-%d %H:%M:%S UTC") -> str:
    """Write a time; empty if it is unknown, or past what a calendar holds."""
    try:
        return datetime.fromtimestamp(round(unix_s), UTC).strftime(form)
    except (OverflowError, OSError, ValueError):
        return ""
