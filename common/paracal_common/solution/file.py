"""The solution file, as `docs/solution-file.md` describes it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from paracal_common.errors import InputError
from paracal_common.solution.reading import load_solution
from paracal_common.solution.whole import Solution
from paracal_common.solution.writing import store_solution
from paracal_common.system.hdf5_input import hdf5_input
from paracal_common.system.hdf5_output import hdf5_output

FORMAT_VERSION = 1
_CHUNK_CACHE_BYTES = 2**20
"""For each dataset. Slots are taken in order, so only the chunk in hand is worth keeping."""


def write_solution(path: str | os.PathLike[str], solution: Solution) -> None:
    """Write a solution file. If that fails, whatever was at `path` stays."""
    with solution_output(Path(path)) as file:
        store_solution(file, solution)


@contextmanager
def solution_output(path: Path) -> Iterator[h5py.File]:
    """Yield an empty solution file, which replaces `path` if the block finishes."""
    # HDF5 1.8's structures carry checksums; the default, older ones do not.
    with hdf5_output(path, libver=("v108", "v108"), rdcc_nbytes=_CHUNK_CACHE_BYTES) as file:
        file.attrs["paracal_format"] = "solution"
        file.attrs["format_version"] = FORMAT_VERSION
        yield file


def read_solution(path: str | os.PathLike[str]) -> Solution:
    """Load a solution file. Raise `InputError` if it is missing, damaged or too new."""
    with _opened(Path(path)) as file:
        return load_solution(file)


@contextmanager
def solution_outline(path: Path) -> Iterator[Solution]:
    """Yield enough of a solution for its verdict and summary, leaving the gains on disk."""
    with _opened(path) as file:
        yield load_solution(file, outline=True)


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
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
        with hdf5_input(path, rdcc_nbytes=_CHUNK_CACHE_BYTES) as file:
            _check_format(path, file)
            yield file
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
        with hdf5_input(path) as file:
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
