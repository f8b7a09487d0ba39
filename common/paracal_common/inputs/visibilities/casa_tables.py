"""Opening casacore tables without locking them, writing to them or leaving a data folder.

The library takes a lock in a table's `table.lock` even to read, and creates that file if it is
missing. So it is given a temporary folder of links to the table's files, with a copy of that one.
"""

import os
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from paracal_common.errors import InputError, RunError
from paracal_common.inputs.files import InputFile, resolve_inside
from paracal_common.inputs.recording import still_writing

CASACORE = threading.RLock()
"""Held for every call to the library, which is not thread-safe."""
_MAX_DESCRIPTION_BYTES = 2**24
_LOCK_FILE = "table.lock"
_READ_OTHER_TABLES = (b"ForwardColumn", b"VirtualTaQLColumn")


@contextmanager
def open_table(folder: Path, name: str, root: Path | None) -> Iterator[Any]:
    """`name` is for messages. What the library finds wrong is reported as bad input."""
    try:
        from casacore.tables import table
    except ImportError:
        raise InputError(
            f"{name}: reading a Measurement Set needs python-casacore. In paracal's checkout, "
            "run: pip install '.[visibilities]'"
        ) from None
    _check_plain(folder, name, root)
    with _stand_in(folder, name, root) as stand_in:
        try:
            with CASACORE:
                opened = table(stand_in, ack=False, lockoptions="usernoread")
            try:
                yield opened
            finally:
                with CASACORE:
                    opened.close()
        except (RuntimeError, IndexError, KeyError, TypeError, ValueError) as error:
            cause = " ".join(str(error).replace(f"{stand_in}/", "").split())[:200]
            raise InputError(f"{name}: is cut off or damaged ({cause}). Copy it again.") from error


def _check_plain(folder: Path, name: str, root: Path | None) -> None:
    resolve_inside(folder, root, name)
    if not os.path.lexists(folder / "table.dat"):
        raise InputError(f"{name}: is missing, or has no table.dat. Copy the set again, whole.")
    description = InputFile(folder / "table.dat", name, root).head(_MAX_DESCRIPTION_BYTES)
    refers = b"RefTable" in description[:64] or b"ConcatTable" in description[:64]
    if refers or any(engine in description for engine in _READ_OTHER_TABLES):
        raise InputError(
            f"{name}: only refers to other tables. Name those, or make a full copy, as with "
            "TaQL's `select from IN giving OUT as plain`."
        )


@contextmanager
def _stand_in(folder: Path, name: str, root: Path | None) -> Iterator[str]:
    try:
        entries = [path for path in folder.iterdir() if path.name.startswith("table.")]
    except OSError as error:
        raise InputError(
            f"{name}: could not be read ({error.strerror}). Check it and its permissions."
        ) from error
    files = [InputFile(path, f"{name}: its file {path.name}", root) for path in entries]
    try:
        with tempfile.TemporaryDirectory(prefix="paracal-table-") as stand_in:
            for file in files:
                if file.path.name == _LOCK_FILE:
                    Path(stand_in, _LOCK_FILE).write_bytes(_lock_contents(file, name))
                else:
                    Path(stand_in, file.path.name).symlink_to(file.real_path)
            yield stand_in
    except OSError as error:
        raise RunError(
            f"{name}: needs a temporary folder ({error.strerror}). Check TMPDIR."
        ) from error


def _lock_contents(file: InputFile, name: str) -> bytes:
    """They hold the number of rows. A writer locks the first byte; testing that takes no lock."""
    with file.descriptor() as descriptor, suppress(OSError):
        try:
            os.lockf(descriptor, os.F_TEST, 1)
        except (BlockingIOError, PermissionError):
            raise still_writing(name) from None
    return file.head(_MAX_DESCRIPTION_BYTES)
