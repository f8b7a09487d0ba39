"""The guard by which a command replaces only empty files and files of the kind that it writes.

A forgotten name, as in `-o *_xst.dat`, makes a data file the output. Names prove nothing, so kinds
are told by content. A new kind needs one entry in `KINDS`.
"""

import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from paracal import _files
from paracal_common.errors import InputError

_HEAD_BYTES = 8192
"""Every mark that is looked for lies this near the start of its file."""
_CALTABLE_RCUS = {512 * n_rcus * 16: n_rcus for n_rcus in (96, 192)}
"""The RCUs of a CalTable, by the bytes of its 512 complex rows."""
_USUAL_CORRECTION = (0.1, 10.0)
"""A CalTable's entries are near 1, and a station's powers are in the millions."""


class Kind(NamedTuple):
    """What a command writes."""

    name: str
    """With its article, as it stands in a message."""
    recognise: Callable[[Path], bool]


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def _starts_like(pattern: bytes) -> Callable[[Path], bool]:
    return lambda path: re.match(pattern, _head(path), re.DOTALL) is not None


def _hdf5_where(holds: Callable[[Any], bool]) -> Callable[[Path], bool]:
    def recognise(path: Path) -> bool:
        from paracal_common.system.hdf5_input import hdf5_input

        with hdf5_input(path) as file:
            return holds(file)

    return recognise


def _has_format(file: Any, name: str) -> bool:
    return file.attrs.get("paracal_format") in (name, name.encode())


def _has_solution_set(file: Any) -> bool:
    return any("h5parm_version" in file[name].attrs for name in file)


def _is_caltable(path: Path) -> bool:
    import numpy as np

    if re.match(rb"HeaderStart\s+(CalTableHeader\.|HeaderStop)", _head(path)):
        return True
    # Some observatories' tables have no header, and some end in a stray line feed.
    size = path.stat().st_size
    n_rcus = _CALTABLE_RCUS.get(size) or _CALTABLE_RCUS.get(size - 1)
    if n_rcus is None:
        return False
    table = np.fromfile(path, "<c16", 512 * n_rcus)
    with np.errstate(all="ignore"):
        for side in _CALTABLE_RCUS.values():
            # Statistics that were cut off at this very size start with a Hermitian matrix.
            first = table[: side**2].reshape(side, side)
            if first.imag.any() and np.allclose(first, first.conj().T, atol=0, equal_nan=True):
                return False
        sizes = abs(table[np.isfinite(table) & (table != 0)])
    low, high = _USUAL_CORRECTION
    return bool(sizes.size and low < np.median(sizes) < high)


KINDS = {
    "solution": Kind("a paracal solution", _hdf5_where(lambda file: _has_format(file, "solution"))),
    # Before `observation`, since a file is named after the first kind that it fits.
    "simulation": Kind(
        "a simulated observation",
        _hdf5_where(lambda file: _has_format(file, "observation") and "truth" in file),
    ),
    "observation": Kind(
        "an observation", _hdf5_where(lambda file: _has_format(file, "observation"))
    ),
    "h5parm": Kind("an H5parm", _hdf5_where(_has_solution_set)),
    "calh5": Kind("a calh5 file", _hdf5_where(lambda file: "Header/gain_convention" in file)),
    "calfits": Kind("a calfits file", _starts_like(rb"SIMPLE  =.{71}(.{80})*?GNCONVEN=")),
    "caltable": Kind("a CalTable", _is_caltable),
    "report": Kind(
        "a paracal report",
        _starts_like(rb"\s*<!DOCTYPE html>.* calibration: (good|poor)</title>"),
    ),
    "comparison": Kind(
        "a paracal comparison",
        _starts_like(rb"\s*<!DOCTYPE html>.*<title>paracal comparison: (un)?changed</title>"),
    ),
    "backup": Kind("a center's backup", _starts_like(rb"paracal-backup\0.{242}ustar")),
    "study": Kind("a paracal study", _starts_like(rb"# The paper's experiments\r?\n")),
    "figure": Kind("a plotted figure", _starts_like(rb"\x89PNG\r\n.*Software\0Matplotlib")),
}


def is_kind(path: Path, kind: str) -> bool:
    """Whether a file is of one of the `KINDS`. What cannot be read is of none."""
    recognise = KINDS[kind].recognise
    try:
        return path.is_file() and recognise(path)
    except (OSError, LookupError, RuntimeError, TypeError, ValueError, OverflowError):
        return False


def check_output(
    path: Path, kind: str, force: bool, inputs: Iterable[_files.FileName] = ()
) -> None:
    """Refuse to replace a file that is neither empty nor of `kind`, unless `force`.

    A place that cannot take a file is refused in any case, and so is one of the `inputs`, which
    are names or patterns.
    """
    wanted = KINDS[kind].name
    _files.check_output(path, map(os.fsdecode, inputs))
    if force or not os.path.exists(path) or not path.stat().st_size or is_kind(path, kind):  # noqa: PTH110
        return
    found = next((f"{KINDS[other].name}, " for other in KINDS if is_kind(path, other)), "")
    raise InputError(
        f"{path}: exists and is {found}not {wanted}, so it is left as it is. "
        "Check the name after -o, or give --force to replace it."
    )
