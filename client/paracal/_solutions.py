"""What exports and reports share: taking a solution or its file, its times, and its gains."""

import os
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from paracal._files import FileName, check_output
from paracal_common.arrays import Array
from paracal_common.solution.file import read_solution
from paracal_common.solution.whole import Solution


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


def utc(unix_s: float, form: str = "%Y-%m-%d %H:%M:%S UTC") -> str:
    """Write a time; empty if it is unknown, or past what a calendar holds."""
    try:
        return datetime.fromtimestamp(round(unix_s), UTC).strftime(form)
    except (OverflowError, OSError, ValueError):
        return ""
