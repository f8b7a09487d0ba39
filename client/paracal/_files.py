"""Checks on the file names that a user gives, made before any work is done."""

import glob
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

from paracal_common.errors import InputError, RunError

FileName: TypeAlias = str | os.PathLike[str]


def file_names(inputs: FileName | Iterable[FileName]) -> tuple[str, ...]:
    several = isinstance(inputs, Iterable) and not isinstance(inputs, str)
    names: tuple[Any, ...] = tuple(inputs) if several else (inputs,)  # type: ignore[arg-type]
    if not names or not all(isinstance(name, str | os.PathLike) for name in names):
        raise InputError("Give the inputs as file names, or wrap arrays in paracal.Observation.")
    return tuple(map(os.fsdecode, names))


def check_output(output: Path, inputs: Iterable[str] = ()) -> None:
    """Refuse a place that cannot take a file, or where it would destroy an input."""
    if not os.path.isdir(output.parent):  # noqa: PTH112
        raise InputError(f"{output}: its folder does not exist. Create it, or choose another.")
    if not os.access(output.parent, os.W_OK):
        raise RunError(f"{output}: its folder cannot be written to. Choose another.")
    if not os.path.exists(output):  # noqa: PTH110
        return
    if not output.is_file():
        raise InputError(f"{output}: is not a regular file. Give a file's name.")
    for pattern in inputs:
        with suppress(OSError, ValueError):
            for name in (*glob.glob(glob.escape(pattern)), *glob.glob(pattern, recursive=True)):  # noqa: PTH207
                if output.samefile(name):
                    raise InputError(
                        f"{output}: is also an input, and would be lost. Choose another output."
                    )
