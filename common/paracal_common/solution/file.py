"""The solution file, as `docs/solution-file.md` describes it."""

import os
from pathlib import Path

import h5py

from paracal_common.errors import InputError
from paracal_common.solution.reading import load_solution
from paracal_common.solution.whole import Solution
from paracal_common.solution.writing import store_solution
from paracal_common.system.hdf5_output import hdf5_output

FORMAT_VERSION = 1


def write_solution(path: str | os.PathLike[str], solution: Solution) -> None:
    """Write a solution file. If that fails, whatever was at `path` stays."""
    # HDF5 1.8's structures carry checksums; the default, older ones do not.
    with hdf5_output(Path(path), libver=("v108", "v108")) as file:
        file.attrs["paracal_format"] = "solution"
        file.attrs["format_version"] = FORMAT_VERSION
        store_solution(file, solution)


def read_solution(path: str | os.PathLike[str]) -> Solution:
    """Load a solution file. Raise `InputError` if it is missing, damaged or too new."""
    path = Path(path)
    try:
        with path.open("rb"):
            pass
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}). Check the name and its permissions."
        ) from error
    try:
        if not h5py.is_hdf5(path):
            raise _not_a_solution(path)
        with h5py.File(path, "r", locking=False) as file:
            _check_format(path, file)
            return load_solution(file)
    except MemoryError as error:
        raise InputError(f"{path}: too large for this machine's memory.") from error
    except (AttributeError, OSError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"{path}: the solution file is damaged or cut off ({error}). "
            "Copy or download it again, or calibrate again."
        ) from error


def is_solution(path: Path) -> bool:
    if not path.is_file():
        return False
    try:
        with h5py.File(path, "r", locking=False) as file:
            _check_format(path, file)
    except (InputError, OSError, LookupError, ValueError):
        return False
    return True


def _check_format(path: Path, file: h5py.File) -> None:
    if file.attrs.get("paracal_format") not in ("solution", b"solution"):
        raise _not_a_solution(path)
    if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
        raise InputError(
            f"{path}: has format version {version}, and this paracal reads up to version "
            f"{FORMAT_VERSION}. Upgrade paracal."
        )


def _not_a_solution(path: Path) -> InputError:
    return InputError(
        f"{path}: not a paracal solution. Give the file that `paracal calibrate -o` wrote."
    )
